"""What the ensemble filters promise as filters, and what they refuse."""

import copy
import pickle

import pytest
import torch
from lightning.pytorch import Trainer
from scipy import sparse
from support import DEVICES, assert_unbiased, ring, seed
from torch import distributions as dist
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpfgpf as pf

NAN = float("nan")
both = pytest.mark.parametrize("kind", [pf.LocalFlowFilter, pf.EnKF])


@pytest.fixture(params=DEVICES)
def case(kind, request):
    model, u, device = ring(), torch.randn(2, 4, 1, generator=seed(1)), request.param
    z = model.simulate(4, 2, u, seed(2))[1].detach()
    return kind(model, 8, 2.0).to(device), z.to(device), u.to(device), lambda: seed(0, device)


@both
def test_there_are_members_and_no_covariance(case):
    filt, z, u, rng = case
    result = filt(z, u, generator=rng(), keep_predicted=True)
    assert result.mean.shape == result.std.shape == result.predicted.std.shape == (2, 4, 12)
    assert result.cov is None and result.state.cov is None
    assert_close(result.state.members.mean(1), result.mean[:, -1])
    assert_close(result.state.members.std(1), result.std[:, -1])
    assert filt(z[0], u[0]).state.members.shape == (8, 12)
    assert_close(filt.initial_state().std, torch.ones_like(z[0, 0]))
    with pytest.raises(ValueError, match="makes no covariance"):
        filt(z, u, keep_cov=True)
    with pytest.raises(TypeError, match="no covariance or density"):
        _ = result.state.distribution
    with pytest.raises(ValueError, match="one Gaussian"):
        filt(z, u, parallel=True)
    with pytest.raises(ValueError, match="horizon"):
        pf.training.FilterModule(filt, horizon=3)


@both
@pytest.mark.parametrize("in_halves", [False, True])
def test_forward_is_a_scan_over_step(case, in_halves):
    filt, z, u, rng = case
    z[:, 1], z[0, 2, :5] = NAN, NAN
    result, state, generator = filt(z, u, generator=rng()), filt.initial_state(2), rng()
    for t in range(4):
        if in_halves:
            state = filt.update(
                filt.predict(state, u[:, t], generator), z[:, t], u[:, t], generator
            )
        else:
            state = filt.step(state, z[:, t], u[:, t], generator)
        assert_close((state.mean, state.std), (result.mean[:, t], result.std[:, t]))
    assert_close(state.log_likelihood, result.log_likelihood)


@both
def test_a_sequence_does_not_feel_the_others(case):
    filt, z, u, rng = case
    z[0, 1] = NAN
    first = filt(z, u, generator=rng())
    z[1], z[1, 1] = 4 * z[1], NAN
    second = filt(z, u, generator=rng())
    assert_close(
        (first.mean[0], first.log_likelihood[0]), (second.mean[0], second.log_likelihood[0])
    )


@both
def test_a_saved_state_goes_on_where_it_stopped(case, tmp_path):
    filt, z, u, rng = case
    whole, generator = filt(z, u, generator=rng()), rng()
    filt(z[:, :2], u[:, :2], generator=generator).state.save(tmp_path / "state.pt")
    state = pickle.loads(pickle.dumps(pf.FilterState.load(tmp_path / "state.pt"))).to(z.device)
    state = pf.FilterState.cat([state[0], state[1:]])
    rest = copy.deepcopy(filt)(z[:, 2:], u[:, 2:], generator=generator, state=state)
    assert_close(rest.mean, whole.mean[:, 2:])
    with pytest.raises(ValueError, match="another kind"):
        pf.EKF(filt.model).step(state, z[:, 0], u[:, 0])


@both
def test_a_reset_sequence_starts_from_the_prior(case):
    filt, z, u, rng = case
    state = filt.reset(filt(z, u, generator=rng()).state, [True, False])
    found = filt(z, u, generator=rng(), state=state)
    assert_close(found.mean[0], filt(z, u, generator=rng()).mean[0])
    assert found.state.num_steps.tolist() == [4, 8]


