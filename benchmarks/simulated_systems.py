"""Systems of kinds that the real records lack. Each returns a recording (z [T, M], u [T, U])."""

import numpy as np
from numpy.random import Generator
from scipy import signal

Recording = tuple[np.ndarray, np.ndarray]


def _held(rng: Generator, steps: int, hold: int, width: int = 1) -> np.ndarray:
    return rng.uniform(-1, 1, (steps // hold + 1, width)).repeat(hold, 0)[:steps]


def _noisy(rng: Generator, z: np.ndarray, share: float) -> np.ndarray:
    z = z.reshape(len(z), -1)
    return z + share * z.std(0) * rng.normal(size=z.shape)


def carriage(rng: Generator) -> Recording:
    """A mass with dry friction, under position control. It integrates its input, the force."""
    target = signal.lfilter(*signal.butter(3, 0.01), 0.2 * _held(rng, 4000, 200)[:, 0])
    place, speed, rows = 0.0, 0.0, []
    for goal in target:
        force = np.clip(4000 * (goal - place) - 600 * speed + 10 * rng.normal(), -350, 350)
        for _ in range(10):
            speed += 0.001 * (force - 200 * speed - 20 * np.tanh(speed / 0.002) + 3) / 95
            place += 0.001 * speed
        rows.append((place, force))
    z, u = np.array(rows).T
    return _noisy(rng, z, 0.001), u[:, None]


def circuit(rng: Generator) -> Recording:
    """A diode between two filters of the third order, as in the Wiener-Hammerstein benchmark."""
    u = signal.lfilter(*signal.butter(6, 0.4), rng.normal(size=30_000))
    inner = signal.lfilter(*signal.cheby1(3, 0.5, 0.17), u)
    inner = inner - 0.7 * np.logaddexp(0, 10 * (inner - 0.3)) / 10
    return _noisy(rng, signal.lfilter(*signal.cheby2(3, 40, 0.2), inner), 0.002), u[:, None]


def belt(rng: Generator) -> Recording:
    """A short record of a resonant drive, whose sensor cannot tell the direction."""
    u = 0.6 + 1.5 * _held(rng, 500, 5)
    poles = np.poly([0.8, 0.93 * np.exp(0.5j), 0.93 * np.exp(-0.5j)]).real
    return _noisy(rng, abs(signal.lfilter([0, poles.sum()], poles, u[:, 0])), 0.05), u


def heater(rng: Generator) -> Recording:
    """A slow lag with a dead time of eight steps, heated by the square of its input."""
    u = 1 + _held(rng, 1000, 7)
    z = signal.lfilter([0] * 8 + [0.004], np.poly([0.98, 0.8]), u[:, 0] ** 2 - 4 / 3)
    return _noisy(rng, z, 0.03), u


def plant(rng: Generator) -> Recording:
    """Six sensors and three inputs on four states."""
    fixed = np.random.default_rng(0)
    a, b, c = (fixed.normal(size=shape) for shape in ((4, 4), (4, 3), (6, 4)))
    x, u, states = np.zeros(4), _held(rng, 1500, 12, 3), []
    for row in u:
        states.append(x := 0.9 * x + 0.1 * np.tanh(0.5 * a @ x + b @ row))
    return _noisy(rng, np.array(states) @ c.T, 0.05), u


def basins(rng: Generator) -> Recording:
    """A short record of two basins in a row, which overflow. The lower one's gauge is crooked."""
    u = signal.lfilter(*signal.butter(2, 0.03), rng.normal(size=1200))[200:]
    u = (2.8 + 1.05 * (u - u.mean()) / u.std()).clip(0.3)
    upper, lower, levels = 5.0, 3.5, []
    for pump in u:
        upper = max(upper + 0.12 * pump - 0.13 * upper**0.5 + 0.01 * rng.normal(), 0)
        upper, spilled = min(upper, 10), max(upper - 10, 0)
        levels.append(lower := min(lower + 0.12 * upper**0.5 - 0.135 * lower**0.5 + spilled, 10))
    z = np.interp(levels, [0, 3, 3.6, 7, 10], [1.5, 3.7, 4.8, 8, 10.2])
    return _noisy(rng, z, 0.01).clip(max=10), u[:, None]


SYSTEMS = {make.__name__: make for make in (carriage, circuit, belt, heater, plant, basins)}
