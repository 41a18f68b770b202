"""States that are positive, lie in an interval, or add up to 1."""

import math
import pickle

import pytest
import torch
from support import FILTERS, every_filter, kalman, seed
from torch import distributions as td
from torch.distributions import constraints
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")


def log_walk(unit=1.0, written="distribution", decay=0.9):
    """In its logarithm it is linear and Gaussian. Its functions refuse what is not positive."""

    def log(x):
        assert written == "distribution" or (x > 0).all()
        return (x / unit).log()

    def law(x):
        return td.LogNormal(decay * log(x) + math.log(unit), 0.4)

    return pf.StateSpaceModel(
        td.LogNormal(torch.tensor([math.log(unit)]), 0.5),
        pf.Transition((lambda x: law(x).rsample()) if written == "simulator" else law),
        pf.GaussianObservation(log, 0.2),
        support=None if written == "distribution" else constraints.positive,
    )


Z = torch.tensor([0.3, -1.0, -2.5, math.nan, 0.5, 2.0, 1.0, 1.5], dtype=torch.float64).unsqueeze(-1)
FILTERED, SMOOTHED, TOTAL = kalman(Z, [0.0], [[0.25]], [[0.9]], [[0.16]], [[1.0]], [[0.2]])


def assert_lognormal(found, moments, unit, tolerance):
    centre, variance = moments[0], moments[1][..., 0]
    mean = unit * (centre + variance / 2).exp()
    assert_close(found.mean, mean, rtol=tolerance, atol=0)
    assert_close(found.std, mean * variance.expm1().sqrt(), rtol=3 * tolerance, atol=0)
    ends = [unit * (centre + score * variance.sqrt()).exp() for score in (-1.95996, 1.95996)]
    assert_close(list(found.interval(0.95)), ends, rtol=3 * tolerance, atol=0)


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf", "pfgspf", "gpf", "flow"])
@pytest.mark.parametrize(("unit", "written"), [(1.0, "distribution"), (1e-12, "declared")])
def test_a_lognormal_model_is_the_kalman_filters_in_its_logarithm(name, unit, written):
    filt = FILTERS[name](log_walk(unit, written), 4096)
    # A sum of narrower Gaussians has lighter tails, and the third reading is far out.
    tolerance = {"ekf": 1e-4, "ukf": 1e-4, "pfgspf": 0.08}.get(name, 0.04)
    result = filt(Z, generator=seed())
    assert_lognormal(result, FILTERED, unit, tolerance)
    assert result.log_likelihood == pytest.approx(TOTAL, abs=3 * tolerance)
    assert_lognormal(filt.smooth(Z, generator=seed()), SMOOTHED, unit, tolerance)
    exact = td.LogNormal(FILTERED[0] + math.log(unit), FILTERED[1][..., 0].sqrt())
    expected = exact.log_prob(result.mean)[:, 0]
    slack = 0.5 if name == "pfgspf" else 3 * tolerance  # Its four Gaussians make a lumpy density.
    assert_close(result.log_prob(result.mean), expected, atol=slack, rtol=0)


def test_so_are_a_simulator_and_its_gradient():
    slopes = []
    for written, make in (("declared", pf.EKF), ("simulator", lambda v: pf.PFGPF(v, 8192))):
        decay = torch.tensor(0.9, requires_grad=True)
        result = make(log_walk(1e6, written, decay))(Z, generator=seed())
        assert_lognormal(result, FILTERED, 1e6, 0.06)
        slopes.append(torch.autograd.grad(result.log_likelihood, decay)[0])
    assert_close(*slopes, atol=0.5, rtol=0)


def inside(support, fn):
    def checked(x):
        assert support.check(x).all()
        return fn(x)

    return checked


def clipped_walk(unit=1.0, support=constraints.nonnegative, simulates=False):
    """It starts on the bound, and often comes back to it."""
    move = inside(support, lambda x: 0.9 * x)
    transition = pf.GaussianTransition(move, (0.3 * unit) ** 2)
    if simulates:
        transition = pf.Transition(lambda x: (move(x) + 0.3 * unit * torch.randn_like(x)).relu())
    sensor = pf.GaussianObservation(inside(support, lambda x: x / unit), 0.04)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 0.0), transition, sensor, support=support)


