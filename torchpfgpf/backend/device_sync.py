"""What may be done on the host: reading a tensor's values, and keeping constants between calls."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")

# Making a larger constant afresh costs little beside the work that it is made for.
_LARGEST_KEPT = 64
_kept: dict[Any, Any] = {}


def can_read(like: Tensor) -> bool:
    """Whether code may branch on values: not while it is traced, nor on the meta device."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not _is_plain(like):
        return False
    return not (like.is_meta or is_capturing(like))


def is_capturing(like: Tensor) -> bool:
    """Whether the work on its device is being recorded as a CUDA graph."""
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def reads_are_free(like: Tensor) -> bool:
    """Whether a branch on values is allowed, and waits for no device."""
    return like.is_cpu and can_read(like)


class Checks:
    """What numerical code asks about values [B, ...] before it takes a short way. Either way gives
    the same result where the answer is yes. These plain ones say no unless a read is free."""

    def at_most(self, value: Tensor, limit: float) -> bool:
        """Whether to go on as if no entry were NaN or above the ``limit``, as it rarely is."""
        return reads_are_free(value) and value.max().item() <= limit

    def skips(self, value: Tensor, limit: float) -> bool:
        """The same, where some models take the long way at every step, and that needs no read."""
        return self.at_most(value, limit)

    def skips_finite(self, value: Tensor) -> bool:
        """Likewise, as if all of it were finite."""
        return reads_are_free(value) and math.isfinite(value.sum().item())


FREE_CHECKS = Checks()


def is_lasting(value: Tensor) -> bool:
    """Within a trace, or a transform of ``torch.func``, a tensor is good only there."""
    is_real = can_read(value) or (value.is_meta and _is_plain(value))
    return is_real and torch.func.debug_unwrap(value) is value


def on_host() -> AbstractContextManager[object]:
    """Makes the CPU the default device. That slows every operator down, so only if it is not."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def wide_device(like: Tensor) -> torch.device:
    """Where to work a table out in float64. Not every device has that; but a CUDA graph that is
    being captured can take no copy from the host."""
    return like.device if like.is_cuda else torch.device("cpu")


def constant(make: Callable[[int, Tensor], Value], size: int, like: Tensor) -> Value:
    """``make(size, like)``, made once for each dtype and device. Never write to the result."""
    if size > _LARGEST_KEPT or torch.compiler.is_compiling() or not _is_plain(like):
        return make(size, like)
    value = _kept.get(key := (make, size, like.dtype, like.device))
    return _remembered(key, make, (size,), like) if value is None else value


def table(make: Callable[..., Value], sizes: tuple[Any, ...], like: Tensor) -> Value:
    """Like `constant`, but kept at any size, and taken ready-made by a compiled graph too."""
    is_compiling, quick = torch.compiler.is_compiling(), (make, sizes, like.dtype, like.device)
    if not is_compiling and _is_plain(like) and (value := _kept.get(quick)) is not None:
        return value
    # A tracer looks a string up without guarding the other keys.
    key = f"{make.__name__} {sizes} {like.dtype} {like.device}"
    if is_compiling:
        return _kept[key] if key in _kept else make(*sizes, like)
    if not _is_plain(like):
        return make(*sizes, like)
    value = _remembered(key, make, sizes, like)
    if key in _kept:
        _kept[quick] = value
    return value


def _remembered(
    key: Any, make: Callable[..., Value], sizes: tuple[Any, ...], like: Tensor
) -> Value:
    value = _kept.get(key)
    if value is None:
        with torch.inference_mode(False):  # Or autograd could never use it.
            value = make(*sizes, like)
        if is_lasting(torch.empty(0, device=like.device)):
            _kept[key] = value
    return value


def _is_plain(like: Tensor) -> bool:
    """Other subclasses, such as a tracer's, may have no values."""
    return type(like) is Tensor or type(like) is nn.Parameter
