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


SYSTEMS = {make.__name__: make for make in (carriage, circuit, heater, plant, basins)}


def valve(rng: Generator) -> Recording:
    """A crane's oil pressure: a valve with a dead band fills a resonant, leaking cylinder."""
    u = signal.lfilter([0.5], [1, -0.5], _held(rng, 512, 16) * _held(rng, 512, 40), axis=0)
    flow = np.tanh(5 * np.sign(u) * (abs(u) - 0.05).clip(0))[:, 0]
    swing = signal.lfilter([0, 1, -1], np.poly(0.96 * np.exp([0.3j, -0.3j])).real, flow)
    return _noisy(rng, 0.5 * swing + signal.lfilter([0, 0.06], [1, -0.97], flow), 0.05), u


def duffing(rng: Generator) -> Recording:
    """A spring that stiffens."""
    u, place, speed, places = 1.5 * _held(rng, 400, 3), 0.0, 0.0, []
    for force in u[:, 0]:
        for _ in range(10):
            speed += 0.05 * (force - 0.4 * speed - place - place**3)
            place += 0.05 * speed
        places.append(place)
    return _noisy(rng, np.array(places), 0.05), u


def reactor(rng: Generator) -> Recording:
    """Van de Vusse's, whose gain changes sign with the flow."""
    u, a, b, levels = 1.1 + _held(rng, 300, 8), 0.4, 0.15, []
    for flow in u[:, 0]:
        for _ in range(5):
            a, b = a + 0.06 * (flow * (1 - a) - a - a * a), b + 0.06 * (a - b - flow * b)
        levels.append(b)
    return _noisy(rng, np.array(levels), 0.05), u


def dryer(rng: Generator) -> Recording:
    """Nearly linear, with a short dead time, and a draught that is not measured."""
    u = np.sign(_held(rng, 500, 3))
    z = signal.lfilter([0, 0, 0, 0.07, 0.04], [1, -1.28, 0.4], u[:, 0])
    draught = signal.lfilter([0.015], [1, -0.95], rng.normal(size=500))
    return _noisy(rng, z + 0.1 * z**2 + draught, 0.03), u


def gauge(rng: Generator) -> Recording:
    """A lag behind a sensor that saturates softly; 250 steps."""
    u = 2 * _held(rng, 250, 6)
    z = np.tanh(2 * signal.lfilter([0, 0.1, 0.08], [1, -1.3, 0.48], u[:, 0]))
    return _noisy(rng, z, 0.08), u


def motor(rng: Generator) -> Recording:
    """An angle, which integrates a speed with quadratic drag and a gusty load."""
    u, speed, speeds = _held(rng, 400, 10), 0.0, []
    for push in u[:, 0]:
        speed += 0.3 * (push - 0.5 * speed - 0.5 * speed * abs(speed)) + 0.01 * rng.normal()
        speeds.append(speed)
    return _noisy(rng, np.cumsum(speeds), 0.005), u


def pipe(rng: Generator) -> Recording:
    """A lag after a dead time of 25 steps."""
    u = rng.normal(size=(400, 1))
    return _noisy(rng, signal.lfilter([0] * 25 + [1], [1, -0.7], u[:, 0]), 0.04), u


SHORT = {make.__name__: make for make in (valve, duffing, reactor, dryer, gauge, motor, pipe, belt)}
