"""Moments of weighted points, and the quadrature rules that place them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .linalg import eye, symmetric
from .sampling import balanced_normal


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of ``points`` [..., N, D] under ``weights`` [..., N] of sum one."""
    mean = weights.unsqueeze(-2) @ points
    centred = points - mean
    return mean.squeeze(-2), symmetric((centred * weights.unsqueeze(-1)).mT @ centred)


def mixture_moments(means: Tensor, covs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture of ``means`` [..., K, D] and ``covs`` [..., K, D, D]."""
    mean, between = weighted_moments(means, weights)
    within = (weights.unsqueeze(-2) @ covs.flatten(-2)).reshape(between.shape)
    return mean, between + symmetric(within)


def effective_size(weights: Tensor) -> Tensor:
    return 1 / weights.square().sum(-1)


class Rule(NamedTuple):
    """Points [B, n, D] and positive weights [B, n] with mean zero and covariance I exactly."""

    points: Tensor
    weights: Tensor

    def regress(self, deviations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit ``deviations`` [B, n, M] by ``mean + slope @ point``.

        Returns the mean [B, M], the slope [B, M, D] and the covariance left over [B, M, M].
        """
        weights = self.weights.unsqueeze(-1)
        mean = (weights * deviations).sum(-2, keepdim=True)
        centred = deviations - mean
        slope = centred.mT @ (weights * self.points)
        left = centred - self.points @ slope.mT
        return mean.squeeze(-2), slope, symmetric((weights * left).mT @ left)


def unscented_rule(batch: int, size: int, like: Tensor) -> Rule:
    """Julier and Uhlmann's sigma points, centre first, with kappa = max(3 - D, 0).

    No weight is negative, which keeps every covariance positive semi-definite.
    """
    spread = max(size, 3)
    axes = math.sqrt(spread) * eye(size, like)
    points = torch.cat([like.new_zeros(1, size), axes, -axes])
    weights = torch.cat(
        [like.new_full((1,), 1 - size / spread), like.new_full((2 * size,), 0.5 / spread)]
    )
    return Rule(points.expand(batch, -1, -1), weights.expand(batch, -1))


def random_rule(
    batch: int, size: int, count: int, like: Tensor, generator: Generator | None
) -> Rule:
    """About ``count`` balanced normal draws, and never fewer than ``2 * size``."""
    pairs = max(count // 2, size)
    half = balanced_normal(batch, pairs, size, like, generator)
    return Rule(torch.cat([half, -half], 1), like.new_full((batch, 2 * pairs), 0.5 / pairs))
