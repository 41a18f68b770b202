"""Models whose posterior once came out wrong without a word, each beside another of its kind."""

import math
import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import norm, poisson
from support import FILTERS, as_callable, gaussian_model, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = pytest.mark.filterwarnings("error::torchpfgpf.FilterWarning")
NAN, TREND = math.nan, [[1.0, 1], [0, 1]]
# The prior's variance, F, Q, H, R and z.
DIFFUSE = {
    "a trend": (1e6, TREND, 0.0, [[1.0, 0]], [0.01], [[1], [1.1]]),
    "two sensors": (1e6, np.eye(3).tolist(), 0.0, [[1.0, 0, 0]] * 2, [1e-4, 4e-4], [[3, 3.03]]),
    "a gap": (
        1e7,
        [[1.0, 1, 0], [0, 1, 1], [0, 0, 1]],
        1e-4,
        [[1.0, 0, 0]],
        [0.01],
        [[1], [NAN], [1.1], [1.3], [1.2]],
    ),
    "a sum": (1e6, [[1.0, 0], [0, -1]], 0.0, [[1.0, 1]], [1e-3], [[1], [1.1], [0.98]]),
}


@pytest.fixture(autouse=True)
def _float32(_float64_on_one_thread):
    torch.set_default_dtype(torch.float32)


def exactly(variance, f, q, h, r, z):
    """A Kalman filter in fractions: the last mean and deviations, and the log-likelihood."""
    exact, unit, total = np.vectorize(Fraction), np.eye(len(f)), 0.0
    mean, cov, f, q, h, r = map(exact, (0 * unit[0], variance * unit, f, q * unit, h, r))
    for row in z:
        mean, cov = f @ mean, f @ cov @ f.T + q
        for value, own, noise in zip(row, h, r, strict=True):
            if not math.isnan(value):
                error, spread, cross = (
                    Fraction(value) - own @ mean,
                    own @ cov @ own + noise,
                    cov @ own,
                )
                total += norm.logpdf(float(error), 0, math.sqrt(spread))
                mean, cov = mean + cross * error / spread, cov - np.outer(cross, cross) / spread
    return mean.astype(float), cov.diagonal().astype(float) ** 0.5, total


def diffuse(name, is_callable=False):
    variance, f, q, h, r, z = DIFFUSE[name]
    parts = [as_callable(matrix) if is_callable else matrix for matrix in (f, h)]
    model = gaussian_model([0.0] * len(f), variance, parts[0], q, parts[1], r)
    return model, z, exactly(*DIFFUSE[name])


def assert_near(found, exact, share):
    mean, std, total = exact
    assert np.abs((found.mean.numpy() - mean) / std).max() < share
    assert np.abs(found.std.numpy() / std - 1).max() < share
    assert found.log_likelihood.item() == pytest.approx(total, abs=2 * share)


@pytest.mark.parametrize("name", DIFFUSE)
@pytest.mark.parametrize("kind", ["pfgpf", "ekf", "ukf"])
@pytest.mark.parametrize("is_callable", [False, True])
def test_a_diffuse_start_in_float32(name, kind, is_callable):
    model, z, exact = diffuse(name, is_callable)
    found = FILTERS[kind](model, 512)(z, generator=seed())
    assert_near(found.state, exact, 0.05 if kind == "pfgpf" and is_callable else 0.01)


@pytest.mark.parametrize("name", DIFFUSE)
def test_its_digits_last_through_online_steps_and_files(name, tmp_path):
    model, z, exact = diffuse(name)
    state = (filt := pf.PFGPF(model)).initial_state()
    for row in z:
        filt.update(filt.predict(state), row).save(tmp_path / "state.pt")
        state = pf.FilterState.load(tmp_path / "state.pt")
    assert_near(state, exact, 0.02)


