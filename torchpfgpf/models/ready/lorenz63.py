"""Lorenz's 1963 model of convection, whose state switches chaotically between two wings:

dx/dt = sigma (y - x),    dy/dt = x (rho - z) - y,    dz/dt = x y - beta z
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..continuous import ContinuousTransition
from ..observation import GaussianObservation
from ..prior import Gaussian
from ..state_space import StateSpaceModel

_LONGEST_STEP = 0.01


class _Convection(nn.Module):
    _has_classical_steps = True

    def __init__(self, sigma: float, rho: float, beta: float) -> None:
        super().__init__()
        self.sigma, self.rho, self.beta = sigma, rho, beta

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack(
            [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1
        )


class Lorenz63(StateSpaceModel):
    """Lorenz-63, stepped by the classical Runge-Kutta method and observed directly.

    The defaults are those of the usual benchmark for data assimilation.

    Args:
        sigma: the Prandtl number.
        rho: the scaled Rayleigh number; 28 is chaotic.
        beta: the geometric factor.
        dt: the time between observations, which is covered in steps of at most 0.01.
        process_std: the noise added to each variable between observations.
        observation_std: the noise of each observation.
        observed: the variables that are observed; by default all.
        prior_mean: the first (x, y, z).
        prior_std: of each of them.
    """

    def __init__(
        self,
        *,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
        dt: float = 0.25,
        process_std: float = 0.0,
        observation_std: float = 2**0.5,
        observed: Sequence[int] | None = None,
        prior_mean: Sequence[float] = (1.509, -1.531, 25.46),
        prior_std: float = 2**0.5,
    ) -> None:
        if not dt > 0 or min(process_std, observation_std, prior_std) < 0:
            raise ValueError("`dt` must be positive, and no deviation negative")
        prior = Gaussian(prior_mean, prior_std**2)
        if prior.size != 3:
            raise ValueError(f"`prior_mean` must be (x, y, z), but has {prior.size} values")
        seen = range(3) if observed is None else observed
        matrix = [[float(row == column) for column in range(3)] for row in seen]
        super().__init__(
            prior,
            ContinuousTransition(
                _Convection(sigma, rho, beta), cov=process_std**2, dt=dt, max_step=_LONGEST_STEP
            ),
            GaussianObservation(matrix, observation_std**2, observed=observed),
        )
