"""Models with networks or many readings, written as their users would write them."""

import json
from pathlib import Path

import torch
from torch import Tensor, nn
from torch import distributions as td
from torch.nn.functional import softplus

import torchpfgpf as pf


def mlp(*sizes: int) -> nn.Sequential:
    first, hidden, last = sizes
    return nn.Sequential(nn.Linear(first, hidden), nn.SiLU(), nn.Linear(hidden, last))


class Markov(nn.Module):
    """A deep Markov model. A ``noise`` makes its readings Gaussian, and else they are binary."""

    def __init__(
        self, size: int, readings: int, noise: float | None = None, hidden: int = 64
    ) -> None:
        super().__init__()
        self.size, self.readings, self.noise = size, readings, noise
        self.drift, self.spread = mlp(size, hidden, size), mlp(size, hidden, size)
        self.decoder = mlp(size, hidden, readings)

    def move(self, x: Tensor) -> td.Normal:
        return td.Normal(0.5 * x + self.drift(x), softplus(self.spread(x)) + 0.01)

    def emit(self, x: Tensor) -> td.Distribution:
        value = self.decoder(x)
        return td.Bernoulli(logits=value) if self.noise is None else td.Normal(value, self.noise)

    def model(self) -> pf.StateSpaceModel:
        prior = pf.Gaussian([0.0] * self.size, 1.0)
        return pf.StateSpaceModel(prior, pf.Transition(self.move), pf.Observation(self.emit))


class Gated(Markov):
    """With the gated transition of Krishnan, Shalit and Sontag (2017)."""

    def __init__(self, size: int, readings: int, hidden: int = 64) -> None:
        super().__init__(size, readings, hidden=hidden)
        self.gate, self.spread = mlp(size, hidden, size), nn.Linear(size, size)
        self.line = nn.Linear(size, size)
        nn.init.eye_(self.line.weight)

    def move(self, x: Tensor) -> td.Normal:
        proposed = self.drift(x)
        mean = self.line(x).lerp(proposed, self.gate(x).sigmoid())
        return td.Normal(mean, softplus(self.spread(proposed.relu())) + 0.01)


class Spiking(nn.Module):
    """Neural dynamics with additive noise, and cells whose counts are Poisson."""

    def __init__(self, size: int = 6, readings: int = 80, hidden: int = 64) -> None:
        super().__init__()
        self.size, self.readings = size, readings
        self.drift, self.decoder = mlp(size, hidden, size), mlp(size, hidden, readings)
        self.noise = pf.LearnableCovariance([0.1] * size)

    def f(self, x: Tensor) -> Tensor:
        return 0.9 * x + self.drift(x)

    def emit(self, x: Tensor) -> td.Poisson:
        return td.Poisson(self.decoder(x).exp())

    def model(self) -> pf.StateSpaceModel:
        prior = pf.Gaussian([0.0] * self.size, 1.0)
        transition = pf.GaussianTransition(self.f, self.noise)
        return pf.StateSpaceModel(prior, transition, pf.Observation(self.emit))


def chorales(folder: str) -> dict[str, list[Tensor]]:
    """Piano rolls [T, 88], for ``train``, ``valid`` and ``test``."""

    def roll(steps: list[list[int]]) -> Tensor:
        return torch.tensor([[float(key in notes) for key in range(21, 109)] for notes in steps])

    parts = json.loads((Path(folder) / "chorales" / "jsb-chorales-quarter.json").read_text())
    return {name: [roll(piece) for piece in pieces] for name, pieces in parts.items()}


class Recurrent(nn.Module):
    """A world model: a GRU's memory has no noise of its own, and drives some states that have."""

    def __init__(self, memory: int, noisy: int, readings: int = 20) -> None:
        super().__init__()
        self.sizes, self.cell = [memory, noisy], nn.GRUCell(noisy, memory)
        self.head, self.decoder = mlp(memory, 64, 2 * noisy), mlp(memory + noisy, 64, readings)

    def move(self, x: Tensor) -> td.Normal:
        memory, noisy = x.split(self.sizes, -1)
        memory = self.cell(noisy.flatten(0, -2), memory.flatten(0, -2)).view_as(memory)
        mean, spread = self.head(memory).chunk(2, -1)
        spread = torch.cat([torch.zeros_like(memory), softplus(spread) + 0.01], -1)
        return td.Normal(torch.cat([memory, mean], -1), spread, validate_args=False)

    def model(self) -> pf.StateSpaceModel:
        memory, noisy = self.sizes
        prior = pf.Gaussian([0.0] * (memory + noisy), [0.0] * memory + [1.0] * noisy)
        sensors = pf.GaussianObservation(self.decoder, 0.09)
        return pf.StateSpaceModel(prior, pf.Transition(self.move), sensors)


def filmed_pendulum(side: int, blur: float = 0.25) -> pf.StateSpaceModel:
    """A pendulum of length 1, whose bob is a ``blur`` in a picture of so many pixels a ``side``."""
    axis = torch.linspace(-1.4, 1.4, side)
    across, down = torch.cartesian_prod(axis, axis).T

    def swing(x: Tensor) -> Tensor:
        rate = 0.99 * x[..., 1] - 0.2 * x[..., 0].sin()
        return torch.stack([x[..., 0] + 0.2 * rate, rate], -1)

    def picture(x: Tensor) -> Tensor:
        angle = x[..., :1]
        return (-0.5 / blur**2 * ((across - angle.sin()) ** 2 + (down - angle.cos()) ** 2)).exp()

    return pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.0], [0.6, 0.2]),
        pf.GaussianTransition(swing, [1e-3, 1e-2]),
        pf.GaussianObservation(picture, 0.2**2),
    )


def population(size: int = 8, cells: int = 200) -> pf.StateSpaceModel:
    """Spike counts of many ``cells``, whose log-rates share a few states."""
    loadings = torch.randn(size, cells, generator=torch.Generator().manual_seed(0)) / size**0.5
    return pf.StateSpaceModel(
        pf.Gaussian([0.0] * size, 1.0),
        pf.GaussianTransition(lambda x: 0.9 * x + 0.1 * x.roll(1, -1).sin(), 0.15),
        pf.Observation(lambda x: td.Poisson((x @ loadings.to(x) - 0.5).exp())),
    )
