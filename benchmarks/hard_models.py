"""Models on which a Gaussian filter is easily wrong, as a user would write them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf


def runge_kutta(rate: Callable[[Tensor], Tensor], dt: float, steps: int) -> Callable[..., Tensor]:
    def advance(x: Tensor) -> Tensor:
        for _ in range(steps):
            k1 = rate(x)
            k2 = rate(x + dt / 2 * k1)
            k3 = rate(x + dt / 2 * k2)
            x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))
        return x

    return advance


def lorenz96(steps: int) -> pf.StateSpaceModel:
    """DAPPER's setting, with so many steps between readings."""

    def rate(x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

    return pf.StateSpaceModel(
        pf.Gaussian(torch.eye(40)[0], 0.001),
        pf.GaussianTransition(runge_kutta(rate, 0.05, steps), 0.0),
        pf.GaussianObservation(torch.eye(40), 1.0),
    )


def growth() -> pf.StateSpaceModel:
    """The input is the time, counted from 1."""
    return pf.StateSpaceModel(
        pf.Gaussian(0.0, 5.0),
        pf.GaussianTransition(lambda x, t: x / 2 + 25 * x / (1 + x**2) + 8 * (1.2 * t).cos(), 10.0),
        pf.GaussianObservation(lambda x, t: x**2 / 20, 1.0),
    )


def censored(x: Tensor) -> td.Distribution:
    """A normal reading that saturates at 1."""

    class Saturating(td.Normal):
        def sample(self, shape: tuple[int, ...] = ()) -> Tensor:
            return super().sample(shape).clamp(max=1)

        def log_prob(self, value: Tensor) -> Tensor:
            tail = torch.special.log_ndtr((self.loc - 1) / self.scale)
            return torch.where(value >= 1, tail, super().log_prob(value))

    Saturating.has_rsample = False
    return Saturating(x, 0.3)


READINGS: dict[str, Callable[[Tensor], td.Distribution]] = {
    "Student's t": lambda x: td.StudentT(2.5, x, 0.2),
    "scale only": lambda x: td.Normal(0.0, (x / 2).exp()),
    "Cauchy": lambda x: td.Cauchy(x, 0.1),
    "censored": censored,
    "binary": lambda x: td.Bernoulli(logits=3 * x),
    "uniform": lambda x: td.Uniform(x - 0.3, x + 0.3),
}


def many_readings(name: str, size: int = 20, **options: bool) -> pf.StateSpaceModel:
    """Independent states, each with a reading of its own."""
    return pf.StateSpaceModel(
        pf.Gaussian([0.0] * size, 2.0),
        pf.GaussianTransition(0.85 * torch.eye(size), 0.6),
        pf.Observation(READINGS[name], **options),
    )