@both
def test_padding_never_leaks(case):
    filt, z, u, rng = case
    z[0, 2:], u[0, 2:] = torch.inf, NAN
    result = filt(z, u, [2, 4], rng())
    short = filt(z[:, :2], u[:, :2], generator=rng())
    assert_close(result.log_likelihood[0], short.log_likelihood[0])
    assert_close(result.state.members[0], short.state.members[0])
    result.log_likelihood.sum().backward()
    assert all(weight.grad.isfinite().all() for weight in filt.parameters())
    assert filt.innovations(z, u, [2, 4], rng()).residuals[0, 2:].isnan().all()


@both
@pytest.mark.parametrize("elementwise", [True, False])
@pytest.mark.parametrize("members", [5, 40])
def test_the_gradient_is_that_of_differences(kind, members, elementwise):
    model, u = ring(elementwise=elementwise), torch.randn(5, 1, generator=seed(1))
    z = model.simulate(5, inputs=u, generator=seed(2))[1].detach()
    z[1], z[2, :7] = NAN, NAN
    filt = kind(model, members, 2.0)

    def value():
        result = filt(z, u, generator=seed(3))
        return result.log_likelihood + result.mean.sum() + result.std.sum()

    value().backward()
    for weight in filt.parameters():
        with torch.no_grad():
            ends = [(weight.add_(change), value())[1] for change in (1e-6, -2e-6, 1e-6)]
        # The quadrature's nodes move with the parameters, which the gradient need not follow.
        assert_close(weight.grad.sum(), (ends[0] - ends[1]) / 2e-6, rtol=0.02, atol=0.02)


@both
def test_dtypes_modes_and_chunks_change_nothing(case, monkeypatch):
    filt, z, u, rng = case
    double = filt(z[0], u[0], generator=rng()).mean
    monkeypatch.setattr("torchpfgpf.loop.chunks._CPU_NUMBERS", 120)
    assert_close(filt(z[0], u[0], generator=rng()).mean, double)
    filt.float()
    with torch.autocast(z.device.type, dtype=torch.bfloat16), torch.inference_mode():
        single = filt(z[0].float(), u[0], generator=rng()).mean
    assert_close(single, double.float(), atol=1e-3, rtol=0)
    filt(z.float(), u).log_likelihood.sum().backward()


@both
def test_a_step_never_touches_the_host(kind):
    model = pf.models.SensorNetwork(3)
    model.transition = pf.GaussianTransition(0.9, pf.LearnableCovariance(1.0))
    filt = kind(model, 8, 1.0).to("meta")
    state = filt.initial_state(2)
    for _ in range(2):
        state = filt.step(state, torch.empty(2, 9, device="meta"))
    state.log_likelihood.sum().backward()
    assert state.members.is_meta


@both
def test_forecasts_and_innovations_are_the_kalman_filters(kind):
    model = pf.StateSpaceModel(
        pf.Gaussian([1.0, 0.0, -1.0], 1.0),
        pf.GaussianTransition(0.9, 0.3),
        pf.GaussianObservation(1.0, 0.5),
        locations=range(3),
    )
    z, found = model.simulate(4, generator=seed(1))[1].expand(24, -1, -1), []
    for filt in (kind(model, 1000, 100.0), pf.EKF(model)):
        errors = filt.innovations(z, generator=seed(2))
        ahead = filt.forecast(filt(z, generator=seed(3)).state, 4, generator=seed(4))
        estimates = errors.states, errors.observations, ahead.states, ahead.observations
        found.append(
            torch.stack([errors.standardised, *(w for v in estimates for w in (v.mean, v.std))], 1)
        )
    assert_unbiased(found[0], found[1][0], 5e-3)


class Largest(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, fn, types, args=(), kwargs=None):
        found = fn(*args, **(kwargs or {}))
        sizes = [v.numel() for v in tree_leaves(found) if isinstance(v, torch.Tensor)]
        self.numbers = max(self.numbers, *sizes, 0)
        return found


