"""What filtering, smoothing and forecasting return."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, TypeVar

from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from ..backend.internals import tree_map
from ..step.interface import METHODS
from .arguments import Sequences
from .beliefs import gaussian, gaussian_sum
from .pytrees import Tree
from .state import Components, FilterState

Result = TypeVar("Result", bound=Tree)


@dataclass(frozen=True, eq=False)
class Estimate(Tree):
    """Moments over time. Without a batch, no field has the B axis.

    Attributes:
        mean: [B, T, D].
        std: [B, T, D].
        cov: [B, T, D, D], or None under ``keep_cov=False``.
    """

    mean: Tensor
    std: Tensor
    cov: Tensor | None

    @property
    def distribution(self) -> Distribution:
        """The Gaussian of each step. Without ``cov``, its coordinates are independent."""
        if self.cov is None:
            return Independent(Normal(self.mean, self.std, validate_args=False), 1)
        return gaussian(self.mean, self.cov)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of each coordinate's central Gaussian interval."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, not {level}")
        half = NormalDist().inv_cdf(0.5 + level / 2) * self.std
        return self.mean - half, self.mean + half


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
        """The Gaussian of each step, or a `PFGSPF`'s mixture."""
        return super().distribution if self.components is None else gaussian_sum(*self.components)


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
            images and dicts are only divided by their standard deviations.
    """

    residuals: Any
    standardised: Any


def as_given(result: Result, data: Sequences) -> Result:
    """``result``, without its batch axis if the caller's data had none."""
    return result if len(data.given_shape) == 3 else tree_map(lambda value: value[0], result)
