"""One step's observation as a function of the state: its density and its linearisation."""

import math

import torch
from torch import Tensor

from ..laws import GaussianLaw, TorchLaw
from ..models.observation import BaseObservation
from ..numerics import derivatives
from ..numerics.frame import Frame
from ..numerics.linalg import outer
from ..numerics.noise import Noise, Whitener
from ..numerics.systems import ElementwiseSystem, System, smallest_system
from .faults import Faults


class SizeMismatchError(ValueError):
    """The model's observations have another size than the data's."""

    def __init__(self, size: int) -> None:
        super().__init__(f"the model's observations have {size} components")
        self.size = size


class Likelihood:
    """``p(z | x)`` for ``z`` [B, M], in which NaN means missing, at states ``x`` [B, K, D].

    ``complete`` promises that nothing is missing, so that a fixed covariance keeps its factor.
    """

    def __init__(
        self, observation: BaseObservation, z: Tensor, inputs: Tensor | None, complete: bool
    ) -> None:
        self.observation = observation
        self.inputs = inputs
        self.size = z.shape[-1]
        present = ~z.isnan().unsqueeze(1)
        self.present = None if complete else present
        self.count = present.sum((1, 2))
        self.z = torch.where(present, z.unsqueeze(1), 0.0)
        self.fixed: Whitener | None = None
        cov = observation.fixed_noise()
        if cov is not None and cov.size in (None, self.size):
            self.fixed = cov(self.z, None, self.size).whitener(self.present)

    def law(self, x: Tensor) -> GaussianLaw | TorchLaw:
        law = self.observation(x, self.inputs)
        size = law.size if isinstance(law, TorchLaw) else law.mean.shape[-1]
        if size != self.size:
            raise SizeMismatchError(size)
        return law

    def is_linear(self, like: Tensor) -> bool:
        """Whether one linearisation is exact everywhere (up to a wrap of the angles)."""
        return self.fixed is not None and self.observation.matrix(like) is not None

    def guide(self, x: Tensor) -> tuple[Tensor, Noise] | None:
        """The mean and covariance that a flow steers by, or None where there are none."""
        law = self.law(x)
        return law.guide() if isinstance(law, TorchLaw) else law.moments()

    def whitener(self, noise: Noise) -> Whitener:
        return noise.whitener(self.present) if self.fixed is None else self.fixed

    def residual(self, mean: Tensor) -> Tensor:
        residual = self.observation.difference(self.z, mean)
        return residual if self.present is None else torch.where(self.present, residual, 0.0)

    def log_prob(self, x: Tensor, faults: Faults | None = None) -> Tensor:
        """The log-density of what is present; [B, K]."""
        law = self.law(x)
        if isinstance(law, GaussianLaw):
            whitener = self.whitener(law.noise)
            if faults is not None:
                faults.require("observation cov", whitener.is_valid())
            log_prob = whitener.log_prob(self.residual(law.mean))
        else:
            z = self.z
            if self.observation.angles is not None and (guide := law.guide()) is not None:
                z = z + (guide[0] + self.observation.difference(z, guide[0]) - z).detach()
            if faults is not None and law.is_joint:
                faults.require("partial", (self.count == 0) | (self.count == self.size))
            log_prob = law.log_prob(z, self.present)
        if faults is not None:
            best = log_prob.amax(-1)  # NaN if any is.
            faults.require("observation", best < math.inf)
            if isinstance(law, GaussianLaw):
                faults.require(
                    "observation", (best > -math.inf) | law.mean[:, 0].isfinite().all(-1)
                )
            faults.require("impossible", best > -math.inf)
        return log_prob

    def misfit(self, x: Tensor) -> Tensor:
        """The squared standardised residual at ``x`` [B, 1, D], if the noise is Gaussian; [B]."""
        law = self.law(x)
        if isinstance(law, TorchLaw):
            return x.new_zeros(len(x))
        return self.whitener(law.noise)(self.residual(law.mean)).square().sum((1, 2))

    def slope(self, x: Tensor, mean: Tensor) -> Tensor:
        """The ``mean``'s derivative by the observed coordinates: [B, K, M, d], or [B, K, M] if
        it is elementwise. For a matrix, B and K are 1."""
        observation, observed = self.observation, self.observation.observed
        width = x.shape[-1] if observed is None else len(observed)
        if observation.elementwise and width != self.size:
            raise ValueError(
                f"`elementwise` needs one component for each of the {width} observed "
                f"coordinates, but the observation has {self.size}"
            )
        slope = observation.matrix(x)
        if slope is None and observation.jacobian is None:
            if observation.elementwise:
                return derivatives.slopes(self._mean, x, mean, observed)
            return derivatives.jacobian(self._mean, x, mean, observed)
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
        return slope

    def _mean(self, x: Tensor) -> Tensor:
        guide = self.guide(x)
        assert guide is not None
        return guide[0]


class LocalLikelihood:
    """A `Likelihood` in the coordinates of a `Frame`, with both noises whitened."""

    def __init__(self, likelihood: Likelihood, frame: Frame) -> None:
        self.likelihood = likelihood
        self.frame = frame
        self.block = frame.block
        self.cov = outer(self.block) if likelihood.observation.elementwise else None
        self.is_linear = likelihood.is_linear(frame.mean)

    def can_steer(self) -> bool:
        """Whether the observation has a mean and a covariance to linearise."""
        return self.likelihood.fixed is not None or (
            self.likelihood.guide(self.frame.mean.unsqueeze(1)) is not None
        )

    def linearise(self, xi: Tensor, unrolled: bool = False) -> tuple[System, Tensor, Whitener]:
        """At ``xi`` [B, K, d]: the system, the whitened residual [B, K, 1, M] and the whitener.

        ``unrolled`` keeps K innermost in memory, and factorises entry by entry.
        """
        likelihood, frame = self.likelihood, self.frame
        x = (
            torch.baddbmm(frame.mean.unsqueeze(-1), frame.basis, xi.mT).mT
            if unrolled
            else frame.points(xi)
        )
        both = likelihood.observation.mean_and_slope(x)
        if both is not None and likelihood.fixed is not None:
            (mean, slope), whitener = both, likelihood.fixed
            if mean.shape[-1] != likelihood.size:
                raise SizeMismatchError(mean.shape[-1])
        else:
            guide = likelihood.guide(x)
            assert guide is not None
            mean, slope, whitener = (
                guide[0],
                likelihood.slope(x, guide[0]),
                likelihood.whitener(guide[1]),
            )
        residual = whitener(likelihood.residual(mean)).unsqueeze(-2)
        if self.cov is not None:
            if whitener.is_diagonal:
                return ElementwiseSystem(whitener(slope), self.block, self.cov), residual, whitener
            slope = torch.diag_embed(slope)
        return smallest_system(whitener.rows(slope.mT), self.block, unrolled), residual, whitener
