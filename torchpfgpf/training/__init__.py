"""Training through a filter's likelihood, with Lightning."""

from .checkpoint import load_weights
from .data import SequenceData
from .module import FilterModule

__all__ = ["FilterModule", "SequenceData", "load_weights"]
