"""Stochastic volatility: the state is the log-variance of readings whose mean is zero.

The mean says nothing about the state, so no flow can steer and a Kalman filter learns nothing.
The weights do all the work, and a learned proposal has much to add.
"""

from torch import Tensor, nn
from torch.distributions import Normal

from ..observation import Observation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import positive_int


class _Readings(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Normal:
        std = (x / 2).exp().repeat_interleave(self.count, -1)
        return Normal(0 * std, std)


class StochasticVolatility(StateSpaceModel):
    """``x_t = decay * x_{t-1} + noise``, and each reading is N(0, exp(x_t)).

    Args:
        state_size: the number of independent log-variances.
        num_readings: readings of each in a step; z holds those of the first, then the second's.
        decay: between -1 and 1.
        variance: of a log-variance, at the start and at every later step.
    """

    def __init__(
        self,
        state_size: int = 1,
        num_readings: int = 1,
        *,
        decay: float = 0.95,
        variance: float = 1.0,
    ) -> None:
        if not -1 <= decay <= 1:
            raise ValueError(f"`decay` must be from -1 to 1, not {decay}")
        super().__init__(
            Gaussian([0.0] * positive_int(state_size, "state_size"), variance),
            GaussianTransition(decay, variance * (1 - decay**2)),
            Observation(_Readings(positive_int(num_readings, "num_readings"))),
        )
