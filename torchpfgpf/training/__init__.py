"""Fitting through a filter's likelihood: with Lightning, or in one call for a few parameters."""

from .checkpoint import load_weights
from .data import SequenceData
from .maximum import maximum_likelihood
from .module import FilterModule
from .report import Fit

__all__ = ["FilterModule", "Fit", "SequenceData", "load_weights", "maximum_likelihood"]
