"""Small models as a user would write them: plain callables, and no hints for the filter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch import distributions as td

import torchpfgpf as pf


class Case(NamedTuple):
    """x_0 ~ N(mean, variance), x_t = f(x_{t-1}) + N(0, q), and z_t = h(x_t) + N(0, r).

    Without ``r``, ``h`` returns a distribution. ``inputs`` makes those of so many steps.
    """

    mean: list[float]
    variance: list[float]
    f: Callable[..., Tensor] | list[list[float]]
    q: Callable[..., Tensor] | list[float]
    h: Callable[..., Tensor | td.Distribution] | list[list[float]]
    r: list[float] | None = None
    inputs: Callable[[int], Tensor] | None = None

    def model(self, learn: bool = False) -> pf.StateSpaceModel:
        """With ``learn``, every noise that is not a callable is a parameter."""

        def noise(cov: object) -> object:
            return pf.LearnableCovariance(cov) if learn and not callable(cov) else cov

        return pf.StateSpaceModel(
            pf.Gaussian(self.mean, self.variance),
            pf.GaussianTransition(self.f, noise(self.q)),
            pf.Observation(self.h)
            if self.r is None
            else pf.GaussianObservation(self.h, noise(self.r)),
        )

    def simulate(
        self, steps: int, batch: int, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """States, observations and inputs."""
        u = None if self.inputs is None else self.inputs(steps).expand(batch, -1, -1)
        return *self.model().simulate(steps, batch, u, generator), u


def swing(x: Tensor) -> Tensor:
    return x + 0.1 * torch.stack([x[..., 1], -x[..., 0].sin()], -1)


def drive(x: Tensor, u: Tensor) -> Tensor:
    """The inputs are dt, speed, turn rate, and the anchor's position."""
    distance, turn = u[..., 0] * u[..., 1], u[..., 0] * u[..., 2]
    heading = x[..., 2] + turn / 2
    return x + torch.stack([distance * heading.cos(), distance * heading.sin(), turn], -1)


def laps(steps: int) -> Tensor:
    """Inputs like those of the real UWB run: circles, between four anchors that take turns."""
    anchors = torch.tensor([[0.0, 0.0], [0.0, 2.4], [2.4, 2.4], [2.4, 0.0]])
    odometry = torch.tensor([0.128, 0.25, 0.4]).expand(steps, -1)
    return torch.cat([odometry, anchors[torch.arange(steps) % 4]], -1)


def radar(x: Tensor) -> Tensor:
    return torch.stack([x[..., :2].norm(dim=-1), torch.atan2(x[..., 1], x[..., 0])], -1)


def hunt(x: Tensor) -> Tensor:
    """Lotka and Volterra's equations with crowding, for the logarithms of prey and predators."""
    prey, predators = x.exp().unbind(-1)
    return x + 0.1 * torch.stack([1.2 - 0.2 * prey - predators, prey - 1], -1)


_COAST = [[1.0, 0, 1, 0], [0, 1, 0, 1], [0, 0, 0.95, 0], [0, 0, 0, 0.95]]

CASES = {
    "pendulum": Case([1, 0], [0.1, 0.1], swing, [1e-3, 1e-3], lambda x: x[..., :1].sin(), [0.04]),
    "Poisson": Case([0], [0.5], lambda x: 0.9 * x, [0.1], lambda x: td.Poisson((1 + x).exp())),
    "UWB robot": Case(
        [1.652055, 2.219178, 3.1],
        [0.1, 0.1, 3],
        drive,
        lambda x, u: u[..., :1] * x.new_tensor([0.02**2, 0.02**2, 0.05**2]),
        lambda x, u: (x[..., :2] - u[..., 3:]).norm(dim=-1, keepdim=True),
        [0.01],
        laps,
    ),
    "radar": Case(
        [1000, 500, 0, 0],
        [400, 400, 4, 4],
        lambda x: torch.cat([x[..., :2] + x[..., 2:], 0.95 * x[..., 2:]], -1),
        [0.1, 0.1, 0.5, 0.5],
        radar,
        [4, math.radians(0.5) ** 2],
    ),
    "predators": Case(
        [0.3, -0.3], [0.1, 0.1], hunt, [1e-3, 1e-3], lambda x: x[..., :1].exp(), [0.04]
    ),
    "volatility": Case(
        [0], [0.6], lambda x: 0.95 * x, [0.06], lambda x: td.Normal(0.0, (x / 2).exp())
    ),
    "linear": Case(
        [0] * 4, [1] * 4, _COAST, [0.1, 0.1, 0.5, 0.5], [[1.0, 0, 0, 0], [0, 1, 0, 0]], [4, 4]
    ),
}
