"""Full precision for float32 products while a filter runs, and the caller's settings afterwards.

TF32 keeps three digits of a factor, which is too few for a position or a covariance.
"""

import threading
import weakref
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .internals import tree_leaves

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# torch keeps a setting for each backend's products beside its older one for all. Such a setting is
# "none" if it follows those above it, which only these private calls can tell.
_Key = tuple[str, str]
_ABOVE: list[_Key] = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_PRODUCTS: list[_Key] = [("cuda", "matmul"), ("mkldnn", "matmul")]
_get = torch._C._get_fp32_precision_getter


def _set(values: dict[_Key, str]) -> None:
    for key, value in values.items():
        torch._C._set_fp32_precision_setter(*key, value)


def _is_full() -> bool:
    return all(_get(*key) in ("none", "ieee") for key in _PRODUCTS)


def _switched_off() -> Callable[[], None] | None:
    """Ask for full precision. Returns what undoes that, unless there was nothing to do."""
    if _is_full():
        return None
    own: dict[_Key, str] = {}
    for key in _ABOVE + _PRODUCTS:
        own[key] = _get(*key)
        _set({key: "none" if key in _ABOVE else "ieee"})
    _set({key: own.pop(key) for key in _ABOVE})
    # This would have raised where the two kinds of setting disagreed.
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return partial(_restore, older, own)


def _restore(older: str, own: dict[_Key, str]) -> None:
    torch.set_float32_matmul_precision(older)
    _set(own)


class _FullPrecision:
    """The settings are the process's, so the last thread to leave restores them."""

    users = 0
    restore: Callable[[], None] | None = None
    lock = threading.RLock()

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.restore = _switched_off()

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users and self.restore is not None:
                self.restore()


full_precision = _FullPrecision()


def precise_backward(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A backward pass that reaches what the ``method`` returns goes on in `full_precision`."""

    @wraps(method)
    def hooked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        result = method(*args, **kwargs)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            for value in tree_leaves(result):
                if isinstance(value, Tensor) and value.dtype == torch.float32 and value.grad_fn:
                    value.grad_fn.register_prehook(_until_the_pass_ends)
        return result

    return hooked


def _until_the_pass_ends(_: Any) -> None:
    if _is_full() and not full_precision.users:
        return

    def at_the_end() -> None:
        leave()

    full_precision.__enter__()
    leave = weakref.finalize(at_the_end, full_precision.__exit__)  # A pass that raises drops it.
    torch.autograd.Variable._execution_engine.queue_callback(at_the_end)
