"""What filtering, smoothing and forecasting return."""

from dataclasses import dataclass, fields
from statistics import NormalDist

from torch import Tensor

from ..problem.batches import each
from .arguments import Sequences
from .state import Components, FilterState, unbatched
from .trees import Tree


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

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of each coordinate's central Gaussian interval."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, not {level}")
        half = NormalDist().inv_cdf(0.5 + level / 2) * self.std
        return self.mean - half, self.mean + half


@dataclass(frozen=True, eq=False)
class FilterResult(Estimate):
    """An `Estimate` of the states. Past the end of a short sequence, its last belief repeats.

    Attributes:
        log_likelihood: [B], with every normalising constant.
        step_log_likelihood: [B, T]; zero where nothing was observed.
        ess: [B, T], the effective sample size; 1 for EKF and UKF.
        state: the belief after each sequence's last step, to go on from.
        components: the Gaussians of a `PFGSPF`; None for other filters or without ``keep_cov``.
    """

    log_likelihood: Tensor
    step_log_likelihood: Tensor
    ess: Tensor
    state: FilterState
    components: Components | None


@dataclass(frozen=True, eq=False)
class Forecast(Tree):
    """Estimates of future states [B, T, D] and of their observations [B, T, M]."""

    states: Estimate
    observations: Estimate


@dataclass(frozen=True, eq=False)
class Innovations(Forecast):
    """A `Forecast` of each step from the observations before it, and its errors.

    Attributes:
        residuals: [B, T, M], each observation less its prediction; NaN where it is missing.
        standardised: the same, whitened by the Cholesky factor of the predicted covariance. Under
            a right model they are uncorrelated, with a mean of 0 and a variance of 1.
    """

    residuals: Tensor
    standardised: Tensor


def as_given(result: FilterResult, data: Sequences) -> FilterResult:
    """``result``, without its batch axis if the caller's data had none."""
    if len(data.given_shape) == 3:
        return result
    tensors = {f.name: getattr(result, f.name) for f in fields(result) if f.name != "state"}
    return FilterResult(**each(lambda value: value[0], tensors), state=unbatched(result.state))
