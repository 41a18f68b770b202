"""A flow that is one affine map, as that of any Gaussian likelihood is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import eye, jitter, psd_factor, select
from ..numerics.small import log_pivots, product, solve_lower, summed
from ..numerics.whitening import Centring, WhitenedGaussian
from ..step.control import Control
from .closed_form import precision_factor


def widening(size: int) -> float:
    """By how much to stretch a Gaussian that may be too narrow for the posterior's tails."""
    return math.sqrt(1 + tuning.gaussian.widening / size)


class AffineMap(NamedTuple):
    """``xi = mean + root @ eta``, in the predictive's whitened coordinates."""

    mean: Tensor  # [B, d, 1]
    root: Tensor  # [B, d, d]
    inverse: Tensor  # [B, d, d]
    log_shrink: Tensor  # [B, 1]; minus the log-determinant

    @staticmethod
    def identity(predictive: WhitenedGaussian) -> "AffineMap":
        zero = predictive.mean.new_zeros(len(predictive.mean), predictive.size(), 1)
        unit = eye(predictive.size(), zero).expand(len(zero), -1, -1)
        return AffineMap(zero, unit, unit, zero[:, 0])

    @staticmethod
    def to(mean: Tensor, cov: Tensor) -> "AffineMap":
        """The map to N(mean, cov). In these units a variance of zero can only be rounding."""
        identity = eye(cov.shape[-1], cov)
        root = psd_factor(torch.add(cov, identity, alpha=jitter(cov.dtype, 2) ** 2))
        inverse = solve_lower(root, identity.expand_as(root))
        return AffineMap(mean, root, inverse, log_pivots(inverse))

    @staticmethod
    def by_factors(directions: Tensor, precision: Tensor, pull: Tensor) -> "AffineMap":
        """The exact flow by ``exp(pull y - precision y^2 / 2)`` for each entry of
        ``y = directions @ xi``; [B, M, d] and twice [B, M, 1]."""
        factor = precision_factor(product(directions.mT, precision * directions))
        lower = solve_lower(factor, eye(factor.shape[-1], factor).expand_as(factor))
        mean = product(lower.mT, product(lower, product(directions.mT, pull)))
        return AffineMap(mean, lower.mT, factor.mT, log_pivots(factor))

    def where(self, holds: Tensor, control: Control, predictive: WhitenedGaussian) -> "AffineMap":
        """This map where it ``holds`` [B], and the identity elsewhere."""
        if control.all(holds):
            return self
        pairs = zip(self, AffineMap.identity(predictive), strict=True)
        return AffineMap(*[select(holds, own, other) for own, other in pairs])

    def widened(self) -> "AffineMap":
        scale = widening(size := self.root.shape[1])
        log_shrink = self.log_shrink - size * math.log(scale)
        return AffineMap(self.mean, scale * self.root, self.inverse / scale, log_shrink)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [B, d] and the covariance of the image of N(0, I)."""
        return self.mean[..., 0], self.root @ self.root.mT

    def centring(self) -> Centring:
        """That of the Gaussian likelihood whose posterior is the image."""
        return Centring(product(self.root, self.root.mT), self.mean)

    def back(self, xi: Tensor) -> Tensor:
        return product(self.inverse, xi - self.mean)

    def log_ratio(self, xi: Tensor, eta: Tensor) -> Tensor:
        """The log-density [B, N] of the image of N(0, I), less that of N(0, I), at ``xi``."""
        squares = summed(torch.addcmul(xi * xi, eta, eta, value=-1))
        return torch.add(self.log_shrink, squares, alpha=0.5)
