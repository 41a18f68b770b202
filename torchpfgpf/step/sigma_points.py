"""Fixed points with the mean and the covariance of N(0, I), at which a likelihood is looked at."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import tuning
from ..backend.device_sync import table, wide_device
from ..numerics.sampling import balanced, golden_strides, mirrored, scrambled


class SigmaPoints(NamedTuple):
    """Four points on each of L rays through the origin. The inner two stand for N(0, I), and the
    outer two show how a function goes on."""

    points: Tensor  # [1, d, 4 L]; all the first points of the rays, then all the second, ...
    design: Tensor  # [1, 1 + d, 4 L]; minus ones, above the points
    shares: Tensor  # [1, 4 L, 1]; equal on the inner points, and zero on the outer
    fit: Tensor  # [1, 4 L, 1 + d]; fits values by the design, on the inner points


def sigma_points(size: int, like: Tensor) -> SigmaPoints:
    return table(_sigma_points, (size,), like)


def _sigma_points(size: int, like: Tensor) -> SigmaPoints:
    count, outer = max(tuning.gaussian.rays, size + size // 2), tuning.gaussian.outer
    half = _spread_evenly(size, count, wide_device(like))
    points = torch.cat([-outer * half, -half, half, outer * half], 2)
    design = torch.cat([-torch.ones_like(points[:, :1]), points], 1)
    weights = torch.zeros_like(points[:, 0])
    weights[:, count:-count] = 0.5 / count
    parts = points, design, weights.unsqueeze(-1), (design * weights).mT
    return SigmaPoints(*[_like(part, like) for part in parts])


def few_points(size: int, like: Tensor) -> Tensor:
    """Columns [1, size, n]. A pair for each dimension gives a curvature, and the rest steady it."""
    return table(_few_points, (size,), like)


def _few_points(size: int, like: Tensor) -> Tensor:
    count = max(size, tuning.policy.few)
    return _like(mirrored(_spread_evenly(size, count, wide_device(like))), like)


def _spread_evenly(size: int, count: int, device: torch.device) -> Tensor:
    """Balanced normal quantiles [1, size, count], which with their negatives are evenly spread."""
    index = torch.arange(count, dtype=torch.float64, device=device) + 0.5
    if size <= tuning.policy.few:
        strides = pad(golden_strides(size - 1, device), (1, 0), value=0.5 / count)
        places = (0.5 + strides.unsqueeze(-1) * index).frac()
    else:
        # A Latin hypercube, scrambled by a formula. The negatives fall between its quantiles.
        order = scrambled(size * count, device).view(size, count).argsort(-1)
        places = (index[order] - 0.25) / count
    return balanced(torch.special.ndtri(places).unsqueeze(0))


def _like(value: Tensor, like: Tensor) -> Tensor:
    return value.contiguous().to(like.dtype).to(like.device)
