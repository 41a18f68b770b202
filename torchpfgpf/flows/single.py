"""The proposal of one flow: the predictive's image under one affine map.

As in the mixture, a few particles stay at the predictive, which bounds the weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..numerics.frame import Frame, Grip
from ..numerics.host import table
from ..numerics.linalg import eye
from ..numerics.small import product, scaled_product, summed, transposed
from ..problem.draws import Draws, can_balance

# One particle in sixteen stays at the predictive.
DEFENSIVE_SHARE = 1 / 16
# Beyond this, softplus is its argument to the last bit of a float64.
_STRAIGHT = 40


def guided_count(particles: int) -> int:
    """How many particles the flows may move."""
    return particles - math.ceil(DEFENSIVE_SHARE * particles)


class AffineMap(NamedTuple):
    """``xi = mean + root @ eta``, in the coordinates of the predictive's frame."""

    mean: Tensor  # [B, d, 1]
    root: Tensor  # [B, d, d]
    inverse: Tensor  # [B, d, d]
    log_shrink: Tensor  # [B, 1]; minus the log-determinant

    @staticmethod
    def identity(frame: Frame) -> "AffineMap":
        zero = frame.mean.new_zeros(len(frame.mean), frame.size(), 1)
        unit = eye(frame.size(), zero).expand(len(zero), -1, -1)
        return AffineMap(zero, unit, unit, zero[:, 0])

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [B, d] and the covariance of the image of N(0, I)."""
        return self.mean[..., 0], self.root @ self.root.mT

    def grip(self) -> Grip:
        """That of the Gaussian likelihood whose posterior is the image."""
        identity = eye(self.root.shape[1], self.root)
        return Grip(scaled_product(self.root, self.root.mT, -1, identity), self.mean)

    def back(self, xi: Tensor) -> Tensor:
        return product(self.inverse, xi - self.mean)

    def log_gain(self, xi: Tensor, eta: Tensor) -> Tensor:
        """The log-density [B, N] of the image of N(0, I), less that of N(0, I), at ``xi``."""
        squares = summed(torch.addcmul(xi * xi, eta, eta, value=-1))
        return torch.add(self.log_shrink, squares, alpha=0.5)


def log_cover(log_gain: Tensor, share: float) -> Tensor:
    """The log-density of the proposal less that of the predictive, which has ``share`` in it."""
    odds = log_gain + math.log(1 / share - 1)
    if torch.compiler.is_compiling():  # The log1p in softplus would be a sixth of a step.
        return odds.maximum((1 + odds.clamp(max=_STRAIGHT).exp()).log()) + math.log(share)
    return softplus(odds, threshold=_STRAIGHT) + math.log(share)


class Unmoved(NamedTuple):
    """The proposal of no flow, which is the predictive."""

    points: Tensor  # [B, N, d]

    def at(self, points: Tensor) -> "Unmoved":
        return Unmoved(points)

    def log_cover(self) -> Tensor:
        return self.points.new_zeros(self.points.shape[:2])

    def moments(self) -> tuple[Tensor, Tensor]:
        batch, _, size = self.points.shape
        return self.points.new_zeros(batch, size), eye(size, self.points).expand(batch, -1, -1)


class SingleFlow(NamedTuple):
    flow: AffineMap
    share: float  # Of the particles, those that stayed.
    points: Tensor  # [B, N, d]
    xi: Tensor  # [B, d, N]; the same as columns, which is how they are stored
    eta: Tensor  # [B, d, N]; where the flow would have had to take them from

    @staticmethod
    def draw(flow: AffineMap, draws: Draws, count: int) -> "SingleFlow":
        """Move ``count`` particles, except for the last few pairs.

        Few particles cannot spare those. They are all moved, and have the flow's own moments, so
        that even weights give those back exactly.
        """
        size = flow.root.shape[1]
        if not can_balance(count // 2, size):
            xi = product(flow.root, eta := draws.even(size, count), flow.mean)
            return SingleFlow(flow, 0.0, xi.mT, xi, eta)
        normals = draws.particles(size, count)
        moved = guided_count(count) // 2 * 2
        is_moved = table(_moved, (moved, count), normals)
        xi = torch.where(is_moved, product(flow.root, normals, flow.mean), normals)
        return SingleFlow(flow, 1 - moved / count, xi.mT, xi, flow.back(xi))

    def at(self, points: Tensor) -> "SingleFlow":
        """The same proposal, with other ``points`` [B, N, d]."""
        xi = transposed(points)
        return SingleFlow(self.flow, self.share, xi.mT, xi, self.flow.back(xi))

    def log_cover(self) -> Tensor:
        """The proposal's log-density [B, N] at its points, less the predictive's."""
        gain = self.flow.log_gain(self.xi, self.eta)
        return log_cover(gain, self.share) if self.share else gain

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [B, d] and the covariance of the particles that the flow moved."""
        return self.flow.moments()


def _moved(moved: int, count: int, like: Tensor) -> Tensor:
    pair = torch.arange(count, device=like.device) % ((count + 1) // 2)
    return pair < moved // 2


def blended_moments(eta: Tensor, weights: Tensor, ess: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [B, d, 1] and covariance of the points ``eta`` [B, d, N] under ``weights`` [B, N].

    Weighted moments are noise unless ``ess`` well exceeds d. So they are blended with the flow's
    own, which are 0 and I and count as d particles.
    """
    size = eta.shape[1]
    own = torch.add(eye(1, ess), ess.view(-1, 1, 1), alpha=1 / size).reciprocal()
    # Moments about zero lose nothing here, as the mean is not far from it.
    weighted = eta * weights.unsqueeze(1)
    mean, second = weighted.sum(-1, keepdim=True), product(weighted, eta.mT)
    mean = torch.addcmul(mean, mean, own, value=-1)
    return mean, torch.addcmul(second.lerp(eye(size, eta), own), mean, mean.mT, value=-1)
