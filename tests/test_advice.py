"""Each warning's advice helps."""

import warnings

import pytest
import torch
from support import gaussian_model, seed
from torch import distributions as td

import torchpfgpf as pf


def quietly(filt, *data):
    with warnings.catch_warnings(action="error"):
        return filt(*data, generator=seed())


def warned(match, filt, *data):
    with pytest.warns(pf.FilterWarning, match=match):
        return filt(*data, generator=seed())


RING = gaussian_model([0, 0], 35**2, q=1e-4, h=lambda x, u: (x - u).norm(dim=-1), r=0.01)
POOR = {  # The second reading of each has a probability that only the first's shape shows.
    "a ring": (RING, [30.0, 20], [[0.0, 0], [30, 0]]),
    "two modes": (gaussian_model(0.1, 4, h=lambda x, u: x**2, r=0.05), [4.0, 4], [0.0, 0]),
    "torn by f": (
        gaussian_model(0, 1, lambda x, u: 5 * (50 * x).tanh(), 0.01, 1, 9.0),
        [0.5, 5],
        [0.0, 0],
    ),
}


@pytest.mark.parametrize("problem", POOR)
def test_a_poor_summary_points_to_pfgspf(problem):
    model, z, u = POOR[problem]
    single = warned("poor summary.*PFGSPF", pf.PFGPF(model), z, u)
    bank = quietly(pf.PFGSPF(model), z, u)
    weights, means, covs = (part[0] for part in bank.components)
    # Its Gaussians are far more definite together than the one: they have much less entropy.
    entropy = (weights * (td.MultivariateNormal(means, covs).entropy() - weights.log())).sum()
    assert entropy < td.MultivariateNormal(single.mean[0], single.cov[0]).entropy() - 0.7


@pytest.mark.parametrize(
    ("h", "r"), [(torch.exp, 1e-4), (torch.square, 1.0), (lambda x: x**3, 0.25)]
)
def test_a_skewed_or_shallow_posterior_is_no_cause_for_it(h, r):
    assert quietly(pf.PFGPF(gaussian_model(0.5, h=h, r=r)), [2.0]).ess > 100


def test_a_poor_summary_hides_no_graver_warning():
    filt = pf.PFGPF(POOR["two modes"][0])
    warned("step 1 .*far from anything", filt, [4.0, -40], [0.0, 0])
    with pytest.warns(pf.FilterWarning, match="poor summary"):
        state = filt.step(filt.initial_state(), 4.0, 0.0, seed())
    with pytest.warns(pf.FilterWarning, match="far from anything"):
        filt.step(state, -40.0, 0.0, seed())


def test_a_collapse_is_mended_by_more_particles_or_the_default():
    model, z = gaussian_model([0, 0], r=1e-3), [[0.5, 0.5]]
    warned("collapsed.*more particles.*default PFGPF", pf.GPF(model, 64), z)
    for filt in (pf.GPF(model, 200_000), pf.PFGPF(model, 64)):
        assert (quietly(filt, z).mean - 0.5).abs().max() < 0.02


def test_a_collapse_is_mended_by_more_flow_steps():
    model, z = gaussian_model([0] * 30, h=torch.exp, r=1e-4), [[1.2] * 30]
    warned("collapsed.*more flow steps", pf.PFGPF(model, flow=pf.EDH(1)), z)
    assert (quietly(pf.PFGPF(model, flow=pf.EDH(16)), z).mean.exp() - 1.2).abs().max() < 0.01


def test_a_far_reading_is_mended_in_each_way_named():
    warned("wider prior, more noise or a heavy-tailed", pf.PFGPF(gaussian_model()), [30.0])
    heavy = gaussian_model()
    heavy.observation = pf.Observation(lambda x: td.StudentT(3.0, x, 1.0))
    models = gaussian_model(cov=1e3), gaussian_model(r=1e3), heavy
    means = [float(quietly(pf.PFGPF(model), [30.0]).mean) for model in models]
    assert means == pytest.approx([30, 0.03, 0.13], abs=0.05)


def test_a_training_loop_hears_of_each_kind_once():
    model = pf.StateSpaceModel(
        pf.Gaussian(0, 1),
        pf.GaussianTransition(0.5, pf.LearnableCovariance(0.1)),
        pf.GaussianObservation(1, 0.1),
    )
    filt, optimizer = pf.EKF(model), torch.optim.SGD(model.parameters(), 1e-9)
    with pytest.warns(pf.FilterWarning, match="far from") as caught:
        for step in range(6):
            filt(100 * torch.eye(6)[step]).log_likelihood.backward()
            optimizer.step()
            with torch.no_grad():
                filt(100 * torch.eye(6)[step])
    assert len(caught) == 1
    with torch.no_grad(), pytest.warns(pf.FilterWarning, match="far from"):
        filt([100.0])  # The weights have come to rest.


def test_a_user_of_the_default_is_not_told_to_try_it():
    observation = pf.LogLikelihood(lambda x, z: 1e3 * (1e6 * (x - z)).sum(-1).round().cos())
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * 6, 1), pf.GaussianTransition(1, 1), observation)
    with pytest.warns(pf.FilterWarning, match="collapsed.* Try more particles, and check"):
        pf.PFGPF(model, 32)(torch.zeros(5, 6), generator=seed())
