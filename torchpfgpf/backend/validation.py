"""Getting past the checks of ``torch.distributions``, in this thread alone.

They raise if one state of many gives a bad parameter, where a filter gives just that state no
weight. On an accelerator they also wait for the device.
"""

import traceback
from collections.abc import Callable
from copy import copy
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .device_sync import constant, reads_are_free

Result = TypeVar("Result")
_CHECKS = Distribution.__init__.__code__, Distribution._validate_sample.__code__
_VERDICTS = torch._is_all_true, Tensor.__bool__
_COMPARISONS = {
    f"{edge}{name}{edge}" for name in ("eq", "ge", "gt", "le", "lt") for edge in ("", "__")
}
_DEPTH = 16  # Frames between an operator's handler and the check that called it.


def is_validating() -> bool:
    """Whether a check of a distribution called the operator that is being handled."""
    return any(frame.f_code in _CHECKS for frame, _ in islice(traceback.walk_stack(None), _DEPTH))


def is_rejection(error: Exception) -> bool:
    """Whether a check raised it."""
    last = [*traceback.walk_tb(error.__traceback__)][-1][0]
    return last.f_code in _CHECKS and str(error).startswith("Expected")


class Unvalidated(TorchFunctionMode):
    """Within it, every check passes without a look at the values. And a Python number is filled
    in on its device, where a distribution would copy it there and wait."""

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if fn in _VERDICTS and is_validating():
            return True
        if getattr(fn, "__name__", None) in _COMPARISONS and is_validating():
            return constant(_true, 1, args[0]).expand(args[0].shape)
        if fn is torch.tensor and args and type(args[0]) in (int, float) and kwargs.get("dtype"):
            return torch.full((), *args, **kwargs)
        return fn(*args, **kwargs)


def _true(size: int, like: Tensor) -> Tensor:
    return like.new_ones((), dtype=torch.bool)


def unvalidated(like: Tensor, fn: Callable[..., Result], *args: Any) -> Result:
    """``fn(*args)``, for tensors ``like`` that. On a CPU the checks cost less than the mode,
    which is entered only once they have raised."""
    if torch.compiler.is_dynamo_compiling():  # The compiler switches the checks off itself.
        return fn(*args)
    if reads_are_free(like):
        try:
            return fn(*args)
        except ValueError as error:
            if not is_rejection(error):
                raise
    with Unvalidated():
        return fn(*args)


def trusting(distribution: Any) -> Any:
    """A copy whose ``log_prob`` does not check its value again at every state."""
    other = copy(distribution)
    other._validate_args = False
    return other
