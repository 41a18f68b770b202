"""Full precision for float32 products while a filter runs, and the caller's settings afterwards.

TF32 keeps three digits of a factor, which is too few for a position or a covariance.
"""

import threading
from collections.abc import Callable
from functools import partial

import torch

# Since 2.9, torch keeps a setting for each backend's products beside its older one for all. Such a
# setting is "none" if it follows those above it, which only these private calls can tell.
_Key = tuple[str, str]
_ABOVE: list[_Key] = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_PRODUCTS: list[_Key] = [("cuda", "matmul"), ("mkldnn", "matmul")]
_get = getattr(torch._C, "_get_fp32_precision_getter", None)


def _set(values: dict[_Key, str]) -> None:
    for key, value in values.items():
        torch._C._set_fp32_precision_setter(*key, value)


def _switched_off() -> Callable[[], None] | None:
    """Ask for full precision. Returns what undoes that, unless there was nothing to do."""
    own: dict[_Key, str] = {}
    if _get is not None:
        if all(_get(*key) in ("none", "ieee") for key in _PRODUCTS):
            return None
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
    lock = threading.Lock()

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
