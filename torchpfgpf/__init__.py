"""Differentiable particle-flow filters in PyTorch.

Public names are those below and those of ``torchpfgpf.models``, ``.metrics``, ``.plots``,
``.data`` and ``.training``. The last three load on first use, with the libraries they need.
"""

import importlib
from types import ModuleType

from . import metrics, models, pickles
from .checking.check import check
from .checking.report import Check
from .errors import FilterError, FilterWarning
from .filters.base import Filter
from .filters.ensemble import EnKF, LocalFlowFilter
from .filters.flow_filter import FlowFilter
from .filters.kalman import EKF, UKF
from .filters.particle import PFPF, BootstrapFilter
from .filters.pfgpf import GPF, PFGPF
from .filters.pfgspf import PFGSPF
from .flows.flow import EDH, LEDH
from .loop.results import Estimate, FilterResult, Forecast, Info, Innovations, Smoothed
from .loop.state import FilterState
from .models.continuous import ContinuousTransition
from .models.covariance import LearnableCovariance
from .models.neural import NeuralFunction
from .models.observation import GaussianObservation, Observation
from .models.prior import Gaussian
from .models.scored import LogLikelihood
from .models.state_space import StateSpaceModel
from .models.transition import GaussianTransition, Transition
from .proposals.encoder import EncoderProposal
from .proposals.learned import Proposal, ProposalContext, SplineProposal

__version__ = "0.2.0"
pickles.register_old_modules()

__all__ = [
    "EDH",
    "EKF",
    "GPF",
    "LEDH",
    "PFGPF",
    "PFGSPF",
    "PFPF",
    "UKF",
    "BootstrapFilter",
    "Check",
    "ContinuousTransition",
    "EnKF",
    "EncoderProposal",
    "Estimate",
    "Filter",
    "FilterError",
    "FilterResult",
    "FilterState",
    "FilterWarning",
    "FlowFilter",
    "Forecast",
    "Gaussian",
    "GaussianObservation",
    "GaussianTransition",
    "Info",
    "Innovations",
    "LearnableCovariance",
    "LocalFlowFilter",
    "LogLikelihood",
    "NeuralFunction",
    "Observation",
    "Proposal",
    "ProposalContext",
    "Smoothed",
    "SplineProposal",
    "StateSpaceModel",
    "Transition",
    "check",
    "metrics",
    "models",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("data", "plots", "training"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
