"""What every proposal gives: particles, and the density that they were drawn from.

Both are in the coordinates of the predictive's frame, where the predictive is N(0, I).
"""

import math
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..backend.device_sync import table
from ..numerics.linalg import eye


class Cloud(Protocol):
    @property
    def points(self) -> Tensor:
        """[B, N, d]."""

    def at(self, points: Tensor) -> Self:
        """The same proposal, with other ``points``."""

    def log_ratio(self) -> Tensor:
        """The proposal's log-density [B, N] at its points, less the predictive's."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [B, d] and the covariance of the particles that were moved."""


class Unmoved(NamedTuple):
    """The proposal of no flow, which is the predictive."""

    points: Tensor

    def at(self, points: Tensor) -> "Unmoved":
        return Unmoved(points)

    def log_ratio(self) -> Tensor:
        return self.points.new_zeros(self.points.shape[:2])

    def moments(self) -> tuple[Tensor, Tensor]:
        batch, _, size = self.points.shape
        return self.points.new_zeros(batch, size), eye(size, self.points).expand(batch, -1, -1)


def defensive(normals: Tensor, share: float) -> tuple[Tensor, float]:
    """Which of the paired ``normals`` [..., N] to move, so that about a ``share`` stay where they
    are and bound the weights (Hesterberg, 1995); and the share that does."""
    count = normals.shape[-1]
    moved = max((count - math.ceil(share * count)) // 2, 1) * 2
    return table(_moved, (moved, count), normals), 1 - moved / count


def _moved(moved: int, count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device) % ((count + 1) // 2) < moved // 2


def defended(log_ratio: Tensor, share: float) -> Tensor:
    """The ``log_ratio`` of a proposal, once a ``share`` of the predictive is mixed into it."""
    if not share:
        return log_ratio
    odds = log_ratio + math.log(1 / share - 1)
    straight = -math.log(torch.finfo(odds.dtype).eps)  # From here on softplus is its argument.
    if torch.compiler.is_compiling():  # The log1p in softplus would be a sixth of a step.
        return odds.maximum((1 + odds.clamp(max=straight).exp()).log()) + math.log(share)
    return softplus(odds, threshold=straight) + math.log(share)
