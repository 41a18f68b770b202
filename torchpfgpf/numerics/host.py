"""What may be done on the host: reading a tensor's values, and keeping constants between calls."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")

# Making a larger constant afresh costs little beside the work that it is made for.
_LARGEST_KEPT = 64
_kept: dict[tuple[Any, ...], Any] = {}


def can_read(like: Tensor) -> bool:
    """Whether code may branch on values: not while it is traced, nor on the meta device."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not _is_plain(like):
        return False
    return not (like.is_meta or (like.is_cuda and torch.cuda.is_current_stream_capturing()))


def reads_are_free(like: Tensor) -> bool:
    """Whether a branch on values is allowed, and waits for no device."""
    return like.is_cpu and can_read(like)


def constant(make: Callable[[int, Tensor], Value], size: int, like: Tensor) -> Value:
    """``make(size, like)``, made once for each dtype and device. Never write to the result."""
    if torch.compiler.is_compiling() or size > _LARGEST_KEPT or not _is_plain(like):
        return make(size, like)
    key = (make, size, like.dtype, like.device)
    if key not in _kept:
        if not can_read(like):
            return make(size, like)
        with torch.inference_mode(False):  # Or autograd could never use it.
            _kept[key] = make(size, like)
    return _kept[key]


def _is_plain(like: Tensor) -> bool:
    """Other subclasses, such as a tracer's, may have no values."""
    return type(like) is Tensor or type(like) is nn.Parameter
