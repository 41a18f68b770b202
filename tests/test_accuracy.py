"""Estimates against the Kalman filter, quadrature and grid filters."""

import numpy as np
import pytest
import torch
from support import (
    FILTERS,
    SMOOTHERS,
    as_callable,
    assert_unbiased,
    every_filter,
    gaussian_model,
    kalman,
    linear_parts,
    quadrature,
    seed,
)
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf


def linear_case(hidden):
    parts = linear_parts()
    z = gaussian_model(**parts).simulate(6, generator=seed(1))[1]
    z[2], z[4, 0] = torch.nan, torch.nan
    forms = {key: as_callable(parts[key]) for key in "fh"} if hidden else {}
    return gaussian_model(**{**parts, **forms}), z, kalman(z, **parts)


@pytest.mark.parametrize("name", ["pfgpf", "pfgpf-edh", "ekf", "ukf"])
def test_exact_on_a_linear_model(name):
    model, z, (filtered, smoothed, log_likelihood) = linear_case(hidden=name in ("ekf", "ukf"))
    filt = FILTERS[name](model, 100)
    result, smooth = filt(z), filt.smooth(z)
    assert_close([result.mean, result.cov, smooth.mean, smooth.cov], [*filtered, *smoothed])
    assert result.log_likelihood.item() == pytest.approx(log_likelihood)
    assert (result.ess == filt.num_particles).all()


@every_filter
def test_the_particles_find_the_kalman_filter(name):
    model, z, (filtered, smoothed, log_likelihood) = linear_case(hidden=True)
    filt = FILTERS[name](model, 1000)
    result = filt(z.expand(20, -1, -1), generator=seed())
    assert_unbiased(result.mean, filtered[0], 5e-3)
    assert_unbiased(result.cov, filtered[1], 5e-3)
    assert_unbiased(result.log_likelihood, log_likelihood, 5e-3)
    if name in SMOOTHERS:
        result = filt.smooth(z.expand(20, -1, -1), generator=seed())
        assert_unbiased(result.mean, smoothed[0], 5e-3)
        assert_unbiased(result.cov, smoothed[1], 5e-3)


def test_smoothing_a_ragged_batch_and_its_gradient():
    model, z, _ = linear_case(hidden=False)
    result = pf.PFGPF(model).smooth(z.expand(2, -1, -1), lengths=[4, 6])
    assert_close([result.mean[0, :4], result.cov[0, :4]], kalman(z[:4], **linear_parts())[1])
    z = z[:2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: pf.PFGPF(model).smooth(z).mean, z)


@every_filter
def test_forecast(name):
    model, z, _ = linear_case(hidden=False)
    parts, filt = linear_parts(), FILTERS[name](model, 1000)
    mean, cov = (v[-3:] for v in kalman(torch.cat([z, torch.full((3, 2), torch.nan)]), **parts)[0])
    z = z.expand(20, -1, -1).clone().requires_grad_()
    forecast = filt.forecast(filt(z, generator=seed()).state, 3, generator=seed(1))
    assert_unbiased(forecast.states.mean, mean, 5e-3)
    assert_unbiased(forecast.observations.mean, mean @ parts["h"].T, 5e-3)
    spread = parts["h"] @ cov @ parts["h"].T + parts["r"]
    assert_unbiased(forecast.observations.cov, spread, 1e-2)
    low, high = forecast.observations.interval(0.9)
    assert_unbiased(high - low, 2 * 1.644854 * spread.diagonal(dim1=-2, dim2=-1).sqrt(), 2e-2)
    (gradient,) = torch.autograd.grad(forecast.observations.mean.sum(), z)
    assert gradient.isfinite().all() and gradient[:, -1].all()


def normal(h, r):
    return lambda x: td.Normal(h(x), r**0.5)


def ranges(*anchors):
    return lambda x: (x.unsqueeze(-2) - torch.tensor(anchors)).norm(dim=-1)


