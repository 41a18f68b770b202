"""A few fixed points, which tell how hard an update is before any particle is drawn."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.host import table
from ..numerics.sampling import FEW_DIMENSIONS, balanced, golden_strides, mirrored, scrambled
from ..numerics.small import squared_norms

# Sixteen lines, or three for two dimensions, so that a line cannot fit h at the points by luck.
_FEWEST_LINES = 16
# The inner points reach 2.2 standard deviations in any direction, and the outer ones 4.3.
WIDE = 2.0
# In one dimension the net then has 23 points to a standard deviation in the middle, and 9 at three
# from it. In more it is widened less, or too few of its points would count.
_NET_POINTS, _NET_WIDENING = 128, 1.2


class SigmaPoints(NamedTuple):
    """Four points on each of L lines through the origin: ``-2 v, -v, v, 2 v``.

    The inner ones stand for N(0, I), with its mean and covariance exactly.
    """

    points: Tensor  # [1, d, 4 L]; all the first points of the lines, then all the second, ...
    inner: Tensor  # [1, d, 2 L]
    design: Tensor  # [1, 1 + d, 4 L]; minus ones, above the points
    shares: Tensor  # [1, 4 L, 1]; equal on the inner points, and zero on the outer
    fit: Tensor  # [1, 4 L, 1 + d]; fits values by the design, on the inner points


def sigma_points(size: int, like: Tensor) -> SigmaPoints:
    return table(_sigma_points, (size,), like)


def _sigma_points(size: int, like: Tensor) -> SigmaPoints:
    count = max(_FEWEST_LINES, size + size // 2)
    half = _spread_evenly(size, count)
    points = torch.cat([-WIDE * half, -half, half, WIDE * half], 2)
    design = torch.cat([-torch.ones_like(points[:, :1]), points], 1)
    weights = torch.zeros_like(points[:, 0])
    weights[:, count:-count] = 0.5 / count
    parts = (
        points,
        points[..., count:-count],
        design,
        weights.unsqueeze(-1),
        (design * weights).mT,
    )
    return SigmaPoints(*[_like(part, like) for part in parts])


def few_points(size: int, like: Tensor) -> Tensor:
    """Rows [4 d, d] with the mean and the covariance of N(0, I)."""
    return table(_few_points, (size,), like)


def _few_points(size: int, like: Tensor) -> Tensor:
    half = _spread_evenly(size, 2 * size)[0].mT
    return _like(torch.cat([half, -half]), like)


def sparse_points(size: int, pairs: int, like: Tensor) -> Tensor:
    """Columns [1, size, 2 pairs] with the mean and the covariance of N(0, I)."""
    return table(_sparse_points, (size, pairs), like)


def _sparse_points(size: int, pairs: int, like: Tensor) -> Tensor:
    return _like(mirrored(_spread_evenly(size, pairs)), like)


class Net(NamedTuple):
    """Points of a Gaussian so wide that they are nearly as dense in the tails of N(0, I)."""

    points: Tensor  # [1, d, n]
    log_ratio: Tensor  # [1, n]; their log-density, less that of N(0, I)


def net(size: int, like: Tensor) -> Net:
    return table(_net, (size,), like)


def _net(size: int, like: Tensor) -> Net:
    width = 1 + _NET_WIDENING / math.sqrt(size)
    half = width * _spread_evenly(size, _NET_POINTS // 2)
    points = torch.cat([half, -half], 2)
    log_ratio = 0.5 * (1 - width**-2) * squared_norms(points) - size * math.log(width)
    return Net(_like(points, like), _like(log_ratio, like))


def _spread_evenly(size: int, count: int) -> Tensor:
    """Balanced normal quantiles [1, size, count], which with their negatives are evenly spread."""
    index = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
    if size <= FEW_DIMENSIONS:
        strides = index.new_tensor([0.5 / count, *golden_strides(size - 1)])
        places = (0.5 + strides.unsqueeze(-1) * index).frac()
    else:
        # A Latin hypercube, scrambled by a formula. The negatives fall between its quantiles.
        places = (index[scrambled(size * count).view(size, count).argsort(-1)] - 0.25) / count
    return balanced(torch.special.ndtri(places).unsqueeze(0))


def _like(value: Tensor, like: Tensor) -> Tensor:
    return value.contiguous().to(like.dtype).to(like.device)