def with_every_part(size):
    prior = dist.LowRankMultivariateNormal(torch.zeros(size), torch.ones(size, 2), torch.ones(size))
    return pf.StateSpaceModel(
        prior,
        pf.ContinuousTransition(lambda x: -x, pf.LearnableCovariance(torch.ones(size)), dt=0.1),
        pf.GaussianObservation(sparse.eye_array(size // 2, size), 0.5),
        angles=range(size // 2, size),
        locations=range(size),
    )


def of_numbers(size):
    return pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(size), 1.0),
        pf.GaussianTransition(0.9, 0.2),
        pf.GaussianObservation(1.0, 0.5),
        locations=range(size),
    )


@pytest.mark.parametrize(
    ("kind", "radius"), [(pf.LocalFlowFilter, 3.0), (pf.EnKF, 3.0), (pf.EnKF, None)]
)
@pytest.mark.parametrize(
    "make",
    [pf.models.Lorenz96, lambda size: pf.models.SensorNetwork(40), with_every_part, of_numbers],
)
@pytest.mark.filterwarnings("ignore:.*far from anything")
def test_no_matrix_of_states_by_states_is_made(kind, radius, make):
    with Largest() as seen:
        model = make(1600)
        z, filt = model.simulate(2, generator=seed(0))[1].detach(), kind(model, 6, radius)
        state = filt.update(filt.predict(filt(z, generator=seed(1)).state), z[-1])
        filt.forecast(pickle.loads(pickle.dumps(state)), 2)
        filt.innovations(z)
    assert seen.numbers < 1600**2 / 4


def fit(module, data, **options):
    trainer = Trainer(
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        **options,
    )
    trainer.fit(module, data)
    return trainer


@both
@pytest.mark.parametrize("segment", [None, 10])
def test_a_fit_finds_the_parameters_and_its_checkpoint_opens(kind, segment, tmp_path):
    truth, model, u = ring(24), ring(24), torch.randn(4, 40, 1, generator=seed(1))
    z = truth.simulate(40, 4, u, seed(2))[1].detach()
    model.requires_grad_(False).decay.requires_grad_().data.fill_(0.3)
    filt = kind(model, 24, 2.0)
    data = pf.training.SequenceData(z, u, fractions=(1, 0, 0), segment=segment)
    trainer = fit(pf.training.FilterModule(filt, window=5, lr=0.03, seed=0), data, max_steps=40)
    assert abs(model.decay.item() - 0.7) < 0.07
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    other = pf.training.load_weights(kind(ring(24), 10, 3.0), tmp_path / "last.ckpt")
    assert other.model.decay == model.decay


def test_maximum_likelihood_finds_a_parameter():
    model, u = ring(24), torch.randn(30, 1, generator=seed(1))
    z = model.simulate(30, inputs=u, generator=seed(2))[1].detach()
    model.requires_grad_(False).gain.requires_grad_().data.fill_(0.3)
    found = pf.training.maximum_likelihood(pf.LocalFlowFilter(model, 40, 2.0), z, u, None, seed(3))
    assert found.converged and abs(model.gain.item() - 0.5) < 0.1


def observed_by(observation, **options):
    options = {"locations": range(4), **options}
    return pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(4), 1.0), pf.GaussianTransition(1.0, 0.1), observation, **options
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"locations": range(3)}, "has 3 rows"),
        ({"locations": [0, 1, NAN, 3]}, "NaN"),
        ({"locations": None, "period": 4}, "needs `locations`"),
        ({"period": [4, 4]}, "one for each"),
        ({"period": 0}, "positive"),
        ({"period": 2}, "more than the `period`"),
        ({"locations": None}, "where the states lie"),
    ],
)
def test_bad_places_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pf.LocalFlowFilter(observed_by(pf.GaussianObservation(1.0, 1.0), **options))


