"""Moments of weighted points, and the quadrature rules that place them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.device_sync import constant
from .linalg import eye, psd_factor, running_total, symmetric, whiten
from .small import placed, product, scaled_product, transposed


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of ``points`` [..., N, D] under ``weights`` [..., N] of sum one."""
    multiply = product if points.ndim == 3 else torch.matmul
    columns, weights = transposed(points), weights.unsqueeze(-2)
    mean = multiply(columns, weights.mT)
    if mean.requires_grad:
        # Rounding would give a constant coordinate a width, and a gradient its inverse.
        first = columns.detach()[..., :1]
        is_constant = (columns == first).all(-1, keepdim=True)
        mean = torch.where(is_constant, first + (mean - mean.detach()), mean)
    columns = columns - mean
    return mean.squeeze(-1), symmetric(multiply(columns * weights, columns.mT))


def mixture_moments(means: Tensor, covs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture of ``means`` [..., K, D] and ``covs`` [..., K, D, D]."""
    mean, between = weighted_moments(means, weights)
    within = (weights.unsqueeze(-2) @ covs.flatten(-2)).reshape(between.shape)
    return mean, between + symmetric(within)


def weighted_quantiles(points: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """[R, D, Q], of ``points`` [R, K, D] under ``weights`` [R, K]. Each is one of the points."""
    values, order = points.mT.contiguous().sort(-1)
    totals = running_total(weights.unsqueeze(1).expand_as(values).gather(-1, order))
    index = torch.searchsorted(totals, levels * totals[..., -1:])
    return values.gather(-1, index.clamp(max=values.shape[-1] - 1))


def normalised(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [B, N] of sum one, and the logarithm [B] of the sum that they had."""
    if not torch.compiler.is_compiling():
        weights = log_weights.softmax(-1)
        if log_weights.requires_grad:
            return weights, log_weights.logsumexp(-1)
        return weights, log_weights.amax(-1) - weights.amax(-1).log_()
    top = log_weights.detach().amax(-1, keepdim=True)
    weights = (log_weights - top).exp()
    total = weights.sum(-1, keepdim=True)
    return weights * total.reciprocal(), (total.log() + top).squeeze(-1)


def or_least(log_weights: Tensor) -> Tensor:
    """What is not finite gets no weight in a softmax, or an even share if nothing else is."""
    return log_weights.nan_to_num(-1e30, -1e30, -1e30)


def effective_size(weights: Tensor) -> Tensor:
    return (weights * weights).sum(-1).reciprocal()


class Rule(NamedTuple):
    """Points and positive weights whose mean is zero and whose covariance is exactly I."""

    points: Tensor  # [B, D, n], as columns; B may be 1
    weights: Tensor | None  # [B, n]; None where they are equal

    def place(self, mean: Tensor, root: Tensor) -> Tensor:
        """The points [B, n, D] for a Gaussian with ``mean`` [B, D] and covariance root root'."""
        return placed(mean, root, self.points)

    def centre(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [B, M, 1] of ``values`` [B, M, n], and their deviations from it."""
        if self.weights is None:
            mean = values.mean(-1, keepdim=True)
        else:
            mean = (values * self.weights.unsqueeze(1)).sum(-1, keepdim=True)
        return mean, values - mean

    def expect(self, a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
        """The mean [B, i, j] of the outer products of the columns of ``a`` and ``b``."""
        if self.weights is None:
            return scaled_product(a, b.mT, 1 / a.shape[-1], plus)
        return product(a * self.weights.unsqueeze(1), b.mT, plus)

    def among(self, alive: Tensor) -> "Rule":
        """The rule of the equally weighted points that are ``alive`` [B, n], standardised again."""
        rule = Rule(self.points, alive.to(self.points.dtype) / alive.sum(-1, keepdim=True))
        centred = rule.centre(self.points)[1]
        points = whiten(psd_factor(rule.expect(centred, centred)), centred.mT).mT
        return Rule(points, rule.weights)

    def regress(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        """Fit ``centred`` [B, M, n] by ``slope @ point``.

        Returns the slope [B, M, D] and the covariance left over [B, M, M].
        """
        slope = self.expect(centred, self.points)
        left = scaled_product(slope, self.points, -1, centred)
        return slope, self.expect(left, left)


def unscented_rule(size: int, like: Tensor) -> Rule:
    """Julier and Uhlmann's sigma points, centre first, with kappa = max(3 - D, 0).

    No weight is negative, which keeps every covariance positive semi-definite.
    """
    return constant(_sigma_points, size, like)


def _sigma_points(size: int, like: Tensor) -> Rule:
    spread = max(size, 3)
    axes = math.sqrt(spread) * eye(size, like)
    points = torch.cat([like.new_zeros(size, 1), axes, -axes], 1)
    weights = torch.cat(
        [like.new_full((1,), 1 - size / spread), like.new_full((2 * size,), 0.5 / spread)]
    )
    return Rule(points.unsqueeze(0), weights.unsqueeze(0))
