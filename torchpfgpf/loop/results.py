"""What filtering, smoothing and forecasting return."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..backend.internals import tree_map
from ..step.interface import METHODS
from .arguments import Sequences
from .beliefs import Gaussians, Mixture, Particles
from .marginals import Marginals
from .pytrees import Tree
from .state import Components, FilterState

Result = TypeVar("Result", bound=Tree)


@dataclass(frozen=True, eq=False)
class Estimate(Tree, Marginals):
    """Distributions over time. Without a batch, no field has the B axis.

    Attributes:
        mean: [B, T, D].
        std: [B, T, D].
        cov: [B, T, D, D], or None under ``keep_cov=False``.
    """

    mean: Tensor
    std: Tensor
    cov: Tensor | None
    _shape: Any = field(default=None, kw_only=True, repr=False)
    _support_key: str | None = field(default=None, kw_only=True, repr=False)
    _draws: Tensor | None = field(default=None, kw_only=True, repr=False)  # [B, T, D, S]

    @property
    def samples(self) -> Tensor | None:
        """[S, B, T, D], if the call was given ``num_samples``."""
        return None if self._draws is None else self._draws.movedim(-1, 0)

    @property
    def particles(self) -> Tensor | None:
        """[B, T, N, D], where each step's belief is made of them."""
        return self._shape.means if isinstance(self._shape, Particles) else None

    @property
    def log_weights(self) -> Tensor | None:
        """[B, T, N], of those particles."""
        return self._shape.weights.log() if isinstance(self._shape, Particles) else None

    def __getstate__(self) -> dict[str, Any]:
        """Readings refer to the model, which may not pickle. Draws of them take their place."""
        shape = self._shape
        is_plain = shape is None or isinstance(shape, Mixture)
        return vars(self) | {"_shape": shape if is_plain else shape.drawn()}


@dataclass(frozen=True, eq=False)
class Info(Tree):
    """What each step did. Each field is shaped as the result's ``ess``.

    Attributes:
        method: the proposal whose particles were kept, as a position in ``names``.
        joint: the share of the joint update, from 0 to 1.
        fell_back: whether a cheaper proposal was tried first, and too few of its particles counted.
        names: the methods' names, which the method's page explains.
    """

    method: Tensor
    joint: Tensor
    fell_back: Tensor
    names: ClassVar[tuple[str, ...]] = METHODS

    def counts(self) -> dict[str, int]:
        """How many steps each method took, of those that took any."""
        counts = self.method.flatten().bincount().tolist()
        return {name: count for name, count in zip(self.names, counts, strict=False) if count}


@dataclass(frozen=True, eq=False)
class FilterResult(Estimate):
    """An `Estimate` of the states. Past the end of a short sequence, its last belief repeats.

    Attributes:
        log_likelihood: [B], with every normalising constant.
        step_log_likelihood: [B, T]; zero where nothing was observed.
        ess: [B, T], the effective sample size; 1 for EKF and UKF.
        state: the belief after each sequence's last step, to go on from.
        components: the Gaussians of a `PFGSPF`; None for other filters or without ``keep_cov``.
        predicted: each state given the observations before it; None without ``keep_predicted``.
        info: what each step did; None in a result that an earlier release stored.
    """

    log_likelihood: Tensor
    step_log_likelihood: Tensor
    ess: Tensor
    state: FilterState
    components: Components | None
    predicted: Estimate | None = None
    info: Info | None = None

    @property
    def distribution(self) -> Distribution:
        """As for an `Estimate`."""
        if self._shape is None and (parts := self.components) is not None:
            return Gaussians(parts.weights, parts.mean, None, parts.cov).distribution()
        return super().distribution


@dataclass(frozen=True, eq=False)
class Smoothed(FilterResult):
    """A `FilterResult` whose beliefs use all the observations."""

    _readings: Any = field(default=None, kw_only=True, repr=False)  # Or the finished estimates.

    @property
    def states(self) -> Estimate:
        """This result itself, under the name that a `Forecast` has for it."""
        return self

    @cached_property
    def observations(self) -> Any:
        """As in a `Forecast`: what the sensors would read at each step, with their noise."""
        found = self._readings
        return found if found is None or isinstance(found, Estimate | dict) else found.estimates()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_readings": self.observations}


@dataclass(frozen=True, eq=False)
class Forecast(Tree):
    """Estimates of future states [B, T, D] and of their observations [B, T, M].

    The estimate of images has their shape, and no ``cov``. Several sensors have a dict of such
    estimates, without those that have no mean. A `LogLikelihood` has None.
    """

    states: Estimate
    observations: Any


@dataclass(frozen=True, eq=False)
class Innovations(Forecast):
    """A `Forecast` of each step from the observations before it, and its errors.

    Attributes:
        residuals: [B, T, M], each observation less its prediction; NaN where it is missing.
        standardised: the same, whitened by the Cholesky factor of the predicted covariance. Under
            a right model they are uncorrelated, with a mean of 0 and a variance of 1. Those of
            images and dicts are only divided by their standard deviations. For readings that are
            not Gaussian they are the normal scores of `pit`, each reading by itself.
    """

    residuals: Any
    standardised: Any

    @property
    def pit(self) -> Any:
        """The probability integral transform of each reading, which is randomised for counts.
        Under a right model it is uniform from 0 to 1."""
        return tree_map(torch.special.ndtr, self.standardised)


def as_given(result: Result, data: Sequences) -> Result:
    """``result``, without its batch axis if the caller's data had none."""
    return result if len(data.given_shape) == 3 else tree_map(lambda value: value[0], result)
