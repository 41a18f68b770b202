"""Running a whole step as one compiled graph."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Generator

from ..numerics.loops import compiled_loops
from ..numerics.sampling import as_global

Result = TypeVar("Result")

_OPTIONS: dict[str, Any] = {
    # Draw with the eager kernels, so that a seed gives the same result on both paths.
    "fallback_random": True,
    # An unrolled factorisation is hundreds of small operations that belong in one kernel.
    "max_fusion_size": 512,
    "cpp.enable_floating_point_contract_flag": "fast",
}


@cache
def _compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    from torch._inductor import list_options

    options = {name: value for name, value in _OPTIONS.items() if name in list_options()}
    return torch.compile(fn, fullgraph=True, dynamic=False, options=options)


class Fusion:
    """Runs a function in the fastest way that works, and remembers which ways did not."""

    def __init__(self) -> None:
        self.ways = ["with compiled loops", "with unrolled loops"]

    def run(self, fn: Callable[..., Result], generator: Generator | None, *args: Any) -> Result:
        from torch._dynamo.exc import FailOnRecompileLimitHit, TorchDynamoException

        with as_global(generator):
            reason, ways = "", self.ways
            while ways:
                loops = compiled_loops() if len(ways) == 2 else nullcontext()
                try:
                    # All filters share the function, and each needs a graph of its own.
                    with torch._dynamo.config.patch(recompile_limit=256), loops:
                        result = _compiled(fn)(*args)
                    break
                except (TorchDynamoException, FailOnRecompileLimitHit) as error:
                    reason, ways = " ".join(str(error).split())[:300], ways[1:]
            else:
                result = fn(*args)  # A mistake in the model raises its own, plainer error here.
        self.ways = ways
        if reason and not ways:
            warnings.warn(
                "fused=True needs a compiler (C++ on a CPU, Triton on a GPU) and a model that "
                f"torch.compile can trace; running eagerly instead. The cause: {reason}",
                RuntimeWarning,
                stacklevel=2,
            )
        return result
