"""What ``fused=True`` compiles, and when.

An ordinary step, with no long loop through pseudo-time, is one graph. That graph also says
whether the step was ordinary; if not, or if anything went wrong, the step is taken again eagerly,
for as few sequences as need it. While steps do loop, the body of the loop is compiled instead.
None of this changes a result. On an accelerator, an eager step speculates in the same way, so that
it waits for the device only once.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Generator, Tensor

from ..numerics.ambient import as_global
from ..problem.step import Update

_OPTIONS: dict[str, Any] = {
    # Draw with the eager kernels, so that a seed gives the same result on both paths.
    "fallback_random": True,
    # An unrolled factorisation is hundreds of small operations that belong in one kernel.
    "max_fusion_size": 512,
    # A header is worth precompiling only for many kernels, and a small step is one.
    "cpp_cache_precompile_headers": False,
    "aot_inductor.enable_line_tables": False,  # Nobody debugs the C++.
    # The guards have checked the sizes already, and nothing here has a pattern to replace.
    "size_asserts": False,
    "pattern_matcher": False,
    # Any compiler that can build torch's headers knows the processor's basic vector instructions.
    # Trying them out is a third of a first call. The newer extensions are still tried.
    "cpp.vec_isa_ok": True,
    "cpp.enable_floating_point_contract_flag": "fast",
}
# Outside a loop the rows are short. Stacked into memory, or in masked vectors, they are slow.
_SHORT_ROWS = {"force_pointwise_cat": True, "cpp.enable_loop_tail_vec": False}
# All filters share the compiled functions, and each needs graphs of its own.
_MOST_GRAPHS = 256
# After so many hard steps in a row, more are likely, and their loop is worth compiling.
_HARD_SPELL = 4


@cache
def _compiled(fn: Callable[..., Any], looped: bool) -> Callable[..., Any]:
    from torch._inductor import list_options

    wanted = _OPTIONS if looped else _OPTIONS | _SHORT_ROWS
    options = {name: value for name, value in wanted.items() if name in list_options()}
    options["guard_filter_fn"] = _worth_guarding
    return torch.compile(fn, fullgraph=True, dynamic=False, options=options)


def _worth_guarding(guards: Sequence[Any]) -> list[bool]:
    """This package's functions and constants never change, and checking that they have not
    would be a fifth of a small step. All that belongs to the model stays guarded."""
    return ["G['__import_torchpfgpf_dot_" not in guard.name for guard in guards]


@contextmanager
def compiling() -> Iterator[None]:
    """The compiler's settings, for the length of a call."""
    import torch._dynamo

    with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
        yield


class Fusion:
    """What a filter has learned about running fast: how hard its steps are, and what failed."""

    works = True
    is_ordinary = False  # Whether the next step is likely to be. An eager one has made the tables.
    was_hard = False  # Whether the last step was, for any sequence.
    spell = 0.0  # How far the latest steps go toward a spell of hard ones, from 0 to 1.

    def note(self, hard: float, adapts: bool) -> None:
        """Take note of an eager step, which was ``hard`` for that share of the sequences."""
        is_hard = hard > 0.5
        self.is_ordinary = not is_hard and not (hard and self.was_hard)
        self.was_hard = hard > 0
        self.spell = self.spell + (1 / _HARD_SPELL if adapts else 1) if is_hard else 0.0

    def hopes(self) -> bool:
        return self.works and self.is_ordinary

    def for_loops(self) -> Callable[..., Any] | None:
        return partial(self.call, looped=True) if self.works and self.spell >= 1 else None

    def attempt(
        self, generator: Generator | None, step: Callable[[], tuple[Update, Tensor, Tensor]]
    ) -> tuple[Update, Tensor | None]:
        """The update that the ``step`` gives. Unless it holds, also the sequences [B] for which it
        does; the ``generator`` is then as it was."""
        before = None if generator is None else generator.get_state()
        with as_global(generator):
            update, holds, for_each = step()
        if not holds:
            if generator is not None and before is not None:
                generator.set_state(before)
            return update, for_each
        self.was_hard = False
        return update, None

    def call(self, fn: Callable[..., Any], *args: Any, looped: bool = False) -> Any:
        if not self.works:
            return fn(*args)
        try:
            return _compiled(fn, looped)(*args)
        except _compiler_errors() as error:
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


def _compiler_errors() -> tuple[type[Exception], ...]:
    from torch._dynamo.exc import FailOnRecompileLimitHit, TorchDynamoException

    return TorchDynamoException, FailOnRecompileLimitHit
