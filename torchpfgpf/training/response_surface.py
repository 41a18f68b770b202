"""The peak of a log-likelihood that can only be estimated, by response surfaces.

Each round estimates it at points round the best guess, fits a quadratic to them, and steps toward
that one's peak (Box and Wilson, 1951; Diggle and Gratton, 1984). The points spread as far as the
quadratic takes to fall clearly by more than the noise. The last one's curvature gives the errors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Estimator = Callable[[np.ndarray], float]  # Independent at each call; -inf where the model fails.

MOST_NUMBERS = 20  # A round needs about half the square of them in evaluations.
# The points lie where the quadratic has fallen by so many nats, or so many times the noise.
_FALL, _OVER_NOISE = 1.0, 4.0
_LONGEST_STEP, _MOST_GROWTH = 2.0, 2.0  # In a round, beside the points' spread.
_WIDEST = 3.0  # That spread, in sizes of the values. An axis that stays level so far is loose.
_NEAR, _POOLED = 0.1, 10  # It ends within so many nats, with so many points for each coefficient.


class Peak(NamedTuple):
    x: np.ndarray
    firm: np.ndarray  # Columns whose outer products sum to the estimate's covariance,
    loose: np.ndarray  # and those along which the likelihood is level.
    is_there: bool


def _first_axes(estimate: Estimator, x: np.ndarray, level: float, fall: float) -> np.ndarray:
    """Along each coordinate, as far as changes the likelihood by about the ``fall``."""
    axes = np.diag(np.where(x == 0, 1.0, np.abs(x)) / 10)
    for axis, widest in zip(axes, _WIDEST * np.abs(x).clip(min=1), strict=True):
        for _ in range(6):
            change = max(abs(estimate(x + sign * axis) - level) for sign in (1, -1))
            if fall < change < 16 * fall or (change <= fall and 3 * axis.max() > widest):
                break
            axis *= 3 if change <= fall else 1 / 3
    return axes


def _quadratic(z: np.ndarray, values: np.ndarray, fall: float) -> tuple[np.ndarray, np.ndarray]:
    """Its slope and minus its second derivatives at zero. Points far down a cliff count less."""
    size = z.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.c_[np.ones(len(z)), z, z[:, rows] * z[:, columns]]
    weights = 1 / (1 + (values.max() - values) / (8 * fall))
    found = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=None)[0]
    upper = np.zeros((size, size))
    upper[rows, columns] = found[1 + size :]
    return found[1 : 1 + size], -upper - upper.T


def peak(estimate: Estimator, x: np.ndarray, has_budget: Callable[[], bool], seed: int) -> Peak:
    """From the first guess ``x`` on, for as long as it ``has_budget``."""
    size, random = len(x), np.random.default_rng(seed)
    terms, points, values = (size + 1) * (size + 2) // 2, np.zeros((0, size)), np.zeros(0)
    repeats = [estimate(x) for _ in range(3)]
    noise = float(np.std(repeats, ddof=1)) if np.isfinite(repeats).all() else 0.0
    fall = max(_FALL, _OVER_NOISE * noise)
    axes = _first_axes(estimate, x, max(repeats), fall)
    found, last = Peak(x, axes, axes[:, :0], False), -math.inf
    while has_budget():
        z = random.normal(size=((terms + size) // 2 + 3, size))
        z *= random.uniform(0.8, 1.2, (len(z), 1)) / np.linalg.norm(z, axis=1, keepdims=True)
        new = x + np.r_[np.zeros((3, size)), z, -z] @ axes.T
        results = np.array([estimate(point) for point in new])
        is_finite, level = np.isfinite(results), np.median(results[:3])
        points, values = np.r_[points, new[is_finite]], np.r_[values, results[is_finite]]
        if is_finite[:3].all():
            spread = float(results[:3].std(ddof=1))
            noise = math.sqrt((min(noise, 10 * spread) ** 2 + spread**2) / 2)
        z = np.linalg.solve(axes, (points - x).T).T
        is_near = np.linalg.norm(z, axis=1) < 1.5
        if is_near.sum() <= terms or not level > last - fall:  # The last step went too far.
            x = points[values.argmax()] if len(values) else x
            axes, last = axes / _MOST_GROWTH, -math.inf
            continue
        slope, matrix = _quadratic(z[is_near], values[is_near], fall)
        bends, turn = np.linalg.eigh(matrix)
        axes, slope = axes @ turn, slope @ turn
        step = slope / np.maximum(bends, np.linalg.norm(slope) / _LONGEST_STEP + 1e-9)
        step *= _LONGEST_STEP / max(float(np.linalg.norm(step)), _LONGEST_STEP)
        x, last = x + axes @ step, level
        # Far from the peak the points spread further, so that the steps may be long.
        fall = max(_FALL, _OVER_NOISE * noise, slope @ step / 2)
        room = _WIDEST / np.abs(axes / np.abs(x).clip(min=1)[:, None]).max(0)
        wanted = np.sqrt(2 * fall / bends.clip(min=1e-9))
        growth = np.minimum(wanted, room).clip(1 / _MOST_GROWTH, _MOST_GROWTH)
        is_firm = wanted < _MOST_GROWTH * np.maximum(room, 1)
        gain = (slope * step)[is_firm].sum() / 2 + np.abs(slope[~is_firm]).sum() / 10
        is_there = gain < _NEAR * fall and np.abs(np.log(growth)).max() < 0.4
        firm = axes[:, is_firm] / np.sqrt(bends[is_firm])
        found, axes = Peak(x, firm, axes[:, ~is_firm], bool(is_there)), axes * growth
        if is_there and is_near.sum() >= _POOLED * (terms + 3):
            break
    return found
