"""The filters of docs/own-filter.md get all that the page promises."""

import re
from pathlib import Path

import pytest
import torch
from support import assert_unbiased, gaussian_model, seed
from test_fused import traced_only  # noqa: F401
from test_training import trainer
from torch.testing import assert_close

import torchpfgpf as pf

PAGE = Path(__file__).parents[1] / "docs" / "own-filter.md"
Z = torch.tensor([0.3, torch.nan, 0.8, 0.1]).double().view(1, 4, 1)


@pytest.fixture(params=["PlainGPF", "Sampler"])
def filt(request):
    exec("".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), names := {})
    return names[request.param](gaussian_model(f=0.9, q=pf.LearnableCovariance(0.1), r=0.5))


def test_it_is_the_kalman_filter_on_a_ragged_batch(filt):
    found = filt(Z.expand(32, -1, -1), lengths=[3] * 32, generator=seed())
    exact = pf.EKF(filt.model)(Z[:, :3])
    assert_unbiased(found.mean[:, :3], exact.mean[0], 1e-3)
    assert_unbiased(found.log_likelihood, exact.log_likelihood[0], 1e-3)
    ahead, expected = filt.forecast(found.state, 2), pf.EKF(filt.model).forecast(exact.state, 2)
    assert_unbiased(ahead.observations.std, expected.observations.std[0], 1e-3)
    assert found.info.counts().keys() == {"custom", "prediction"}


def test_steps_through_a_stored_state_are_the_call(filt, tmp_path):
    state, generator = filt.initial_state(1), seed()
    for z in Z.unbind(1):
        filt.step(state, z, generator=generator).save(tmp_path / "state.pt")
        state = pf.FilterState.load(tmp_path / "state.pt")
    assert_close(state.mean, filt(Z, generator=seed()).mean[:, -1])


def test_it_is_traced_as_one_graph(filt, traced_only):  # noqa: F811
    expected, filt.fused = filt(Z, generator=seed()).mean, True
    assert_close(filt(Z, generator=seed()).mean, expected)
    assert traced_only and filt._fusion.works


def test_it_trains(filt):
    z = gaussian_model(f=0.9, q=1.0, r=0.5).simulate(4, 8, generator=seed())[1]
    data = pf.training.SequenceData(z, fractions=(1, 0, 0))
    trainer(max_epochs=3).fit(pf.training.FilterModule(filt), data)
    assert filt.model.transition.cov.learned() > 0.1


def test_a_failure_is_placed(filt):
    with pytest.raises(pf.FilterError, match="sequence 0, step 1"):
        filt([0.0, 1e200])


def test_a_kalman_filter_can_be_written_from_the_moments():
    class Scalar(pf.Filter):
        def advance(self, belief, step):
            mean, q = step.transition(belief.mean[:, None]).moments()
            cov = 0.81 * belief.cov + q.matrix()[:, 0]
            expected, r = step.likelihood.law(mean).moments()
            spread, error = cov + r.matrix()[:, 0], step.likelihood.z - expected
            total = -0.5 * (error**2 / spread + (2 * torch.pi * spread).log())
            gain = cov / spread
            return step.result((mean + gain * error)[:, 0], cov * (1 - gain), total.flatten())

    model = gaussian_model(f=0.9, q=0.1, r=0.5)
    found, exact = (kind(model)([0.3, 0.8, 0.1]) for kind in (Scalar, pf.EKF))
    assert_close((found.cov, found.log_likelihood), (exact.cov, exact.log_likelihood))
