"""Where f bends, the default weighs whole paths through it."""

import math

import numpy as np
import pytest
import torch
from support import assert_unbiased, gaussian_model, kalman, linear_parts, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.numerics.moments import mixture_moments, weighted_moments
from torchpfgpf.step.control import Control
from torchpfgpf.updates.splitting import split

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")
NAN = float("nan")


def banana(x):
    return torch.stack([x[..., 0] + 0.3 * x[..., 1], x[..., 1] + x[..., 0] ** 2], -1)


def first(x):
    return x[..., :1]


def weighted_draws(model, z, count=1_000_000):
    """Plain importance sampling of one step: x_0, x_1, their weights and the log-likelihood."""
    before = model.prior(torch.empty(1, count, 1)).sample(seed(5))
    after = model.transition(before, None).sample(seed(6))
    law = model.observation(after, None)
    if hasattr(law, "distribution"):
        log_prob = law.distribution.log_prob(z).sum(-1)[0]
    else:
        log_prob = td.Normal(law.mean, law.noise.cov.sqrt()).log_prob(z).sum(-1)[0]
    return before[0], after[0], log_prob.softmax(0), log_prob.logsumexp(0) - math.log(count)


def counted(mean, f, q):
    counts = pf.Observation(lambda x: td.Poisson(first(x).exp()))
    return pf.StateSpaceModel(pf.Gaussian(mean, 0.5), pf.GaussianTransition(f, q), counts)


