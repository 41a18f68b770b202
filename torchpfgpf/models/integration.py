"""A transition that integrates an ordinary differential equation."""

import math

from torch import Tensor, nn


class RungeKutta(nn.Module):
    """The classical fourth-order method over the time ``dt``, in steps of at most ``longest``."""

    def __init__(self, dt: float, longest: float) -> None:
        super().__init__()
        self.substeps = math.ceil(dt / longest - 1e-9)
        self.dt = dt / self.substeps

    def rate(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(self.substeps):
            k1 = self.rate(x)
            k2 = self.rate(x + self.dt / 2 * k1)
            k3 = self.rate(x + self.dt / 2 * k2)
            k4 = self.rate(x + self.dt * k3)
            x = x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x
