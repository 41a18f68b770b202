"""Fitting through a filter's likelihood: with Lightning, or in one call for a few parameters."""

import importlib
from typing import TYPE_CHECKING, Any

from .checkpoint import load_weights
from .maximum import maximum_likelihood
from .report import Fit

if TYPE_CHECKING:
    from .data import SequenceData
    from .module import FilterModule

__all__ = ["FilterModule", "Fit", "SequenceData", "load_weights", "maximum_likelihood"]


def __getattr__(name: str) -> Any:
    """These two load Lightning, which takes seconds."""
    if module := {"FilterModule": ".module", "SequenceData": ".data"}.get(name):
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
