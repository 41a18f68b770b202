"""Coordinates that are angles: values that differ by whole turns are the same."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backend.device_sync import table

# Points are gathered onto one turn only if their variance is then below this, in square radians,
# and falls below this share of what it was. A wider cloud has no turn of its own, and a Gaussian on
# the whole line describes it better than one of its wrapped values would.
_GATHERED, _GAIN = 1.5, 0.8


def _mask(size: int, *rest: Any) -> Tensor:
    *positions, like = rest
    chosen = set(positions)
    return torch.tensor([index in chosen for index in range(size)], device=like.device)


class Angles:
    """The coordinates ``positions`` of vectors ``like`` [..., D]."""

    def __init__(self, positions: Sequence[int], like: Tensor) -> None:
        self.mask = table(_mask, (like.shape[-1], *positions), like)

    @staticmethod
    def of(positions: Sequence[int] | None, like: Tensor) -> "Angles | None":
        return Angles(positions, like) if positions else None

    def turns(self, value: Tensor) -> Tensor:
        """The whole turns nearest to ``value``, in radians; zero in the other coordinates."""
        return torch.where(self.mask, math.tau * (value.detach() / math.tau).round(), 0.0)

    def near(self, value: Tensor, reference: Tensor) -> Tensor:
        """``value``, turned to within half a turn of ``reference``."""
        return value - self.turns(value - reference)

    def continued(self, after: Tensor, before: Tensor) -> Tensor:
        """The successors ``after`` [B, K, D] of the points ``before``, without the jumps of a map
        that wraps. The first stays where it is, and the others advance about as far as it does."""
        return self.near(after, before + (after - before)[:, :1])

    def gathered(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``points`` [..., N, D] on one turn, in each angle where they then agree under ``weights``
        [..., N]. Also returns whether any angle's were moved; [...]."""
        with torch.no_grad():
            weights = weights.unsqueeze(-2)
            mean = weights @ points
            centre = torch.atan2(weights @ points.sin(), weights @ points.cos()) + self.turns(mean)
            turns = self.turns(points - centre)
            before, after = (weights @ v.square() for v in (points - mean, points - turns - centre))
            agrees = self.mask & (after < _GATHERED) & (after < _GAIN * before)
        return points - turns * agrees, agrees.any(-1).squeeze(-1)
