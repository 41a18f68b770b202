"""Stochastic volatility: the state is the log-variance of readings whose mean is zero.

The mean says nothing about the state, so a Kalman filter learns nothing, and nor does a flow that
steers by the mean. The default one steers by the readings' density.
"""

import math

from torch import Tensor, nn
from torch.distributions import Normal

from ..arrays import Array, Constrained
from ..covariance import LearnableCovariance
from ..observation import Observation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import field_size, parameter, positive_int


class _Readings(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Normal:
        std = (x / 2).exp().unsqueeze(-1).expand(*x.shape, self.count).flatten(-2)
        return Normal(std.new_zeros(()), std)


class _Decay(Constrained):
    def __init__(self, initial: list[float]) -> None:
        super().__init__()
        self.atanh = parameter([math.atanh(value) for value in initial], "decay")

    def forward(self) -> Tensor:
        return self.atanh.tanh()


class _Learned(nn.Module):
    """The parameters of each log-variance, and the prior and the transition that they give."""

    def __init__(self, level: list[float], decay: list[float], variance: list[float]) -> None:
        super().__init__()
        self.level = parameter(level, "level")
        self.decay = _Decay(decay)
        self.variance = LearnableCovariance(variance)

    def mean(self) -> Tensor:
        return self.level

    def pulled(self, x: Tensor) -> Tensor:
        return self.level.to(x.dtype).lerp(x, self.decay().to(x.dtype))

    def noise(self) -> Tensor:
        return self.variance() / self.decay.atanh.cosh().square()

    def spread(self) -> Tensor:
        return self.variance()


class _Pulled(nn.Module):
    def __init__(self, level: float, decay: float) -> None:
        super().__init__()
        self.level, self.decay = Array(level, "level"), decay

    def forward(self, x: Tensor) -> Tensor:
        return self.level(x).lerp(x, self.decay)


class StochasticVolatility(StateSpaceModel):
    """``x_t = level + decay * (x_{t-1} - level) + noise``, and each reading is N(0, exp(x_t)).

    Args:
        state_size: the number of independent log-variances.
        num_readings: readings of each in a step; z holds those of the first, then the second's.
        level: the mean of a log-variance.
        decay: between -1 and 1.
        variance: of a log-variance, at the start and at every later step. The noise has
            ``1 - decay**2`` of it.
        learn: train those three for each log-variance. They are then ``model.learned.level``,
            ``.decay()`` and ``.variance()``.
    """

    def __init__(
        self,
        state_size: int = 1,
        num_readings: int = 1,
        *,
        level: float = 0.0,
        decay: float = 0.95,
        variance: float = 1.0,
        learn: bool = False,
    ) -> None:
        if not -1 <= decay <= 1 or (learn and abs(decay) == 1):
            raise ValueError(f"`decay` must be from -1 to 1, and inside to be learned, not {decay}")
        size = field_size(state_size)
        observation = Observation(_Readings(positive_int(num_readings, "num_readings")))
        if not learn:
            f = _Pulled(level, decay) if level else decay
            transition = GaussianTransition(f, variance * (1 - decay**2))
            super().__init__(Gaussian([level] * size, variance), transition, observation)
            return
        learned = _Learned([level] * size, [decay] * size, [variance] * size)
        super().__init__(
            Gaussian(learned.mean, learned.spread),
            GaussianTransition(learned.pulled, learned.noise),
            observation,
        )
        self.learned = learned
