"""Calling, on float64 states, a function that holds float32 tensors of its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .internals import tree_map_only

_WRITES = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}


class Widened(TorchFunctionMode):
    """Within it, every operator gets its float32 tensors as float64, but for one it writes to."""

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(fn, "__name__", "")
        kept = int(name in _WRITES or (name.endswith("_") and not name.endswith("__")))
        rest, options = tree_map_only(Tensor, widened, (args[kept:], kwargs or {}))
        return tree_map_only(Tensor, widened, fn(*args[:kept], *rest, **options))


def widened(value: Tensor) -> Tensor:
    return value.double() if value.dtype == torch.float32 else value


def in_float64(fn: Callable[..., Any], *args: Any) -> Any:
    with Widened():
        return fn(*args)


def is_about_dtypes(error: Exception) -> bool:
    return any(word in str(error).lower() for word in ("double", "float", "dtype"))
