"""Running a whole step as one compiled graph."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Generator

from ..numerics.sampling import as_global

Result = TypeVar("Result")

_OPTIONS: dict[str, Any] = {
    # Draw with the eager kernels, so that a seed gives the same result on both paths.
    "fallback_random": True,
    # An unrolled factorisation is hundreds of small operations that belong in one kernel.
    "max_fusion_size": 512,
}


@cache
def _compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(fn, fullgraph=True, dynamic=False, options=_OPTIONS)


def run_fused(
    fn: Callable[..., Result], generator: Generator | None, *args: Any
) -> tuple[Result, bool]:
    """``fn(*args)``, compiled if that is possible. Also returns whether it was."""
    with as_global(generator):
        try:
            # All filters share this function, and each needs a graph of its own.
            with torch._dynamo.config.patch(recompile_limit=256):
                return _compiled(fn)(*args), True
        except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
            reason = " ".join(str(error).split())[:300]
        result = fn(*args)  # A mistake in the model raises its own, plainer error here.
    warnings.warn(
        "fused=True needs a compiler (C++ on a CPU, Triton on a GPU) and a model that "
        f"torch.compile can trace; running eagerly instead. The cause: {reason}",
        RuntimeWarning,
        stacklevel=2,
    )
    return result, False
