"""Compiling for ``fused=True``, and learning from the latest steps what is worth compiling."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from ..backend.compiler import compiled, compiler_errors
from ..backend.cuda_graphs import replayed

# After so many hard steps in a row, more are likely, and their loop is worth compiling.
_HARD_STREAK = 4
# A lean step that fails costs a few that are not lean. So many of those follow it.
_DETOUR = 32


class Fusion:
    """What a filter has learned about running fast: how hard its steps are, and what failed."""

    works = True
    is_ordinary = False  # Whether the next step is likely to be. An eager one has made the tables.
    was_hard = False  # Whether the last step was, for any sequence.
    streak = 0.0  # How far the latest steps go toward a spell of hard ones, from 0 to 1.
    detour = 0  # How many more steps are not to be lean.

    def note(self, hard: float, adapts: bool) -> None:
        """Take note of an eager step, which was ``hard`` for that share of the sequences."""
        is_hard = hard > 0.5
        self.is_ordinary = not is_hard and not (hard and self.was_hard)
        self.was_hard = hard > 0
        self.streak = self.streak + (1 / _HARD_STREAK if adapts else 1) if is_hard else 0.0

    def note_guess(self, is_wrong: bool) -> None:
        """Take note of a speculative step, and whether it took a short way that ``is_wrong``."""
        self.detour = _DETOUR if is_wrong else max(self.detour - 1, 0)

    def speculates(self) -> bool:
        return self.works and self.is_ordinary

    def for_loops(self) -> Callable[..., Any] | None:
        return partial(self.call, looped=True) if self.works and self.streak >= 1 else None

    def call(
        self, fn: Callable[..., Any], *args: Any, looped: bool = False, replays: bool = False
    ) -> Any:
        if not self.works:
            return fn(*args)
        try:
            return replayed(fn, *args) if replays else compiled(fn, looped)(*args)
        except compiler_errors() as error:
            reason = " ".join(str(error).split())[:300]
        result = fn(*args)  # A mistake in the model raises its own, plainer error here.
        self.works = False
        warnings.warn(
            "fused=True needs a compiler (C++ on a CPU, Triton on a GPU) and a model that "
            f"torch.compile can trace; running eagerly instead. The cause: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
        return result
