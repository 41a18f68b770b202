"""One step's observation as a function of the state: its density and its linearisation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..laws import Density, GaussianLaw
from ..models.joint import JointLaw
from ..numerics import derivatives
from ..numerics.noise import Noise, Whitener
from ..numerics.small import transposed
from .faults import Faults
from .parts import Sensors, SizeMismatchError


class Likelihood:
    """``p(z | x)`` at states ``x`` [B, K, D].

    Args:
        sensors: the observation model.
        z: [B, 1, M]; zero where it is missing.
        present: [B, 1, M], or None where it is known that nothing is missing.
        inputs: [B, U].
        blank: whether it is known that everything is missing.
    """

    def __init__(
        self,
        sensors: Sensors,
        z: Tensor,
        present: Tensor | None,
        inputs: Tensor | None,
        blank: bool = False,
    ) -> None:
        self.sensors, self.z, self.present, self.inputs = sensors, z, present, inputs
        self.blank, self.size = blank, sensors.size
        self.fixed = sensors.whitener
        if present is not None and sensors.noise is not None and not blank:
            self.fixed = sensors.noise.whitener(present)
        elif sensors.stepwise is not None and not blank:
            anywhere = z.new_zeros(len(z), 1, sensors.state_size)
            self.fixed = sensors.stepwise(anywhere, inputs, self.size).whitener(present)

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Likelihood":
        """The likelihood of another batch, which ``fn`` picks from this one."""
        present, inputs = (None if v is None else fn(v) for v in (self.present, self.inputs))
        return Likelihood(self.sensors, fn(self.z), present, inputs, self.blank)

    def only(self, keep: Tensor) -> "Likelihood":
        """The same, but with nothing observed where ``keep`` [B] is false."""
        keep = keep[:, None, None].expand_as(self.z)
        present = keep if self.present is None else keep & self.present
        return Likelihood(self.sensors, torch.where(keep, self.z, 0.0), present, self.inputs)

    @property
    def seen(self) -> Tensor | None:
        """Whether anything is observed [B], or None where that is so of every sequence."""
        return None if self.present is None else self.present.any(-1)[:, 0]

    def where_seen(self, value: Tensor) -> Tensor:
        """``value`` [B], and zero where nothing is observed."""
        return value if (seen := self.seen) is None else value * seen

    def law(self, x: Tensor) -> GaussianLaw | Density:
        return self.sensors.law(x, self.inputs)

    def guide(self, x: Tensor) -> tuple[Tensor, Noise] | None:
        """The mean and covariance that a flow steers by, or None where there are none."""
        return self.law(x).guide()

    def whitener(self, noise: Noise) -> Whitener:
        return noise.whitener(self.present) if self.fixed is None else self.fixed

    def check(self, whitener: Whitener, faults: Faults) -> None:
        """Record a covariance that is not one."""
        if whitener is self.sensors.whitener:
            faults.suspect("observation cov", whitener.is_valid)
        else:
            faults.require("observation cov", whitener.is_valid())

    def residual(self, mean: Tensor) -> Tensor:
        """``z - mean`` [B, K, M]; zero where z is missing."""
        sensors = self.sensors
        residual = (
            sensors.observation._difference(self.z, mean) if sensors.has_angles else self.z - mean
        )
        return residual if self.present is None else torch.where(self.present, residual, 0.0)

    def residual_columns(self, mean: Tensor) -> Tensor:
        """The same as columns [B, M, K]."""
        if self.sensors.has_angles or 1 in mean.shape[1:]:
            return transposed(self.residual(mean))
        residual = self.z.mT - transposed(mean)
        return residual if self.present is None else torch.where(self.present.mT, residual, 0.0)

    def log_prob(self, x: Tensor, faults: Faults | None = None) -> Tensor:
        """The log-density of what is present; [B, K]."""
        if self.blank:
            return x.new_zeros(x.shape[:2])
        law = self.law(x)
        if isinstance(law, GaussianLaw):
            whitener = self.whitener(law.noise)
            log_prob = whitener.log_prob(self.residual_columns(law.mean))
            if faults is not None and whitener.factor.shape[1] > 1:
                # Where it depends on the state, it may be undefined at a few points.
                log_prob = log_prob.masked_fill(~whitener.valid_points(), math.nan)
                faults.suspect("observation cov", whitener.is_valid)
            elif faults is not None:
                self.check(whitener, faults)
        else:
            is_whole = None if self.present is None else law.has_marginal(self.present)
            if faults is not None and is_whole is not None:
                faults.require("partial", is_whole)
            log_prob = law.log_prob(self._near(law), self.present)
        if faults is not None:
            faults.suspect("observation", lambda: _is_defined(law, log_prob))
            faults.suspect("impossible", lambda: log_prob.amax(-1) > -math.inf)
        return log_prob

    def terms(self, x: Tensor) -> Tensor:
        """The log-density [B, K, n] of each independent reading, up to a constant."""
        law = self.law(x)
        if isinstance(law, Density):
            terms = law.terms(self._near(law), self.present)
            return terms if terms.ndim == 3 else terms.unsqueeze(-1)
        whitener = self.whitener(law.noise)
        if whitener.is_diagonal:
            return -0.5 * whitener(self.residual(law.mean)).square() - whitener.factor.log()
        return whitener.log_prob(self.residual_columns(law.mean)).unsqueeze(-1)

    def _near(self, law: Density) -> Tensor:
        """z, with each angle on the turn of the ``law``'s mean."""
        if not self.sensors.has_angles or isinstance(law, JointLaw):  # That turns its own.
            return self.z
        if (guide := law.guide()) is None:
            return self.z
        turned = guide[0] + self.sensors.observation._difference(self.z, guide[0])
        return self.z + (turned - self.z).detach()

    def misfit(self, x: Tensor) -> Tensor:
        """The squared standardised residual at ``x`` [B, 1, D], if the noise is Gaussian; [B]."""
        law = None if self.blank else self.law(x)
        if law is None or not law.is_gaussian or (found := law.guide()) is None:
            return x.new_zeros(len(x))  # Its tails may explain a far observation.
        return self.whitener(found[1])(self.residual(found[0])).square().sum((1, 2))

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor, Whitener] | None:
        """The guide's mean at ``x``, its slope, and its noise's whitener; None without a guide.

        The slope is by the observed coordinates: [B, K, M, d], or [B, K, M] if it is
        elementwise. For a matrix, B and K are 1.
        """
        sensors, whitener, mean = self.sensors, self.fixed, None
        both = sensors.observation._mean_and_slope(x) if sensors.support is None else None
        if both is not None and whitener is not None:
            if both[0].shape[-1] != self.size:
                raise SizeMismatchError(both[0].shape[-1])
            return *both, whitener
        if whitener is None:
            if (guide := self.guide(x)) is None:
                return None
            mean, whitener = guide[0], self.whitener(guide[1])
        return *self._with_slope(x, mean), whitener

    def _with_slope(self, x: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        observation, observed = self.sensors.observation, self.sensors.observed
        width = x.shape[-1] if observed is None else len(observed)
        if self.sensors.elementwise and width != self.size:
            raise ValueError(
                f"`elementwise` needs one component for each of the {width} observed "
                f"coordinates, but the observation has {self.size}"
            )
        slope = observation.matrix(x)
        # The slopes that a user gives are by the states' own coordinates.
        if self.sensors.support is not None or (slope is None and observation.jacobian is None):
            mode = self.sensors.derivative
            if self.sensors.elementwise:
                return derivatives.slopes(self.guide_mean, x, mode, observed)
            return derivatives.linearise(self.guide_mean, x, self.size, mode, observed, mean)
        mean = self.guide_mean(x) if mean is None else mean
        if slope is None:
            assert observation.jacobian is not None
            slope = observation.jacobian(x, self.inputs).to(x.dtype)
        rows = () if observation.elementwise else (self.size,)
        columns = (
            [(*rows, width)] if observation.elementwise else [(*rows, width), (*rows, x.shape[-1])]
        )
        if slope.shape in columns:
            slope = slope[None, None]
        elif slope.shape[:2] != x.shape[:2] or slope.shape[2:] not in columns:
            raise ValueError(
                f"`jacobian` must return shape {(*x.shape[:2], *columns[-1])} for states of shape "
                f"{tuple(x.shape)}, not {tuple(slope.shape)}"
            )
        if observed is not None and not observation.elementwise and slope.shape[-1] == x.shape[-1]:
            slope = slope.index_select(-1, observed)
        return mean, slope

    def guide_mean(self, x: Tensor) -> Tensor:
        guide = self.guide(x)
        assert guide is not None
        return guide[0]


def _is_defined(law: GaussianLaw | Density, log_prob: Tensor) -> Tensor:
    best = log_prob.amax(-1)  # NaN if any is.
    if isinstance(law, Density):
        return best < math.inf
    return (best < math.inf) & ((best > -math.inf) | law.mean[:, 0].isfinite().all(-1))
