"""Small models, drawn at random from ordinary dynamics, sensors and noises, as plain callables."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf

Map = Callable[[Tensor], Tensor]


def _oscillators(force: Map) -> Callable[[Tensor, Tensor, float], Tensor]:
    """Half of the states are places, and the rest their rates."""

    def f(x: Tensor, mixing: Tensor, pace: float) -> Tensor:
        place, rate = x.chunk(2, -1)
        rate = 0.97 * rate + 0.4 * pace * (force(place) + 0.1 * (place.roll(1, -1) - place))
        return torch.cat([place + 0.4 * pace * rate, rate], -1)

    return f


# Each takes an orthogonal matrix, and a pace between a third and one.
DYNAMICS: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "linear": lambda x, mixing, pace: 0.95 * x.lerp(x @ mixing, 0.5 * pace),
    "sine": lambda x, mixing, pace: 0.8 * x + pace * (x @ mixing).sin(),
    "recurrent": lambda x, mixing, pace: 0.3 * x + (2.5 * pace * x @ mixing).tanh(),
    "two wells": lambda x, mixing, pace: 0.5 * x + pace * 2 * x / (1 + x * x) + 0.1 * x @ mixing,
    "products": lambda x, mixing, pace: (
        0.85 * x + pace * (0.5 * x * (x @ mixing).roll(1, -1)).tanh()
    ),
    "pendulums": _oscillators(lambda place: -place.sin()),
    "springs": _oscillators(lambda place: -place * (1 + (0.3 * place * place).tanh())),
}
# Each takes two projections of the state for each reading.
SENSORS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "linear": lambda a, b: a,
    "cubic": lambda a, b: a + 0.2 * a**3,
    "saturating": lambda a, b: 2 * a.tanh(),
    "exponential": lambda a, b: (0.5 * a).exp(),
    "sine": lambda a, b: 1.5 * a.sin(),
    "square": lambda a, b: 0.5 * (a + 1) ** 2,
    "product": lambda a, b: a + 0.5 * a * b,
    "range": lambda a, b: torch.hypot(a - 2, b + 1),
    "bearing": lambda a, b: 4 * torch.atan2(b, a + 6),
    "clipped": lambda a, b: a.clamp(-1, 1.5),
    "rounded": lambda a, b: (2 * a).round() / 2,
}
# Each takes a sensor's value, and a width between a tenth and one.
NOISES: dict[str, Callable[[Tensor, float], td.Distribution]] = {
    "Gaussian": lambda y, width: td.Normal(y, width),
    "growing": lambda y, width: td.Normal(y, width * (1 + 0.3 * y * y).sqrt()),
    "Student's t": lambda y, width: td.StudentT(3.0, y, width),
    "Laplace": lambda y, width: td.Laplace(y, width),
    "Cauchy": lambda y, width: td.Cauchy(y, width),
    "counts": lambda y, width: td.Poisson(torch.nn.functional.softplus(y) / width + 0.01),
    "binary": lambda y, width: td.Bernoulli(logits=y / width),
    "a scale": lambda y, width: td.Normal(0.0, (3 * (y / 6).tanh()).exp()),
}


class Drawn(NamedTuple):
    """x_0 ~ N(start, spread^2 I), x_t ~ N(f(x_{t-1}), diag(jolts)^2), z_t ~ law(x_t)."""

    name: str
    start: Tensor
    spread: float
    f: Map
    jolts: Tensor
    law: Callable[[Tensor], td.Distribution]
    model: pf.StateSpaceModel


def drawn(number: int) -> Drawn:
    """Of 1 to 8 states and 1 to 4 readings. Half have Gaussian noise of one size."""
    dice, generator = random.Random(number), torch.Generator().manual_seed(number)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def between(low: float, high: float) -> float:
        return math.exp(dice.uniform(math.log(low), math.log(high)))

    dynamics, sensor = dice.choice(list(DYNAMICS)), dice.choice(list(SENSORS))
    noise = "Gaussian" if dice.random() < 0.5 else dice.choice(list(NOISES)[1:])
    size = dice.choice([1, 2, 2, 3, 4, 4, 6, 8])
    size += size % 2 * (dynamics in ("pendulums", "springs"))
    readings, pace, width = dice.randint(1, min(size + 1, 4)), between(1 / 3, 1), between(0.1, 1)
    mixing, views = torch.linalg.qr(normal(size, size))[0], normal(size, 2 * readings) / size**0.5
    start, spread = 0.5 * normal(size), between(0.3, 1.5)
    jolts = between(0.03, 0.6) * (0.3 * normal(size)).exp()

    def f(x: Tensor) -> Tensor:
        return DYNAMICS[dynamics](x, mixing, pace)

    def h(x: Tensor) -> Tensor:
        return SENSORS[sensor](*(x @ views).chunk(2, -1))

    def law(x: Tensor) -> td.Distribution:
        return NOISES[noise](h(x), width)

    sensors = pf.GaussianObservation(h, width**2) if noise == "Gaussian" else pf.Observation(law)
    model = pf.StateSpaceModel(
        pf.Gaussian(start, spread**2), pf.GaussianTransition(f, jolts**2), sensors
    )
    name = f"{size} {dynamics}; {readings} {sensor}, {noise}"
    return Drawn(name, start, spread, f, jolts, law, model)
