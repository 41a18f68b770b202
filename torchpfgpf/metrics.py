"""Errors and calibration of estimates. Each metric keeps the leading axes, such as [B, T].

``angles`` lists the coordinates whose errors wrap, as in ``angles=model.angles``.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .loop.results import Estimate
from .models.values import difference
from .numerics.linalg import psd_factor, whiten

__all__ = ["coverage", "crps", "mse", "nees", "omat"]


def _error(estimate: Tensor, truth: Tensor, angles: Sequence[int] | None = None) -> Tensor:
    if estimate.shape != truth.shape:
        raise ValueError(
            f"the estimate has shape {tuple(estimate.shape)}, but `truth` has {tuple(truth.shape)}"
        )
    return difference(estimate, truth, angles)


def mse(estimate: Tensor, truth: Tensor, *, angles: Sequence[int] | None = None) -> Tensor:
    """The squared error, averaged over the last axis."""
    return _error(estimate, truth, angles).square().mean(-1)


def omat(estimate: Tensor, truth: Tensor, p: float = 1.0) -> Tensor:
    """The optimal mass transfer distance between sets of points [..., targets, coordinates].

    It is the p-mean of the distances, under the pairing that makes it least.
    """
    from scipy.optimize import linear_sum_assignment

    if estimate.ndim < 2 or not _error(estimate, truth).isfinite().all() or not p >= 1:
        raise ValueError(
            "`estimate` and `truth` must be finite, of shape [..., targets, "
            "coordinates], and p >= 1"
        )
    costs = torch.linalg.vector_norm(estimate.unsqueeze(-2) - truth.unsqueeze(-3), dim=-1) ** p
    tables = costs.detach().cpu().reshape(-1, *costs.shape[-2:]).numpy()
    pairing = torch.from_numpy(np.array([linear_sum_assignment(table)[1] for table in tables]))
    paired = costs.gather(-1, pairing.to(costs.device).reshape(*costs.shape[:-1], 1))
    return paired.mean((-1, -2)) ** (1 / p)


def nees(
    mean: Tensor, cov: Tensor, truth: Tensor, *, angles: Sequence[int] | None = None
) -> Tensor:
    """The normalised estimation error squared. A calibrated filter averages D."""
    error = _error(mean, truth, angles)
    if cov is None:
        raise TypeError("this result has no `cov`; use `coverage` with its `std`")
    if cov.shape != (*mean.shape, mean.shape[-1]):
        raise ValueError(f"`cov` has shape {tuple(cov.shape)}, but `mean` has {tuple(mean.shape)}")
    factor = psd_factor(cov)
    if not factor.isfinite().all():
        raise ValueError("`cov` must be positive semi-definite")
    value = whiten(factor, error.unsqueeze(-2).to(factor.dtype)).square().sum((-1, -2))
    # An error where the filter claims certainty is infinitely unlikely.
    return value.masked_fill(((factor == 0).all(-1) & (error != 0)).any(-1), torch.inf)


def coverage(
    mean: Tensor,
    std: Tensor,
    truth: Tensor,
    level: float = 0.95,
    *,
    angles: Sequence[int] | None = None,
) -> Tensor:
    """The share of coordinates whose truth is inside the central Gaussian interval."""
    error = _error(mean, truth, angles)
    _, half = Estimate(torch.zeros_like(mean), std, None).interval(level)
    return (error.abs() <= half).to(mean.dtype).mean(-1)


def crps(samples: Tensor, truth: Tensor) -> Tensor:
    """The continuous ranked probability score of ``samples`` [S, ...], for each value of ``truth``.

    It is E|X - truth| - E|X - X'| / 2, in the units of the truth, and lower is better. The estimate
    is unbiased for any S from 2 on. It is NaN where the truth is missing.
    """
    if samples is None:
        raise TypeError("`samples` is None; pass `num_samples` to the call that made the estimate")
    if samples.shape[1:] != truth.shape or len(samples) < 2:
        raise ValueError(
            f"`samples` must be two or more of the shape of `truth`, {tuple(truth.shape)}, but "
            f"has the shape {tuple(samples.shape)}"
        )
    count, errors = len(samples), (samples - truth.nan_to_num()).movedim(0, -1).sort(-1).values
    ranks = torch.arange(1 - count, count, 2, device=errors.device).to(errors.dtype)
    found = errors.abs().mean(-1) - errors @ ranks / (count * (count - 1))
    return found.masked_fill(truth.isnan(), torch.nan)