@pytest.mark.parametrize("name", DIFFUSE)
def test_smoothing_and_gradients_after_a_diffuse_start(name):
    variance, f, q, h, r, z = DIFFUSE[name]

    def run(dtype):
        noise = nn.Parameter(torch.tensor(r, dtype=dtype))
        found = pf.EKF(gaussian_model([0.0] * len(f), variance, f, q, h, noise)).smooth(z)
        return found, torch.autograd.grad(found.log_likelihood, noise)[0] * noise

    (found, slope), (exact, wanted) = run(torch.float32), run(torch.float64)
    assert ((found.mean - exact.mean).abs() / exact.std).max() < 0.02
    assert_close(found.std.double(), exact.std, rtol=0.03, atol=0)
    assert_close(slope.double(), wanted, rtol=0.01, atol=0.01)


def test_a_covariance_that_is_changed_by_hand_is_the_one_that_counts():
    model, z, _ = diffuse("a sum")
    state = (filt := pf.EKF(model))(z[:1]).state
    assert_close(filt.predict(replace(state, cov=4 * state.cov)).std, 2 * state.std)


@pytest.mark.parametrize("kind", ["flow", "pfgspf"])
@pytest.mark.parametrize("name", ["two sensors", "a sum"])
def test_a_flow_in_many_steps_says_that_it_needs_float64(name, kind):
    model, z, _ = diffuse(name)
    with pytest.warns(pf.FilterWarning, match="shrinks a variance.*float64"):
        FILTERS[kind](model, 64)(z, generator=seed())


@pytest.mark.parametrize(
    ("level", "slope", "q", "steps", "warns"),
    [(1e3, 1e-3, 0, 4096, True), (1e5, 0.3, 1e-9, 512, True), (1e3, 1e-3, 0.01, 512, False)],
)
def test_a_slow_drift_is_right_or_names_float64(level, slope, q, steps, warns):
    model = gaussian_model([level, slope], [1.0, 1e-4], TREND, q, [[1.0, 0]], 1.0)
    z = level + slope * torch.arange(1, steps + 1) + torch.randn(steps, generator=seed())
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [pf.PFGPF(model)(z, parallel=way) for way in (None, False)]
    assert ["float64" in str(warning.message) for warning in caught] == [True] * warns
    exact = pf.EKF(model)(z.double(), parallel=False).mean
    for found in results[: 2 - warns]:  # The scan does not drift.
        assert ((found.mean - exact).abs() / found.std).max() < 0.2


def on_a_grid(grid, log_prior, move, law, z):
    """The last mean and deviation, and the log-likelihood, of a scalar state."""
    grid, spacing, total = grid.double(), (grid[-1] - grid[0]).item() / (len(grid) - 1), 0.0
    mass = log_prior(grid).exp() * spacing
    for value in z:
        mass = mass if move is None else mass @ move(grid[:, None]).log_prob(grid).exp() * spacing
        mass = mass * law(grid).log_prob(torch.tensor(value).double()).exp()
        mass, total = mass / mass.sum(), total + mass.sum().log().item()
    return (mean := (mass @ grid).item()), (mass @ (grid - mean) ** 2).sqrt().item(), total


@pytest.mark.parametrize(
    "law",
    [
        lambda x: td.Poisson(x.exp()),
        lambda x: td.Gamma(20.0, 20 * (-x).exp()),
    ],
)
def test_a_diffuse_start_with_a_rate_that_overflows(law):
    z, still = [12.0, 9, 15, 11], pf.GaussianTransition(1, 0)
    found = pf.PFGPF(pf.StateSpaceModel(pf.Gaussian(0, 1e6), still, pf.Observation(law)))
    exact = on_a_grid(torch.linspace(-3, 6, 2000), td.Normal(0, 1e3).log_prob, None, law, z)
    assert_near(found(z, generator=seed()).state, exact, 0.15)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("kind", [td.Normal, td.Laplace])
def test_a_diffuse_start_where_only_a_scale_is_read(kind, size):
    def law(x):
        return kind(0.0, (x / 2).exp())

    parts = pf.Gaussian([0] * size, 1e6), pf.GaussianTransition(1, 0), pf.Observation(law)
    found = pf.PFGPF(pf.StateSpaceModel(*parts))([[1.2] * size], generator=seed())
    mean, std, _ = on_a_grid(torch.linspace(-9, 60, 4000), torch.zeros_like, None, law, [1.2])
    assert (found.mean - mean).abs().max() < 0.2 * std and (found.std / std - 1).abs().max() < 0.2


