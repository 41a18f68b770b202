"""Lorenz's 1996 ring of chaotic variables:

dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from torch import Generator, Tensor, nn

from ..continuous import ContinuousTransition
from ..covariance import LearnableCovariance
from ..observation import GaussianObservation
from ..ode import runge_kutta, step_count
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import field_size, indices

_LONGEST_STEP = 0.05


class _Ring(nn.Module):
    _has_classical_steps = True

    def __init__(self, forcing: float) -> None:
        super().__init__()
        self.forcing = forcing

    def forward(self, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing


class _RungeKutta(nn.Module):
    """So many steps of ``dt``, for the spin-up. Pickles of the first release hold it as f too."""

    def __init__(self, forcing: float, duration: float) -> None:
        super().__init__()
        self.forcing, self.substeps = forcing, step_count(duration, _LONGEST_STEP)
        self.dt = duration / self.substeps

    def forward(self, x: Tensor) -> Tensor:
        ring = _Ring(self.forcing)
        for _ in range(self.substeps):
            x = runge_kutta(ring, x, self.dt)
        return x


class Lorenz96(StateSpaceModel):
    """Lorenz-96, stepped by the classical Runge-Kutta method and observed directly.

    Args:
        state_size: the number of variables, at least 4.
        forcing: 8 is chaotic.
        dt: the time between observations.
        process_std: the noise added to each variable in each step.
        observation_std: the noise of each observation.
        observed: the variables that are observed; by default all.
        spin_up: time that `simulate` lets pass before x_0, so that it starts on the attractor.
        prior_mean: of each variable. The default is near the attractor's, at forcing 8.
        prior_std: likewise.
        dynamics: a module to use in the place of the equations, such as a `NeuralFunction`.
        learn_noise: train the size of the process noise.
    """

    def __init__(
        self,
        state_size: int = 40,
        *,
        forcing: float = 8.0,
        dt: float = 0.05,
        process_std: float = 0.1,
        observation_std: float = 0.5,
        observed: Sequence[int] | None = None,
        spin_up: float = 5.0,
        prior_mean: float = 2.3,
        prior_std: float = 3.6,
        dynamics: nn.Module | None = None,
        learn_noise: bool = False,
    ) -> None:
        field_size(state_size, 4)
        if not dt > 0 or min(process_std, observation_std, prior_std, spin_up) < 0:
            raise ValueError(
                "`dt` must be positive, and neither `spin_up` nor a deviation negative"
            )
        seen = np.array(indices(range(state_size) if observed is None else observed, "observed"))
        # Whole numbers leave the model's dtype open. A position that is too large is refused below.
        picks = np.ones(len(seen), int), (np.arange(len(seen)), seen.clip(max=state_size - 1))
        matrix = coo_array(picks, shape=(len(seen), state_size))
        noise = LearnableCovariance(process_std**2) if learn_noise else process_std**2
        super().__init__(
            Gaussian([prior_mean] * state_size, prior_std**2),
            ContinuousTransition(_Ring(forcing), cov=noise, dt=dt, max_step=_LONGEST_STEP)
            if dynamics is None
            else GaussianTransition(dynamics, noise),
            GaussianObservation(matrix, observation_std**2, observed=observed),
            locations=range(state_size),
            period=state_size,
        )
        self.spin_up = _RungeKutta(forcing, spin_up) if spin_up else nn.Identity()

    def _draw_start(self, like: Tensor, generator: Generator | None) -> Tensor:
        return self.spin_up(super()._draw_start(like, generator))
