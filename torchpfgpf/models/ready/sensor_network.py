"""A field on a square grid, with skewed heavy-tailed dynamics, seen through Poisson counts.

The model is from Septier and Peters (2016), and the defaults are those of the PFGPF paper.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Poisson

from ..arrays import Array
from ..observation import Observation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import Transition
from ..values import positive_int
from .skewed_t import SkewedT


class _Field(nn.Module):
    def __init__(self, scale: Tensor, decay: float, df: float, skew: float) -> None:
        super().__init__()
        self.scale_tril = Array(torch.linalg.cholesky(scale).tolist(), "scale")
        self.decay, self.df, self.skew = decay, df, skew

    def forward(self, x: Tensor) -> SkewedT:
        return SkewedT(
            self.decay * x, self.scale_tril(x), self.df, x.new_full(x.shape[-1:], self.skew)
        )


class _Counts(nn.Module):
    def __init__(self, rate: float, gain: float) -> None:
        super().__init__()
        self.rate, self.gain = rate, gain

    def forward(self, x: Tensor) -> Poisson:
        return Poisson(self.rate * (self.gain * x).exp())

    def slopes(self, x: Tensor) -> Tensor:
        return self.gain * self.rate * (self.gain * x).exp()


class SensorNetwork(StateSpaceModel):
    """``x_t ~ SkewedT(decay * x_{t-1})`` and ``z_t ~ Poisson(rate * exp(gain * x_t))``.

    It starts from x_0 = 0.

    Args:
        grid_size: sensors along each side; the state has its square as dimension.
        decay: the paper's alpha.
        df: the degrees of freedom, nu.
        skew: gamma, the same in every coordinate.
        variance: alpha_0 in the scale matrix, ``variance * exp(-distance^2 / reach) + nugget * I``.
        reach: beta there.
        nugget: alpha_1 there.
        rate: m_1.
        gain: m_2.
    """

    def __init__(
        self,
        grid_size: int = 12,
        *,
        decay: float = 0.9,
        df: float = 7.0,
        skew: float = 0.3,
        variance: float = 3.0,
        reach: float = 20.0,
        nugget: float = 0.01,
        rate: float = 1.0,
        gain: float = 1 / 3,
    ) -> None:
        if not all(value > 0 for value in (df, variance, reach, nugget, rate)):
            raise ValueError("`df`, `variance`, `reach`, `nugget` and `rate` must be positive")
        side = torch.arange(positive_int(grid_size, "grid_size"), dtype=torch.float64, device="cpu")
        along = (-(side.unsqueeze(-1) - side).square() / reach).exp()
        scale = variance * torch.kron(along, along) + nugget * torch.eye(
            grid_size**2, dtype=torch.float64, device="cpu"
        )
        counts = _Counts(rate, gain)
        super().__init__(
            Gaussian([0.0] * grid_size**2, 0.0),
            Transition(_Field(scale, decay, df, skew)),
            Observation(counts, jacobian=counts.slopes, elementwise=True),
        )