@pytest.mark.parametrize(
    "sensor",
    [pf.GaussianObservation(torch.exp, 1), pf.Observation(lambda x: td.Normal(x.exp(), 1))],
)
def test_a_mode_that_a_diffuse_start_hides_is_not_missed_in_silence(sensor):
    model = pf.StateSpaceModel(pf.Gaussian(0, 1e10), pf.GaussianTransition(1, 0), sensor)
    with pytest.warns(pf.FilterWarning, match="far from anything"):
        pf.PFGPF(model)([12.0], generator=seed())


@pytest.mark.parametrize(
    "law",
    [
        lambda x: td.Binomial(1_000_000, logits=x),
        lambda x: td.Poisson(1e9 * x.exp()),
        lambda x: td.NegativeBinomial(1e6, logits=x),
    ],
)
def test_large_counts_name_float64(law):
    parts = pf.Gaussian(-6.2, 0.01), pf.GaussianTransition(1, 1e-4), pf.Observation(law)
    z = (model := pf.StateSpaceModel(*parts)).simulate(5, generator=seed())[1]
    with pytest.warns(pf.FilterWarning, match="counts so large.*float64"):
        pf.PFGPF(model)(z, generator=seed())
    assert pf.PFGPF(model)(z.double(), generator=seed()).ess.min() > 100


@pytest.mark.parametrize("rate", [[[-1e6, 0], [0, -0.05]], [[-1e6, 1e6], [1e6, -1e6 - 0.05]]])
def test_a_stiff_matrix(rate):
    parts = pf.Gaussian([1.0, 1.0], 0), pf.ContinuousTransition(rate, 0.0, dt=1)
    found = pf.EKF(pf.StateSpaceModel(*parts, pf.GaussianObservation([[1.0, 0]], 1)))([NAN, NAN])
    assert found.mean[-1].tolist() == pytest.approx(expm(2 * np.array(rate)).sum(1), abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "start"),
    [(lambda x: -3 * x, 1.0), (lambda x: 1 - 40 * (x - 3).clamp(min=0) ** 2, 0.0)],
)
@pytest.mark.parametrize("max_step", [None, 0.5])
def test_an_interval_may_be_long_beside_the_rate(rate, start, max_step):
    transition = pf.ContinuousTransition(rate, 0.0, dt=1, max_step=max_step)
    model = pf.StateSpaceModel(pf.Gaussian(start, 0), transition, pf.GaussianObservation(1, 1))
    last = pf.PFGPF(model, 8)([NAN] * (2 if start else 4)).mean[-1].item()
    assert last == pytest.approx(math.exp(-6) if start else 3 + 40**-0.5, rel=1e-4)


def _rare_jumps(x):
    scales, odds = x.new_tensor([0.05, 1.0]), x.new_tensor([0.98, 0.02]).expand(*x.shape, 2)
    return td.MixtureSameFamily(td.Categorical(odds), td.Normal(x.unsqueeze(-1), scales))


@pytest.mark.parametrize(
    "move",
    [lambda x: td.StudentT(3, x, 0.1), lambda x: td.Cauchy(x, 0.1), _rare_jumps],
    ids=["Student's t", "Cauchy", "a mixture"],
)
@pytest.mark.parametrize("z", [[1.5], [0.1, -0.1, 4.0, 4.2]])
def test_a_jump_in_the_state(move, z):
    parts = pf.Gaussian(0, 0.01), pf.Transition(move), pf.GaussianObservation(1, 0.04)
    grid, law = torch.linspace(-3, 7, 1000), lambda x: td.Normal(x, 0.2)
    exact = on_a_grid(grid, td.Normal(0, 0.1).log_prob, move, law, z)
    found = pf.PFGPF(pf.StateSpaceModel(*parts))(
        torch.tensor(z).expand(32, -1)[..., None], None, None, seed()
    ).state
    for values, wanted in zip((found.mean, found.std, found.log_likelihood), exact, strict=True):
        assert values.mean().item() == pytest.approx(
            wanted, abs=4 * values.std().item() / 32**0.5 + 0.02
        )
    assert found.mean.std() < 0.03


