"""``torch.compile``, with the settings that suit a filter's small steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_OPTIONS: dict[str, Any] = {
    # Draw with the eager kernels, so that a seed gives the same result on both paths.
    "fallback_random": True,
    # An unrolled factorisation is hundreds of small operations that belong in one kernel.
    "max_fusion_size": 512,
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


@cache
def compiled(fn: Callable[..., Any], looped: bool, replays: bool = False) -> Callable[..., Any]:
    from torch._inductor import list_options

    wanted = _OPTIONS if looped else _OPTIONS | _SHORT_ROWS
    wanted = wanted | {"triton.cudagraphs": replays}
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


def compiler_errors() -> tuple[type[Exception], ...]:
    from torch._dynamo.exc import FailOnRecompileLimitHit, TorchDynamoException

    return TorchDynamoException, FailOnRecompileLimitHit
