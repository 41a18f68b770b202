"""The filters under test, small models, and independent references."""

import os

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchpfgpf as pf

FILTERS = {
    "ekf": lambda model, n, **options: pf.EKF(model, **options),
    "ukf": lambda model, n, **options: pf.UKF(model, **options),
    "pfgpf": pf.PFGPF,
    "pfgpf-edh": lambda model, n, **options: pf.PFGPF(model, n, flow=pf.EDH(), **options),
    "published": pf.PFGPF.as_published,
    "gpf": pf.GPF,
    "pfgspf": lambda model, n, **options: pf.PFGSPF(model, n, num_components=2, **options),
    "pfpf": pf.PFPF,
    "pfpf-edh": lambda model, n, **options: pf.PFPF(model, n, flow=pf.EDH(), **options),
    "pfpf-ekf": lambda model, n, **options: pf.PFPF(model, n, kalman="ekf", **options),
    "flow": pf.FlowFilter,
    "flow-edh": lambda model, n, **options: pf.FlowFilter(model, n, flow=pf.EDH(), **options),
    "bootstrap": pf.BootstrapFilter,
}
SMOOTHERS = ["ekf", "ukf", "pfgpf", "pfgpf-edh", "published", "gpf", "flow", "flow-edh"]
every_filter = pytest.mark.parametrize("name", FILTERS)
GPU = os.environ.get("TORCHPFGPF_GPU", "cuda")  # A rehearsal of scripts/gpu names the CPU.
DEVICES = ["cpu", pytest.param(GPU, marks=pytest.mark.gpu, id="gpu")]


def seed(value=0, device="cpu"):
    return torch.Generator(device).manual_seed(value)


def gaussian_model(mean=0.0, cov=1.0, f=1.0, q=0.0, h=1.0, r=1.0, **options):
    return pf.StateSpaceModel(
        pf.Gaussian(mean, cov), pf.GaussianTransition(f, q), pf.GaussianObservation(h, r, **options)
    )


def as_callable(matrix):
    """Hides that a map is linear, so that a filter cannot take its shortcuts."""
    matrix = torch.atleast_2d(torch.as_tensor(matrix, dtype=torch.float64))
    return lambda x, u=None: (x @ matrix.to(x).mT).clamp(max=torch.inf)


def curved_model():
    """Three states, two of them seen by two mildly nonlinear sensors; it has one input."""
    return gaussian_model(
        torch.nn.Parameter(torch.tensor([0.5, -0.3, 0.1])),
        0.3,
        lambda x, u: 0.8 * x + 0.2 * x.roll(1, -1).sin() + 0.1 * u,
        pf.LearnableCovariance(0.2 * torch.eye(3) + 0.02),
        lambda x, u: torch.stack(
            [x[..., 0] + 0.2 * x[..., 2].tanh(), x[..., 2] + 0.1 * x[..., 0] ** 2], -1
        ),
        pf.LearnableCovariance([0.3, 0.4]),
        observed=[2, 0],
    )


def ring(size=12, elementwise=True):
    """It has an input, and parameters in each part."""
    decay, gain = (torch.nn.Parameter(torch.tensor(value)) for value in (0.7, 0.5))
    model = pf.StateSpaceModel(
        pf.Gaussian(torch.nn.Parameter(torch.zeros(size)), 1.0),
        pf.GaussianTransition(
            lambda x, u: decay * x + 0.3 * x.roll(1, -1).sin() + 0.1 * u,
            pf.LearnableCovariance(0.2),
        ),
        pf.Observation(
            lambda x: torch.distributions.Poisson((gain * x + 1).exp()), elementwise=elementwise
        ),
        locations=range(size),
        period=size,
    )
    model.decay, model.gain = decay, gain
    return model


def linear_parts():
    return {
        "mean": torch.tensor([1.0, -0.5, 0.2]),
        "cov": torch.tensor([[1.0, 0.2, 0.0], [0.2, 0.8, 0.1], [0.0, 0.1, 0.5]]),
        "f": torch.tensor([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.1, 0.7]]),
        "q": torch.tensor([[0.3, 0.05, 0.0], [0.05, 0.2, 0.0], [0.0, 0.0, 0.25]]),
        "h": torch.tensor([[1.0, 0.0, 0.5], [0.0, 1.0, -0.3]]),
        "r": torch.tensor([[0.5, 0.1], [0.1, 0.4]]),
    }


def kalman(z, mean, cov, f, q, h, r):
    """The textbook Kalman filter and Rauch-Tung-Striebel smoother, in NumPy."""
    z, mean, cov, f, q, h, r = (np.asarray(v) for v in (z, mean, cov, f, q, h, r))
    filtered, predicted, total = [], [], 0.0
    for row in z:
        mean, cov = f @ mean, f @ cov @ f.T + q
        predicted.append((mean, cov))
        seen = ~np.isnan(row)
        if seen.any():
            s = h[seen] @ cov @ h[seen].T + r[seen][:, seen]
            gain = cov @ h[seen].T @ np.linalg.inv(s)
            total += multivariate_normal.logpdf(row[seen], h[seen] @ mean, s)
            mean, cov = mean + gain @ (row[seen] - h[seen] @ mean), cov - gain @ s @ gain.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (m, p), (m1, p1) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain = p @ f.T @ np.linalg.pinv(p1)
        smoothed.insert(
            0, (m + gain @ (smoothed[0][0] - m1), p + gain @ (smoothed[0][1] - p1) @ gain.T)
        )
    pack = lambda pairs: [torch.tensor(np.array(v)) for v in zip(*pairs, strict=True)]  # noqa: E731
    return pack(filtered), pack(smoothed), total


def quadrature(points, log_joint):
    """The log-integral, mean and covariance of a density on an even grid [n, D]."""
    cell = np.prod([float(column.unique().diff().mean()) for column in points.T])
    weights = log_joint.softmax(0)
    mean = weights @ points
    cov = (weights[:, None] * (points - mean)).T @ (points - mean)
    return log_joint.logsumexp(0) + np.log(cell), mean, cov


def assert_unbiased(runs, expected, slack=1e-9):
    """The mean of independent ``runs`` [R, ...] is within 5 standard errors of ``expected``.

    ``slack`` allows for a bias of the order of 1 / particles.
    """
    error = (runs.mean(0) - torch.as_tensor(expected)).abs()
    bound = 5 * runs.std(0) / len(runs) ** 0.5 + slack
    assert (error <= bound).all(), f"{runs.mean(0)} is not {expected}, to within {bound}"


def positive(value):
    """For a model that raises outside its domain."""
    if (value <= 0).any():
        raise ValueError("a rate must be positive")
    return value