@pytest.mark.parametrize(
    ("observation", "error", "message"),
    [
        (pf.LogLikelihood(lambda x, z: -(x - z).square().sum(-1)), TypeError, "for each reading"),
        (pf.Observation(lambda x: dist.Dirichlet(x.exp())), TypeError, "for each reading"),
        (pf.GaussianObservation(1.0, 1.0, locations=[0, 1]), ValueError, "has 4 readings"),
        (pf.GaussianObservation(lambda x: (x - 99).relu(), 1.0), ValueError, "does not respond"),
        (pf.GaussianObservation(lambda x: x.log(), 1.0), pf.FilterError, "returned NaN"),
        (
            pf.Observation(lambda x: dist.Poisson(x.exp() * NAN), elementwise=True),
            pf.FilterError,
            "zero|NaN",
        ),
        (
            pf.Observation(lambda x: dist.Pareto(1.0, x.exp()), elementwise=True),
            pf.FilterError,
            "probability zero",
        ),
        (
            pf.Observation(lambda x: dist.Cauchy(x.roll(1, -1), 1.0), elementwise=True),
            pf.FilterError,
            "`elementwise`",
        ),
        (pf.GaussianObservation(1.0, 1e-20), pf.FilterError, "lost its precision"),
    ],
)
def test_bad_observations_are_named(observation, error, message):
    with pytest.raises(error, match=message):
        pf.LocalFlowFilter(observed_by(observation), 8)(torch.full((2, 4), 0.25))


def test_readings_near_no_state_are_warned_of():
    model = observed_by(pf.GaussianObservation(1.0, 1.0, locations=[0, 1, 2.5, 3.5]))
    pf.LocalFlowFilter(model, 8, torch.tensor(0.2))(torch.zeros(2, 4))
    with pytest.warns(pf.FilterWarning, match="2 of the 4 readings are near no state"):
        pf.LocalFlowFilter(model, 8, 0.1)(torch.zeros(2, 4))
    with pytest.raises(TypeError, match="one number"):
        pf.LocalFlowFilter(model, 8, [1.0, 2.0])


@both
def test_data_far_from_the_model_are_warned_of(kind):
    with pytest.warns(pf.FilterWarning, match="far from anything"):
        kind(observed_by(pf.GaussianObservation(1.0, 1.0)), 8, 2.0)(torch.full((2, 4), 30.0))


def test_ready_fields_take_weights_with_dense_matrices():
    model, x = pf.models.Lorenz96(6, observed=[0, 4]), torch.randn(1, 3, 6, generator=seed(0))
    for matrix in (torch.eye(6)[[0, 4]], torch.randn(2, 6, generator=seed(1))):
        model.load_state_dict(model.state_dict() | {"observation.h.array.value": matrix})
        assert_close(model.observation(x, None).mean, x @ matrix.T)
        (other := pf.models.Lorenz96(6, observed=[0, 4])).load_state_dict(model.state_dict())
        assert_close(other.observation.h.matrix(x), matrix)
    model.load_state_dict(pf.models.Lorenz96(6, observed=[0, 4]).state_dict())
    assert_close(model.observation(x, None).mean, x[..., [0, 4]])
    places = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))
    scale = 3 * (-torch.cdist(places, places).square() / 20).exp() + 0.01 * torch.eye(9)
    new, old = pf.models.SensorNetwork(3), pf.models.SensorNetwork(3, variance=1.0)
    old.load_state_dict(
        old.state_dict() | {"transition.fn.fn.scale_tril.value": torch.linalg.cholesky(scale)}
    )
    x = torch.randn(1, 2, 9, generator=seed(2))
    first, second = (v.transition(x, None).distribution for v in (new, old))
    for name in ("covariance_matrix", "variance", "scale_tril"):
        assert_close(getattr(first, name), getattr(second, name))
    assert_close(first.log_prob(x.flip(1)), second.log_prob(x.flip(1)))
    draws = first.sample((20_000,))[:, 0, 0]
    assert_unbiased(
        draws * draws.roll(4, 1),
        (first.covariance_matrix[0, 0] + first.mean[0, 0, :, None] * first.mean[0, 0])[
            range(9), torch.arange(9).roll(4)
        ],
    )