ONE_STEP = {  # The prior's mean and variance, Q, z, and the observation's distribution.
    "cubic": ([1.0], 1, 0.1, [2.0], normal(lambda x: x**3, 0.25)),
    "square": ([3.0], 10, 10, [4.0], normal(lambda x: x**2 / 20, 1)),
    "narrow modes": ([0.3], 1, 1, [4.0], normal(lambda x: x**2, 0.01)),
    "sine": ([0.0], 20, 5, [0.5], normal(torch.sin, 0.01)),
    "ring": ([1.0, 0.5], 1, 0.5, [2.0], normal(ranges([0.0, 0.0]), 0.01)),
    "mirror": ([0.0, 0.3], 2, 2, [2.0, 2.5], normal(ranges([-1.0, 0.0], [1.0, 0.0]), 0.004)),
    "counts": ([0.0], 1, 1, [25.0], lambda x: td.Poisson(x.exp())),
    "volatility": ([0.0], 1, 0.5, [2.5], lambda x: td.Normal(0 * x, (x / 2).exp())),
    "outlier": ([0.0], 0.5, 0.5, [12.0], lambda x: td.StudentT(3.0, x, 0.3)),
    "cauchy": ([0.0], 2, 1, [1.5], lambda x: td.Cauchy(x, 0.2)),
    "bounded": ([0.0], 1, 1, [1.0], lambda x: td.Uniform(x - 0.5, x + 0.5, validate_args=False)),
    "category": ([0.0], 1, 1, [2.0], lambda x: td.Categorical(logits=x * torch.arange(3.0))),
    "no mean": (
        [0.0],
        1,
        1,
        [0.8],
        lambda x: td.TransformedDistribution(td.Normal(x, 0.5), td.SigmoidTransform()),
    ),
}


@pytest.mark.parametrize("problem", ONE_STEP)
def test_one_step_converges_to_quadrature(problem):
    mean, variance, q, z, law = ONE_STEP[problem]
    axis = torch.linspace(-7, 7, 100_001 if len(mean) == 1 else 1001) * (variance + q) ** 0.5
    grid = torch.cartesian_prod(*[axis] * len(mean)).reshape(-1, len(mean)) + torch.tensor(mean)
    log_joint = td.Normal(torch.tensor(mean), (variance + q) ** 0.5).log_prob(grid).sum(-1)
    log_joint += law(grid).log_prob(torch.tensor(z)).reshape(len(grid), -1).sum(-1)
    log_likelihood, centre, cov = quadrature(grid, log_joint)
    model = pf.StateSpaceModel(
        pf.Gaussian(mean, variance), pf.GaussianTransition(1, q), pf.Observation(law)
    )
    result = pf.PFGPF(model, 100_000)([z], generator=seed())
    assert_close(result.log_likelihood, log_likelihood, atol=0.02, rtol=0)
    assert_close(result.cov[0].diagonal(), cov.diagonal(), atol=0, rtol=0.05)
    assert ((result.mean[0] - centre).abs() < 0.05 * cov.diagonal().sqrt()).all()


@pytest.mark.parametrize("name", ["pfgpf", "gpf", "bootstrap"])
@pytest.mark.parametrize("form", ["draws", "distribution", "not reparameterised"])
def test_a_transition_that_can_only_be_sampled(name, form):
    spread = torch.tensor(0.3, requires_grad=True)

    class Opaque(td.Distribution):
        arg_constraints = {}  # noqa: RUF012

        def __init__(self, x):
            self.inner = td.Normal(x, spread)
            super().__init__(x.shape)

        def sample(self, sample_shape=()):
            return self.inner.sample(sample_shape)

        def log_prob(self, value):
            return self.inner.log_prob(value)

    fn = {
        "draws": lambda x: x + spread * torch.randn_like(x),
        "distribution": lambda x: td.TransformedDistribution(td.Normal(x, spread), []),
        "not reparameterised": Opaque,
    }[form]
    model = pf.StateSpaceModel(
        pf.Gaussian(0, 0.1), pf.Transition(fn), pf.GaussianObservation(1, 0.2)
    )
    result = FILTERS[name](model, 4000)(torch.ones(20, 1, 1), generator=seed())
    exact = td.Normal(0.0, (0.3 + spread**2).sqrt()).log_prob(torch.tensor(1.0))
    assert_unbiased(result.log_likelihood.detach(), exact.detach(), 2e-3)
    gradients = [
        torch.autograd.grad(value, spread, retain_graph=True)[0] for value in result.log_likelihood
    ]
    assert_unbiased(torch.stack(gradients), torch.autograd.grad(exact, spread)[0], 1e-2)


