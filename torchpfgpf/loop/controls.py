"""The ways to run a step's branches and loops: branch-free, eager or speculative."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..step.control import Body, Carry, Control
from .chunks import chunk_size, expect_arrays

# A loop of more passes than this takes too long to compile as part of a whole step.
_SHORT_LOOP = 2


class BranchFree(Control):
    """Reads nothing, as tracing and the meta device require."""

    def chunk(self, count: int, numbers_each: int, like: Tensor, looped: bool = False) -> int:
        return chunk_size(count, numbers_each, like.device)


class Eager(BranchFree):
    """Reads flags on the host, and so does only the work that is needed.

    Args:
        splits: whether the model can be called on a part of the batch.
        compiled: calls a function through the compiler. With it, loops run their bodies so.
    """

    def __init__(self, splits: bool, compiled: Callable[..., Any] | None = None) -> None:
        self.splits, self.compiled = splits, compiled
        self.all_true: Tensor | None = None
        self.hard = 0  # The most sequences that needed more than an ordinary step together.
        self.looped = 0  # The most that needed a loop too long for a compiled graph.

    def all(self, flags: Tensor) -> bool:
        if flags is self.all_true:  # The policy may ask about the same flags in turn.
            return True
        if found := bool(flags if flags.numel() == 1 else flags.all()):
            self.all_true = flags
        return found

    def is_finite(self, value: Tensor) -> bool:
        return math.isfinite((value if value.numel() == 1 else value.sum()).item())

    def note_hard(self, flags: Tensor) -> None:
        self.hard = max(self.hard, int(flags.sum()))

    def rows(self, flags: Tensor) -> Tensor | None:
        rows = flags.nonzero()[:, 0] if self.splits else None
        # A compiled loop is for one batch size, and faster even if up to half its work is waste.
        return None if rows is None or (self.compiled and 2 * len(rows) > len(flags)) else rows

    def chunk(self, count: int, numbers_each: int, like: Tensor, looped: bool = False) -> int:
        expect_arrays(count * numbers_each, like.device)
        return chunk_size(count, numbers_each, like.device, looped and self.compiled is not None)

    def repeat(
        self, body: Body, table: Tensor, carry: Carry, *fixed: Any, settles: bool = False
    ) -> Carry:
        if len(table) <= _SHORT_LOOP:
            return super().repeat(body, table, carry, *fixed, settles=settles)
        self.looped = max(self.looped, len(carry[0]))
        if self.compiled is None:
            return super().repeat(body, table, carry, *fixed, settles=settles)
        carry = tuple(map(_with_k_last, carry))
        for row in table.unbind(0):
            carry = self.compiled(_one_pass, body, row, carry, fixed)
            if settles and self.all(carry[-1]):
                break
        return tuple(value.movedim(-1, 1) for value in carry)


class BurnIn(Eager):
    """Takes the usual way whatever happens. A belief that starts far from the data would send every
    step to the costliest proposal, for a result that is not kept."""

    def assume(self, flags: Tensor) -> bool:
        return True


def _one_pass(body: Body, row: Tensor, carry: Carry, fixed: tuple[Any, ...]) -> Carry:
    carry = tuple(value.movedim(-1, 1) for value in carry)
    return tuple(
        map(_with_k_last, body(row, carry, *fixed, batch_last=not torch.is_grad_enabled()))
    )


def _with_k_last(value: Tensor) -> Tensor:
    return value.movedim(1, -1).clone(memory_format=torch.contiguous_format)


class Speculative(BranchFree):
    """For one graph of an ordinary step: it takes the usual way, and notes what that assumed."""

    def __init__(self) -> None:
        self.assumed: list[Tensor] = []

    def assume(self, flags: Tensor) -> bool:
        self.assumed.append(flags)
        return True

    def is_finite(self, value: Tensor) -> bool:
        return True  # If it is not, neither is the step's result.
