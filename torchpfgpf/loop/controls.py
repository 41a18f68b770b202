"""The ways to run a step's branches and loops: branch-free, eager or speculative."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.device_sync import table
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

    can_assume = True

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

    def at_most(self, value: Tensor, limit: float) -> bool:
        return value.max().item() <= limit

    def is_finite(self, value: Tensor) -> bool:
        return math.isfinite((value if value.numel() == 1 else value.sum()).item())

    skips_finite = is_finite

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
        self, body: Body, rows: Tensor, carry: Carry, *fixed: Any, settles: bool = False
    ) -> Carry:
        if len(rows) <= _SHORT_LOOP:
            return super().repeat(body, rows, carry, *fixed, settles=settles)
        self.looped = max(self.looped, len(carry[0]))
        if self.compiled is None:
            return super().repeat(body, rows, carry, *fixed, settles=settles)
        carry = tuple(map(_with_k_last, carry))
        for row in rows.unbind(0):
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


class Verdict(NamedTuple):
    """What became of a speculative step's assumptions."""

    holds: Tensor  # Whether all do.
    each: Tensor  # [B, n]; whether each one does, for each sequence
    sound: int  # The first so many say that the numbers are finite,
    lean: int  # and with the next they say that the short ways were right.

    def failures(self) -> tuple[bool, bool, int]:
        """Whether all is sound, whether the short ways served, and how many sequences failed."""
        parts = [self.each[:, :end].all(1) for end in (self.sound, self.lean, None)]
        unsound, wrong, count = (~torch.stack(parts)).sum(1).tolist()
        return not unsound, not wrong, count


class Speculative(BranchFree):
    """For one graph of an ordinary step: it takes the usual way, and notes what that assumed.

    Only one that ``is_lean`` also assumes that it may take the short ways of `skips`.
    """

    can_assume = True

    def __init__(self, is_lean: bool) -> None:
        self.is_lean = is_lean
        self.flags: list[Tensor] = []
        self.codes: list[Tensor] = []  # Of factorisations, which must be zero.
        self.skipped: list[tuple[Tensor, float]] = []
        self.limited: list[tuple[Tensor, float]] = []

    def assume(self, flags: Tensor) -> bool:
        self.flags.append(flags)
        return True

    def at_most(self, value: Tensor, limit: float) -> bool:
        self.limited.append((value, limit))
        return True

    def skips(self, value: Tensor, limit: float) -> bool:
        if self.is_lean and value.is_floating_point():
            self.skipped.append((value, limit))
        elif self.is_lean:
            self.codes.append(value)
        return self.is_lean

    def skips_finite(self, value: Tensor) -> bool:
        return self.skips(value, torch.finfo(value.dtype).max)

    def is_finite(self, value: Tensor) -> bool:
        return True  # If it is not, neither is the step's result.

    def verdict(self, results: list[Tensor]) -> Verdict:
        """All at once, in a few operators. The ``results`` [B, ...] must be finite."""
        batch, largest = len(results[0]), torch.finfo(results[0].dtype).max

        def rows(value: Tensor) -> Tensor:
            """A bank's members have a row each, and what all sequences share has one for all."""
            is_shared = len(value) % batch > 0
            return value.reshape(1, -1).expand(batch, -1) if is_shared else value.reshape(batch, -1)

        given = [(value, largest) for value in results] + self.skipped + self.limited
        values = [rows(value.detach()) for value, _ in given]
        codes = [torch.cat(list(map(rows, self.codes)), 1) == 0] if self.codes else []
        if torch.compiler.is_compiling():  # One column each, since it fuses no long `cat`.
            pairs = zip(values, given, strict=True)
            within = [((v <= limit) & (v >= -largest)).all(1, True) for v, (_, limit) in pairs]
            widths = [1] * len(values)
        else:
            widths = [value.shape[1] for value in values]
            runs = tuple(zip(widths, (limit for _, limit in given), strict=True))
            whole = torch.cat(values, 1).nan_to_num_(math.inf, math.inf, math.inf)
            within = [whole <= table(_limits, (runs,), whole)]
        each = torch.cat(codes + within + list(map(rows, self.flags)), 1)
        sound = sum([v.shape[1] for v in codes] + widths[: len(results)])
        lean = sound + sum(widths[len(results) : len(results) + len(self.skipped)])
        return Verdict(each.all(), each, sound, lean)


def _limits(runs: tuple[tuple[int, float], ...], like: Tensor) -> Tensor:
    return torch.cat([like.new_full((width,), limit) for width, limit in runs])
