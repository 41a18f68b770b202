"""A step's likelihood as the flows see it: linearised at many points, in whitened coordinates."""

import torch
from torch import Tensor

from ..numerics.batched_cholesky import BatchedSystem, are_many_and_small
from ..numerics.linalg import outer
from ..numerics.systems import ElementwiseSystem, System, smallest_system
from ..numerics.whitening import WhitenedGaussian
from .likelihood import Likelihood


class LocalLikelihood:
    """A `Likelihood` in the coordinates of a `WhitenedGaussian`, with both noises whitened."""

    def __init__(self, likelihood: Likelihood, predictive: WhitenedGaussian) -> None:
        self.likelihood = likelihood
        self.predictive = predictive
        self.block = predictive.block()
        self.cov = outer(self.block) if likelihood.sensors.elementwise else None
        self.is_linear = likelihood.sensors.is_linear

    def can_steer(self) -> bool:
        """Whether the observation has a mean and a covariance to linearise."""
        return self.likelihood.fixed is not None or (
            self.likelihood.guide(self.predictive.mean.unsqueeze(1)) is not None
        )

    def slopes(self, xi: Tensor) -> Tensor:
        """The transposed, whitened Jacobians [B, K, d, M] at ``xi`` [B, K, d]."""
        found = self.likelihood.linearise(self.predictive.points(xi))
        assert found is not None
        slope = found[1] if self.cov is None else torch.diag_embed(found[1])
        return self.block.mT.unsqueeze(1) @ found[2].rows(slope.mT.expand(*xi.shape, -1))

    def linearise(self, xi: Tensor, batch_last: bool = False) -> tuple[System, Tensor]:
        """The system and the whitened residual [B, K, M] at ``xi`` [B, K, d].

        ``batch_last`` is for the compiler: it keeps K innermost, and factorises entry by entry.
        """
        predictive, likelihood = self.predictive, self.likelihood
        x = (
            torch.baddbmm(predictive.mean.unsqueeze(-1), predictive.basis, xi.mT).mT
            if batch_last
            else predictive.points(xi)
        )
        found = likelihood.linearise(x)
        assert found is not None
        mean, slope, whitener = found
        residual = whitener(likelihood.residual(mean))
        system: System
        if self.cov is not None and whitener.is_diagonal:
            system = ElementwiseSystem(whitener(slope), self.block, self.cov)
        elif whitener.is_diagonal and are_many_and_small(slope):
            system = BatchedSystem(slope, whitener.scale, self.block)
        else:
            slope = slope if self.cov is None else torch.diag_embed(slope)
            system = smallest_system(whitener.rows(slope.mT), self.block, batch_last)
        return system, residual