PROBLEMS = {
    "no noise": (gaussian_model([0.5, 0], 1, banana, 0, [[1.0, 0]], 0.1), 1.5),
    "noise": (gaussian_model([0.5, 0], 1, banana, 0.2, [[0.0, 1]], 0.01), 2.5),
    "singular noise": (gaussian_model([0.5, 0], 1, banana, [0, 0.1], first, 0.1), -1.0),
    "noise that varies": (gaussian_model(1, 0.5, torch.exp, lambda x: 0.3 * x**2, 1, 0.05), 2.0),
    "a known coordinate": (gaussian_model([0.5, 0], [1, 0], banana, 0, first, 0.1), 1.5),
    "a sharp fold": (gaussian_model(0.3, 1, torch.square, 0, 1, 1e-4), 1.0),
    "a fold that a hidden state sees": (
        gaussian_model([0.3, 0], [1, 0.1], banana, 1e-3, [[0.0, 1]], 1e-3),
        1.5,
    ),
    "an odd f": (gaussian_model(0, 4, lambda x: 3 * x.tanh(), 0.05, 1, 1.0), 1.0),
    "a curved h": (gaussian_model(0, 2, lambda x: 3 * x.sin(), 0.5, torch.square, 0.3), 5.0),
    "counts": (counted([1.0, 0], lambda x: banana(x).flip(-1), 0.05), 9.0),
    "no derivative": (
        gaussian_model(0.3, 1, lambda x: torch.from_numpy(np.square(x.numpy())), 0, 1, 3e-3),
        1.0,
    ),
    "six states": (
        gaussian_model(
            [0.5] * 6, 0.3, lambda x: x + x * x.roll(1, -1), 0.02, torch.eye(6)[:3], 0.2
        ),
        1.2,
    ),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("problem", PROBLEMS)
@torch.no_grad()
def test_one_step_through_f_is_the_exact_one(problem, dtype):
    model, z = PROBLEMS[problem]
    z = torch.full((3 if problem == "six states" else 1,), z)
    _, after, weights, log_likelihood = weighted_draws(model, z)
    mean, cov = weighted_moments(after, weights)
    result = pf.PFGPF(model, 1024)(z.to(dtype).expand(32, 1, -1), generator=seed())
    # The reference has an error of its own, and self-normalised moments a bias of about 1 / ess.
    slack, std = 4 * weights.square().sum().sqrt() + 4 / result.ess.mean(), cov.diag().sqrt()
    assert_unbiased(result.log_likelihood, log_likelihood, slack)
    assert_unbiased((result.mean - mean) / std, 0, slack)
    assert_unbiased((result.cov - cov) / std / std[:, None], 0, 2 * slack)


@pytest.mark.parametrize("problem", ["no noise", "noise", "a sharp fold", "six states"])
@torch.no_grad()
def test_smoothing_looks_back_through_f(problem):
    """The first step leaves the prior as it is, so its smoothed state is the second's start."""
    model, z = PROBLEMS[problem]
    z, f, q = (
        torch.full((3 if problem == "six states" else 1,), z),
        model.transition.f,
        model.transition.cov,
    )
    before, _, weights, _ = weighted_draws(model, z)
    mean, cov = weighted_moments(before, weights)
    delayed = pf.StateSpaceModel(
        model.prior,
        pf.GaussianTransition(
            lambda x, u: x + u * (f(x, None) - x), lambda x, u: u * q.array.value
        ),
        model.observation,
    )
    data = torch.stack([NAN * z, z]).expand(32, -1, -1)
    result = pf.PFGPF(delayed, 1024).smooth(data, [[0.0], [1.0]], generator=seed())
    slack, std = 4 * weights.square().sum().sqrt() + 0.03, cov.diag().sqrt()
    assert_unbiased((result.mean[:, 0] - mean) / std, 0, slack)
    assert_unbiased((result.cov[:, 0] - cov) / std / std[:, None], 0, 2 * slack)


@pytest.mark.parametrize("gradient", ["importance", "pathwise"])
@pytest.mark.parametrize(("q", "r"), [(0.0, 0.1), (0.3, 0.01), (0.0, 1e-3)])
def test_gradients_through_f_are_those_of_quadrature(gradient, q, r):
    theta = torch.tensor([0.3, 1.2], requires_grad=True)
    grid = torch.linspace(-8, 8, 100_001)
    reading = td.Normal(theta[1] * grid**2, (q + r) ** 0.5).log_prob(torch.tensor(1.5))
    joint = td.Normal(theta[0], 1.0).log_prob(grid) + reading
    exact = torch.autograd.grad(joint.logsumexp(0), theta)[0]
    model = gaussian_model(theta[:1], 1, lambda x: theta[1] * x**2, q, lambda x: x, r)
    filt, runs = pf.PFGPF(model, gradient=gradient), []
    for index in range(16):
        result = filt(torch.full((4, 1, 1), 1.5), generator=seed(index))
        runs.append(torch.autograd.grad(result.log_likelihood.mean(), theta, retain_graph=True)[0])
    assert_unbiased(torch.stack(runs), exact, 0.01)
    assert torch.stack(runs).std(0).max() < 0.3


def switched(size):
    """f bends where the input is 1."""
    return gaussian_model(
        [0.3] * size,
        f=lambda x, u: 0.8 * x + u * x.roll(1, -1) ** 2,
        q=pf.LearnableCovariance(0.01),
        h=lambda x, u: first(x),
        r=pf.LearnableCovariance(0.01),
    )


def run_switched(make, size, bent):
    model, u = switched(size), torch.zeros(3, 2, 1)
    u[bent, 1] = 1
    result = make(model, 128)(1.5 + 0 * u, u, generator=seed())
    loss = result.log_likelihood[0] + result.mean[0].sum()
    return result.mean[0], result.cov[0], torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.parametrize("make", [pf.PFGPF, pf.PFGSPF])
@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("own", [[], [0]], ids=["straight", "bent"])
def test_neither_neighbours_nor_reads_change_a_sequence(make, size, own, monkeypatch):
    alone = run_switched(make, size, own)
    assert_close(run_switched(make, size, [*own, 2]), alone)
    monkeypatch.setattr("torchpfgpf.loop.stepping.can_read", lambda like: False)
    monkeypatch.setattr("torchpfgpf.loop.stepping.BranchFree", Control)
    assert_close(run_switched(make, size, [*own, 2]), alone)


@torch.no_grad()
def test_a_straight_f_is_called_once_a_step_and_changes_nothing():
    parts, calls = linear_parts(), []

    def f(x):
        calls.append(x.shape[1])
        return x @ parts["f"].T

    z = torch.randn(5, 2, generator=seed())
    result = pf.PFGPF(gaussian_model(**{**parts, "f": f}))(z, generator=seed())
    assert calls == [4, 4, 3, 3] + [512] * 5  # The model is checked first.
    assert_close([result.mean, result.cov], kalman(z, **parts)[0])


@torch.no_grad()
@pytest.mark.slow
def test_lorenz_63_is_tracked_far_better_than_by_sigma_points():
    model = pf.models.Lorenz63()
    x, z = model.simulate(150, 6, generator=seed())
    default, sigma = (make(model)(z, generator=seed(1)) for make in (pf.PFGPF, pf.UKF))
    errors = [pf.metrics.mse(r.mean, x)[:, 30:].sqrt().mean() for r in (default, sigma)]
    assert errors[0] < 0.75 * errors[1]
    assert 0.92 < pf.metrics.coverage(default.mean, default.std, x).mean() < 0.99


@torch.no_grad()
@pytest.mark.slow
def test_chaos_without_noise_is_not_lost():
    model = pf.models.Lorenz96(
        process_std=0, observation_std=1, spin_up=0, prior_mean=0, prior_std=0.03
    )
    x, z = model.simulate(1300, 2, generator=seed())
    result = pf.PFGPF(model, 100)(z, generator=seed(1), keep_cov=False)
    assert pf.metrics.coverage(result.mean, result.std, x)[:, 700:].mean() > 0.9


@pytest.mark.parametrize("z", [NAN, 0.5])
@torch.no_grad()
def test_pfgspf_splits_a_gaussian_that_f_tears(z):
    model = gaussian_model(0.3, 1, lambda x: 5 * (20 * x).tanh(), 0.01, 1, 25.0)
    _, after, weights, _ = weighted_draws(model, torch.tensor([0.5]))
    expected = (after[:, 0] > 4).double() @ (weights if z == z else torch.full_like(weights, 1e-6))
    shares, means, covs = pf.PFGSPF(model)(torch.full((16, 1, 1), z), generator=seed()).components
    above = torch.special.ndtr((means[..., 0] - 4) / covs[..., 0, 0].sqrt())
    assert_unbiased((shares * above).sum(-1), expected, 0.01)


def test_splitting_keeps_the_moments_and_finds_a_light_mode():
    centres = torch.tensor([[0.0, 0], [10, 0], [0, 10], [10, 10]]).repeat_interleave(500, 0)
    points = (centres + torch.randn(2000, 2, generator=seed()))[None]
    shares = torch.tensor([0.6, 0.3, 0.095, 0.005])
    log_weights = shares.log().repeat_interleave(500)[None]
    found, means, covs = split(points, log_weights, 4)
    assert_close(found[0].exp().sort(descending=True).values, shares, atol=1e-3, rtol=0)
    whole = weighted_moments(points, log_weights.softmax(-1))
    assert_close(mixture_moments(means, covs, found.exp()), whole, atol=1e-4, rtol=0)
