"""The proposal of one flow: the predictive's image under one affine map.

As in the mixture, a few particles stay at the predictive, which bounds the weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..flows.affine import AffineMap
from ..numerics.host import table
from ..numerics.linalg import eye
from ..numerics.small import product, transposed
from ..problem.draws import Draws, can_balance

# One particle in sixteen stays at the predictive.
DEFENSIVE_SHARE = 1 / 16
# Beyond this, softplus is its argument to the last bit of a float64.
_STRAIGHT = 40


def guided_count(particles: int) -> int:
    """How many particles the flows may move."""
    return particles - math.ceil(DEFENSIVE_SHARE * particles)


def log_ratio(log_gain: Tensor, share: float) -> Tensor:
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

    def log_ratio(self) -> Tensor:
        return self.points.new_zeros(self.points.shape[:2])

    def moments(self) -> tuple[Tensor, Tensor]:
        batch, _, size = self.points.shape
        return self.points.new_zeros(batch, size), eye(size, self.points).expand(batch, -1, -1)


class GaussianCloud(NamedTuple):
    flow: AffineMap
    share: float  # Of the particles, those that stayed.
    points: Tensor  # [B, N, d]
    xi: Tensor  # [B, d, N]; the same as columns, which is how they are stored
    eta: Tensor  # [B, d, N]; where the flow would have had to take them from

    @staticmethod
    def draw(flow: AffineMap, draws: Draws, count: int) -> "GaussianCloud":
        """Move ``count`` particles, except for the last few pairs.

        Few particles cannot spare those. They are all moved, and have the flow's own moments, so
        that even weights give those back exactly.
        """
        size = flow.root.shape[1]
        if not can_balance(count // 2, size):
            xi = product(flow.root, eta := draws.even(size, count), flow.mean)
            return GaussianCloud(flow, 0.0, xi.mT, xi, eta)
        normals = draws.particles(size, count)
        moved = guided_count(count) // 2 * 2
        is_moved = table(_moved, (moved, count), normals)
        xi = torch.where(is_moved, product(flow.root, normals, flow.mean), normals)
        return GaussianCloud(flow, 1 - moved / count, xi.mT, xi, flow.back(xi))

    def at(self, points: Tensor) -> "GaussianCloud":
        """The same proposal, with other ``points`` [B, N, d]."""
        xi = transposed(points)
        return GaussianCloud(self.flow, self.share, xi.mT, xi, self.flow.back(xi))

    def log_ratio(self) -> Tensor:
        """The proposal's log-density [B, N] at its points, less the predictive's."""
        gain = self.flow.log_gain(self.xi, self.eta)
        return log_ratio(gain, self.share) if self.share else gain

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
