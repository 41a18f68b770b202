"""The choices about running a step that the mathematics leaves to its caller.

This plain version reads no tensor: every branch is taken, and every loop runs to its end. The
loop's versions skip what is not needed, cut work into pieces and compile. All give one result.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..backend.device_sync import Checks

Carry = tuple[Tensor, ...]
Body = Callable[..., Carry]


class Control(Checks):
    can_assume = False  # Whether `assume` ever says yes.

    def all(self, flags: Tensor) -> bool:
        """Whether ``flags`` are known to be all true, so that work may be skipped."""
        return False

    def assume(self, flags: Tensor) -> bool:
        """Whether the step may go on as if ``flags`` were all true. Eagerly that is `all`. A
        speculative step says yes without looking, and is taken again if that was wrong."""
        return self.all(flags)

    def is_finite(self, value: Tensor) -> bool:
        """Whether the step may go on as if all of ``value`` were finite."""
        return False

    def note_hard(self, flags: Tensor) -> None:
        """Take note that the sequences ``flags`` [B] need more than an ordinary step."""

    def rows(self, flags: Tensor) -> Tensor | None:
        """Where ``flags`` [B] are true, if those sequences are to be run apart."""
        return None

    def chunk(self, count: int, numbers_each: int, like: Tensor, looped: bool = False) -> int:
        """How many of ``count`` items to take at once; ``looped`` if they are for `repeat`."""
        return count

    def repeat(
        self, body: Body, table: Tensor, carry: Carry, *fixed: Any, settles: bool = False
    ) -> Carry:
        """``carry = body(row, carry, *fixed)`` for each row of ``table``.

        Each of ``carry`` is [B, K, ...]. With ``settles``, its last says what has settled, and
        ``body`` changes nothing that matters once all has. ``body`` also takes ``batch_last``,
        which asks for arithmetic that keeps K innermost.
        """
        for row in table.unbind(0):
            carry = body(row, carry, *fixed)
            if settles and self.all(carry[-1]):
                break
        return carry
