"""All the random numbers of a Gaussian particle filter's step, drawn as one block.

A step takes equally many whichever way it goes. So what a sequence gets depends neither on how
hard its neighbours are, nor on how the step is run.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .. import tuning
from ..backend.device_sync import table, wide_device
from ..numerics.sampling import balanced, evenly_spread, mirrored, normal_sets, scrambled
from ..numerics.small import stored
from .parts import Dynamics, Sensors


def can_balance(pairs: int, size: int) -> bool:
    """Whether particles from so many balanced draws still have the density that weighs them."""
    return pairs >= tuning.gaussian.pairs_per_dimension * size


class Sets(NamedTuple):
    """The `Draws` before they are paired."""

    raw: Tensor
    extra: Tensor


class Draws(NamedTuple):
    """Standard normal columns."""

    raw: Tensor  # [B, rows, pairs]
    paired: Tensor  # [B, rows, 2 * pairs]; those and their negatives, balanced where that is used
    extra: Tensor  # [B, rows, anchors / 2 + 1], for placing the anchors and choosing among them

    def particles(self, size: int, count: int) -> Tensor:
        """``count`` draws [B, size, count], in pairs of opposite sign."""
        _, rows, total = self.paired.shape
        if total - count > 1 or not can_balance(total // 2, size):
            return mirrored(self.raw[:, :size], count)
        return self.paired if (rows, total) == (size, count) else self.paired[:, :size, :count]

    def even(self, size: int, count: int) -> Tensor:
        """Likewise, but always balanced, and so at least two for each dimension."""
        pairs = max((count + 1) // 2, size)
        if 2 * pairs == self.paired.shape[2]:
            return self.paired[:, :size]
        return mirrored(balanced(self.raw[:, :size, :pairs]))

    def turned(self) -> "Draws":
        """The same numbers in other places, which is as good as new ones for a second try."""
        raw, extra = (_shuffled(v.roll(1, 1)) for v in (self.raw, self.extra))
        return Draws(raw, self.paired, extra)

    def finer(self, pairs: int) -> "Draws":
        """At least so many ``pairs``, evenly spread from the first one on."""
        raw = evenly_spread(torch.special.ndtr(self.raw[..., :1]), max(pairs, self.raw.shape[-1]))
        return Draws(raw, mirrored(raw), self.extra)

    def for_two(self) -> Tensor:
        """`paired` with twice the rows. The new ones are the old, shuffled and balanced again."""
        _, rows, pairs = self.raw.shape
        half = torch.cat([self.paired[..., :pairs], _shuffled(self.paired[..., :pairs])], 1)
        return mirrored(balanced(half) if pairs >= 2 * rows else half)


def _shuffled(draws: Tensor) -> Tensor:
    return draws.index_select(-1, table(_shuffle, (draws.shape[-1],), draws))


def _shuffle(count: int, like: Tensor) -> Tensor:
    return scrambled(count, wide_device(like)).argsort().to(like.device)


class DrawPlan(NamedTuple):
    """How a step's block is laid out. The prediction and the update share its draws."""

    members: int  # The Gaussians of a sequence, each of which gets a block.
    rows: int
    pairs: int
    extra: int
    balances: bool

    @staticmethod
    def of(
        dynamics: Dynamics,
        sensors: Sensors,
        particles: int,
        anchors: int = 1,
        members: int = 1,
        adapts: bool = False,
    ) -> "DrawPlan":
        predicted = dynamics.size if dynamics.matrix is None else 0
        observed = sensors.num_observed
        pairs = max((particles + 1) // 2, predicted, observed if adapts else 0)
        extra = anchors // 2 + 1 if anchors > 1 else 0
        balances = predicted > 0 or adapts or can_balance(pairs, observed)
        return DrawPlan(members, max(predicted, observed), pairs, extra, balances)

    @property
    def numbers(self) -> int:
        """For each sequence."""
        return self.members * self.rows * (self.pairs + self.extra)

    def sets(self, steps: int, like: Tensor, generator: Generator | None) -> Sets:
        """The numbers of so many steps for the batch ``like``, just as if each drew its own."""
        shape = len(like) * self.members, self.rows
        return Sets(*normal_sets(steps, shape, (self.pairs, self.extra), like, generator))

    def paired(self, sets: Sets) -> Draws:
        half = stored(balanced(sets.raw)) if self.balances else sets.raw
        return Draws(sets.raw, stored(mirrored(half)), sets.extra)