def shares(declares):
    support = constraints.simplex
    move = lambda x: td.Dirichlet(60 * (0.9 * x + 0.1 / 3))  # noqa: E731
    read = lambda x: td.Binomial(30, x[..., :2])  # noqa: E731
    if declares:
        move, read = inside(support, move), inside(support, read)
    parts = td.Dirichlet(torch.full((3,), 5.0)), pf.Transition(move), pf.Observation(read)
    return pf.StateSpaceModel(*parts, support=support if declares else None)


def mixed():
    """A share, a free state, and one with an upper bound."""
    move = lambda x: x + 0.1 * (x.new_tensor([3.0, 0, -1]) - x) + 0.05 * x[..., 1:2]  # noqa: E731
    return pf.StateSpaceModel(
        pf.Gaussian([3.0, 0.0, -1.0], 0.1),
        pf.GaussianTransition(move, 0.05 * torch.eye(3) + 0.01),
        pf.GaussianObservation([[1.0, 0, 0], [0, 1, 1]], 0.1),
        support=[constraints.interval(2, 4), constraints.real, constraints.less_than(0)],
    )


MODELS = {
    "clipped": clipped_walk,
    "clipped simulator": lambda: clipped_walk(simulates=True),
    "interval": lambda: clipped_walk(support=constraints.interval(0.0, 1.0)),
    "beta": lambda: pf.StateSpaceModel(
        td.Beta(2.0, 2.0),
        pf.Transition(lambda x: td.Beta(1 + 20 * x, 1 + 20 * (1 - x))),
        pf.Observation(lambda x: td.Binomial(10, x)),
    ),
    "wider prior": lambda: pf.StateSpaceModel(
        pf.Gaussian(-1.0, 1.0),
        pf.Transition(lambda x: td.Gamma(8.0, 8 / (0.3 + x.abs()))),
        pf.Observation(td.Poisson),
    ),
    "exponential": lambda: pf.StateSpaceModel(
        td.Exponential(1.0),
        pf.Transition(lambda x: td.Exponential(1 / (0.5 + 0.5 * x))),
        pf.GaussianObservation(torch.log, 0.1),
    ),
    "jumps": lambda: pf.StateSpaceModel(
        pf.Gaussian(20.0, 1.0),
        pf.Transition(lambda x: td.StudentT(2.0, x, 0.2)),
        pf.GaussianObservation(1.0, 0.5),
        support=constraints.positive,
    ),
    "simplex": lambda: shares(True),
    "stated simplex": lambda: shares(False),
    "mixed": mixed,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_default_is_near_a_large_bootstrap_filter(name):
    model = MODELS[name]()
    x, z = model.simulate(25, 4, generator=seed(1))
    exact = pf.BootstrapFilter(model, 20_000)(z, generator=seed())
    found = pf.PFGPF(model)(z, generator=seed())
    errors = ((found.mean - exact.mean) / exact.std).square().mean().sqrt()
    gap = (found.log_likelihood - exact.log_likelihood).mean()
    # No Gaussian in unconstrained coordinates can hold the mass that is clipped onto a bound.
    is_clipped = name in ("clipped", "clipped simulator", "interval", "mixed")
    assert errors < (0.6 if is_clipped else 0.15) and gap.abs() < (2.5 if is_clipped else 0.3)
    assert_close(model._support.clipped(found.mean), found.mean)
    low, high = found.interval(0.95)
    assert ((low <= x + 0.05 * is_clipped) & (x - 0.05 * is_clipped <= high)).double().mean() > 0.85


@every_filter
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_do_not_matter_on_the_bound(name, dtype):
    torch.set_default_dtype(dtype)
    # Rounding can change a resampling. Two runs then differ by 0.04, and by 0.5 in likelihood.
    z = torch.tensor([0.1, -0.2, 0.0, 0.5, math.nan, 0.2]).view(1, -1, 1).expand(64, -1, -1)
    small, large = (
        FILTERS[name](clipped_walk(unit), 256)(z, generator=seed()) for unit in (2**-20, 2**20)
    )
    assert (small.mean >= 0).all()
    assert (small.mean * 2**20 - large.mean / 2**20).abs().mean(0).max() < 0.02
    assert (small.log_likelihood - large.log_likelihood).abs().mean() < 0.1


@pytest.mark.parametrize("name", ["pfgpf", "ekf", "pfgspf", "published"])
def test_a_state_goes_on_is_stored_and_is_reset(name, tmp_path):
    filt, z = FILTERS[name](log_walk(written="declared"), 256), Z.expand(2, -1, -1)
    whole, state, generator = filt(z, generator=seed()), filt.initial_state(2), seed()
    for row in z.unbind(1):
        state.save(tmp_path / "state.pt")
        state = pickle.loads(pickle.dumps(pf.FilterState.load(tmp_path / "state.pt")))
        state = filt.step(state, row, generator=generator)
    assert_close(state.mean, whole.mean[:, -1])
    assert_close(state.quantile(0.9), whole.quantile(0.9)[:, -1])
    for joined in (filt.reset(state, [False, True]), state.cat([state[0], filt.initial_state()])):
        after = filt.update(filt.predict(joined), z[:, 0])
        assert after.mean[1, 0] == pytest.approx(float(whole.mean[0, 0, 0]), rel=0.2)
    with pytest.raises(ValueError, match="another `support`"):
        FILTERS[name](clipped_walk(support=constraints.unit_interval), 256).step(state, z[:, 0])


def test_a_simplex_has_a_density_and_draws():
    model = shares(True)
    state = pf.PFGPF(model)(model.simulate(3, generator=seed())[1], generator=seed()).state
    draws = state.distribution.rsample((4000,))
    assert_close(draws.sum(-1), torch.ones(4000))
    assert_close(draws.quantile(0.9, 0), state.quantile(0.9), atol=0.01, rtol=0)
    grid = torch.cartesian_prod(*[torch.arange(0.0025, 1, 0.005)] * 2)
    grid = torch.cat([grid, 1 - grid.sum(1, keepdim=True)], 1)
    density = state.distribution.log_prob(grid[grid[:, 2] > 0]).exp()
    assert density.sum() * 0.005**2 == pytest.approx(1, abs=0.01)


def test_long_recordings_and_fits_keep_to_the_support():
    model = log_walk(written="declared", decay=(decay := torch.nn.Parameter(torch.tensor(0.7))))
    model.decay, z = decay, log_walk().simulate(400, generator=seed())[1]
    filt = pf.EKF(model)
    assert_close(filt(z, parallel=True).mean, filt(z).mean, rtol=1e-3, atol=0)
    assert pf.training.maximum_likelihood(filt, z).converged
    assert decay.item() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("kind", [pf.EnKF, pf.LocalFlowFilter])
def test_an_ensemble_is_clipped(kind):
    result = kind(clipped_walk(), 64, None)([0.1, -0.4, -0.3], generator=seed())
    assert result.state.members.min() == 0 and result.interval(0.99)[0].min() >= 0


@pytest.mark.parametrize(
    ("support", "message"),
    [
        ("positive", "must be one of"),
        (constraints.nonnegative_integer, "must be one of"),
        ([constraints.positive], "for 1 coordinates"),
        ([constraints.simplex, constraints.real], "two or more"),
        (constraints.interval(1, 0), "below its upper"),
    ],
)
def test_a_bad_support(support, message):
    parts = pf.GaussianTransition(1.0, 1.0), pf.GaussianObservation(1.0, 1.0)
    with pytest.raises((TypeError, ValueError), match=message):
        pf.StateSpaceModel(pf.Gaussian([1.0, 1.0], 1.0), *parts, support=support)
