"""What a fit is checked with: innovations, sampled paths, and smoothing from a state."""

import math

import numpy as np
import pytest
import torch
from support import (
    FILTERS,
    SMOOTHERS,
    as_callable,
    assert_unbiased,
    curved_model,
    every_filter,
    gaussian_model,
    kalman,
    linear_parts,
    seed,
)
from torch.testing import assert_close

import torchpfgpf as pf

EXACT = ["ekf", "ukf", "pfgpf"]


def linear_run(steps=6):
    parts = linear_parts()
    model = gaussian_model(**parts)
    z = model.simulate(steps, generator=seed())[1]
    z[2, 0] = z[4] = torch.nan
    return parts, model, z


def joint_posterior(parts, z):
    """The mean [T D] and covariance of all the states, by conditioning one large Gaussian."""
    steps, size = len(z), len(parts["mean"])
    reach = torch.cat([torch.eye(size), torch.zeros(size, steps * size)], 1)
    rows = []
    for t in range(steps):
        reach = parts["f"] @ reach
        reach[:, (t + 1) * size : (t + 2) * size] = torch.eye(size)
        rows.append(reach)
    reach, seen = torch.cat(rows), ~z.flatten().isnan()
    mean = reach[:, :size] @ parts["mean"]
    cov = reach @ torch.block_diag(parts["cov"], *[parts["q"]] * steps) @ reach.T
    h = torch.block_diag(*[parts["h"]] * steps)[seen]
    r = torch.block_diag(*[parts["r"]] * steps)[seen][:, seen]
    gain = cov @ h.T @ torch.linalg.inv(h @ cov @ h.T + r)
    return mean + gain @ (z.flatten()[seen] - h @ mean), cov - gain @ h @ cov


@pytest.mark.parametrize("name", EXACT)
def test_innovations_are_the_kalman_filters(name):
    parts, model, z = linear_run()
    found = FILTERS[name](model, 64).innovations(z)
    (means, covs), *_ = kalman(z, **parts)
    means, covs = torch.cat([parts["mean"][None], means]), torch.cat([parts["cov"][None], covs])
    f, q, h, r = (parts[key] for key in "fqhr")
    for t, row in enumerate(z):
        mean, cov, seen = f @ means[t], f @ covs[t] @ f.T + q, ~row.isnan()
        spread = h @ cov @ h.T + r
        assert_close((found.states.mean[t], found.states.cov[t]), (mean, cov))
        assert_close((found.observations.mean[t], found.observations.cov[t]), (h @ mean, spread))
        assert_close(found.residuals[t], row - h @ mean, equal_nan=True)
        white = torch.linalg.cholesky(spread[seen][:, seen]).inverse() @ (row - h @ mean)[seen]
        assert_close(found.standardised[t, seen], white)
    assert torch.equal(found.standardised.isnan(), z.isnan())


@every_filter
def test_innovations_of_the_true_model_are_white(name):
    model, u = curved_model().requires_grad_(False), torch.randn(12, 1)
    z = model.simulate(12, 60, u, seed())[1]
    found = FILTERS[name](model, 128).innovations(z, u, [12] * 59 + [5], seed(1)).standardised
    assert found[-1, 5:].isnan().all()
    errors = found[:-1]
    assert_unbiased(errors.mean(1), 0.0)
    assert_unbiased(errors.square().mean(1), 1.0)
    assert_unbiased((errors[:, 1:] * errors[:, :-1]).mean(1), 0.0)


def test_innovations_of_counts_and_of_angles():
    counts = pf.StateSpaceModel(
        pf.Gaussian(1.0, 0.25),
        pf.GaussianTransition(1.0, 0.0),
        pf.Observation(lambda x: torch.distributions.Poisson(x.exp())),
    )
    rates = (1 + 0.5 * torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)).exp()
    chances = torch.distributions.Poisson(rates).log_prob(torch.arange(8.0)[:, None]).exp().mean(1)
    found = pf.PFGPF(counts).innovations([[[7.0]]] * 32, generator=seed())
    assert_unbiased(found.pit, chances.sum() - chances[-1] / 2, 1e-3)
    compass = gaussian_model(3.1, 0.01, r=0.03, angles=[0])
    found = pf.EKF(compass).innovations([-3.1], generator=seed())
    assert found.standardised.item() == pytest.approx((2 * math.pi - 6.2) / 0.2)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("noise", ["full", "singular"])
def test_paths_have_the_joint_posteriors_moments(name, noise):
    parts, _, z = linear_run()
    if noise == "singular":
        parts["q"] = torch.diag(torch.tensor([0.0, 0.0, 0.25]))
    model = gaussian_model(**parts | {"f": as_callable(parts["f"])})
    paths = FILTERS[name](model, 64).sample_paths(z, generator=seed(), num_samples=20_000)
    assert paths.shape == (20_000, 6, 3)
    mean, cov = joint_posterior(parts, z)
    offsets = paths.flatten(1) - mean
    assert_unbiased(offsets, 0.0)
    assert_unbiased(offsets[:, :, None] * offsets[:, None], cov)


def test_a_short_sequences_path_ends_with_it():
    parts, model, z = linear_run()
    paths = pf.EKF(model).sample_paths(z.expand(2, -1, -1), None, [6, 3], seed(), num_samples=5000)
    assert torch.equal(paths[:, 1, 2:], paths[:, 1, 2:3].expand(-1, 4, -1))
    mean, cov = joint_posterior(parts, z[:3])
    offsets = paths[:, 1, :3].flatten(1) - mean
    assert_unbiased(offsets[:, :, None] * offsets[:, None], cov)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_paths_surround_the_smoothed_means_and_have_gradients(name):
    model, u = curved_model(), torch.randn(4, 1)
    z, filt = model.simulate(4, 2, u, seed())[1].detach(), FILTERS[name](model, 64)
    paths = filt.sample_paths(z, u, generator=seed(), num_samples=2000)
    smoothed = filt.smooth(z, u, generator=seed())
    assert_unbiased(paths - smoothed.mean, 0.0)
    assert_unbiased((paths - smoothed.mean).square(), smoothed.std.square())
    paths.square().mean().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


@pytest.mark.parametrize("name", EXACT)
def test_going_on_from_a_state(name):
    parts, model, z = linear_run()
    filt = FILTERS[name](model, 64)
    state, (means, covs) = filt(z[:2]).state, kalman(z, **parts)[1]
    smoothed = filt.smooth(z[2:], state=state)
    assert_close((smoothed.mean, smoothed.cov), (means[2:], covs[2:]))
    assert_unbiased(
        filt.sample_paths(z[2:], None, None, seed(), num_samples=999, state=state), means[2:]
    )
    whole = filt.innovations(z).standardised
    assert_close(filt.innovations(z[2:], state=state).standardised, whole[2:], equal_nan=True)


def test_the_plot_shows_the_autocorrelation():
    errors = torch.tensor([1.0, -1.0] * 20).unsqueeze(-1)
    errors[7] = torch.nan
    figure = pf.plots.innovations(pf.Innovations(None, None, errors, errors))
    heights = [segment[1, 1] for segment in figure.axes[1].collections[1].get_segments()]
    np.testing.assert_allclose(heights[:4], [-1, 1, -1, 1])