@pytest.mark.parametrize("kind", [pf.EKF, pf.GPF])
def test_a_filter_that_cannot_follow_jumps_says_so(kind):
    move = pf.Transition(lambda x: td.Cauchy(x, 0.1))
    with pytest.warns(pf.FilterWarning, match="no variance.*default PFGPF"):
        kind(pf.StateSpaceModel(pf.Gaussian(0, 0.01), move, pf.GaussianObservation(1, 0.04)))([0.1])


def forward_algorithm(first, moves, likelihoods):
    total = 0.0
    for row in likelihoods:
        first = first @ moves * row
        first, total = first / first.sum(), total + np.log(first.sum())
    return first, total


@pytest.mark.parametrize("moves", [[[0.95, 0.05], [0.1, 0.9]], (0.1 + 0.7 * np.eye(3)).tolist()])
def test_regimes(moves):
    count, levels, table = len(moves), torch.tensor([-1.0, 1.5, 0.0]), torch.tensor(moves)
    model = pf.StateSpaceModel(
        td.Categorical(torch.ones(count)),
        pf.Transition(lambda x: td.Categorical(table[x.long()])),
        pf.GaussianObservation(lambda x: levels[x.long()], 0.64),
    )
    z = model.simulate(20, generator=seed())[1]
    likelihoods = norm.pdf(z.numpy(), levels[:count].numpy(), 0.8)
    last, total = forward_algorithm(np.ones(count) / count, np.array(moves), likelihoods)
    found = pf.BootstrapFilter(model, 8192)(z, generator=seed())
    assert found.log_likelihood.item() == pytest.approx(total, abs=0.25)
    assert found.mean[-1].item() == pytest.approx(last @ np.arange(count), abs=0.04)
    for kind in (pf.PFGPF, pf.EKF, pf.PFPF):
        with pytest.raises(TypeError, match="Use BootstrapFilter"):
            kind(model)(z)


@pytest.mark.parametrize("draw", [td.Poisson, torch.poisson], ids=["a law", "a simulator"])
def test_a_count_that_dies_out(draw):
    model = pf.StateSpaceModel(
        td.Poisson(5.0),
        pf.Transition(lambda x: draw(1.5 * x.clamp(min=0))),
        pf.Observation(lambda x: td.Poisson(0.5 * x.clamp(min=0) + 0.01)),
    )
    z, counts = [3.0, 2, 1] + [0] * 27, np.arange(60)
    with warnings.catch_warnings(record=True, action="always") as caught:
        pf.PFGPF(model)(z, generator=seed())
    assert any("whole numbers" in str(w.message) and "BootstrapF" in str(w.message) for w in caught)
    moves, seen = (
        poisson.pmf(counts, 1.5 * counts[:, None]),
        poisson.pmf(np.c_[z], counts / 2 + 0.01),
    )
    found = pf.BootstrapFilter(model, 8192)(z, generator=seed()).log_likelihood.item()
    assert found == pytest.approx(
        forward_algorithm(poisson.pmf(counts, 5), moves, seen)[1], abs=0.3
    )


@pytest.mark.parametrize(
    "z",
    [
        pd.DataFrame({"a": [1.0, None, 2]}).convert_dtypes(),
        pd.Series([1, pd.NA, 2], dtype=object),
        [[1], [pd.NA], [2]],
    ],
)
def test_missing_as_pandas_writes_it(z):
    filt = pf.PFGPF(gaussian_model(q=0.1))
    assert_close(filt(z).mean, filt([1, NAN, 2]).mean, check_dtype=False, rtol=1e-6, atol=0)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_skewed_posterior_is_no_poor_summary_in_any_unit(unit):
    move = pf.Transition(lambda x: td.Exponential(1 / (unit + 0 * x)))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), move, pf.GaussianObservation(1, 100 * unit**2))
    assert pf.PFGPF(model)([unit], generator=seed()).mean.item() == pytest.approx(unit, rel=0.15)