def test_a_flow_that_cannot_steer_does_not_inflate_the_variance():
    model = pf.models.StochasticVolatility(1, 200, decay=1, variance=4)
    z, grid = model.simulate(1, generator=seed())[1], torch.linspace(-9, 9, 20_001)[:, None]
    log_joint = td.Normal(0.0, 2.0).log_prob(grid[:, 0]) + td.Normal(
        0.0, (grid / 2).exp()
    ).log_prob(z).sum(-1)
    result = pf.PFGPF(model, 2000)(z.expand(16, -1, -1), generator=seed(1))
    assert_unbiased(result.cov / quadrature(grid, log_joint)[2], 1, 0.02)


@pytest.mark.slow
def test_pfgspf_keeps_two_modes_with_the_right_weights():
    """The first sensor cannot tell x from -x; the second hints at the sign."""

    def h(x):
        return torch.cat([x**2, 0.15 * x], -1)

    model = gaussian_model(0.4, 4, 1, 0.02, h, [0.05, 1.0])
    z = h(torch.full((12, 1), 2.0)) + torch.randn(12, 2, generator=seed()) * torch.tensor([0.2, 1])
    grid = torch.linspace(-9, 9, 3001)
    belief, positive, exact = td.Normal(0.4, 2.0).log_prob(grid).softmax(0), [], 0.0
    kernel = td.Normal(grid, 0.02**0.5).log_prob(grid[:, None]).softmax(0)
    for row in z:
        belief = (
            kernel
            @ belief
            * td.Normal(h(grid[:, None]), torch.tensor([0.05, 1]).sqrt())
            .log_prob(row)
            .sum(-1)
            .exp()
        )
        exact += belief.sum().log()
        belief = belief / belief.sum()
        positive.append(belief[grid > 0].sum())
    z = z.expand(16, -1, -1)
    bank, single = pf.PFGSPF(model)(z, generator=seed()), pf.PFGPF(model)(z, generator=seed())
    weights, means, covs = bank.components
    assert min(positive) > 0.05 and max(positive) < 0.97
    assert_unbiased((weights * (means[..., 0] > 0)).sum(-1), torch.stack(positive), 5e-3)
    assert (weights * covs[..., 0, 0]).sum(-1).max() < 0.02
    assert_unbiased(bank.log_likelihood, exact, 0.1)
    assert (single.log_likelihood - exact).abs().min() > 5


@pytest.mark.parametrize(
    ("name", "particles", "expected", "tolerance"),
    # One run of the last two has a standard deviation near 0.65 and 1.2; allow about four.
    [
        ("pfgpf", 512, -3100.80, 2),
        ("bootstrap", 8000, -3103.92, 2.5),
        ("pfpf-edh", 4000, -3103.92, 4.8),
    ],
)
@pytest.mark.slow
def test_thalamic_counts(real_data, name, particles, expected, tolerance):
    counts = np.loadtxt(real_data / "thalamic" / "thaldata.csv", delimiter=",")
    model = pf.StateSpaceModel(
        pf.Gaussian(0, (1 - 0.11) / 0.99**2),
        pf.GaussianTransition(0.99, 0.11),
        pf.Observation(
            lambda x: td.Binomial(50, logits=x),
            jacobian=lambda x: (12.5 / (x / 2).cosh() ** 2)[..., None],
        ),
    )
    result = FILTERS[name](model, particles)(counts, generator=seed())
    assert result.log_likelihood.item() == pytest.approx(expected, abs=tolerance)
