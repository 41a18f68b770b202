"""The curvature of a noisy function, and the directions in which it has none to be trusted.

Gradients are compared along conjugate axes, each about one standard error long. Shorter steps
would drown in the noise, and steps along the coordinates would miss a narrow valley.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_STEP = 0.01  # As a share of a value, before anything is known.
_GROWTH = 10.0  # How much longer than the last ones new axes may be.
MOST_REFITS = 4  # Of the axes at one point, and of a point for the same axes.
# An axis is not firm if its curvature changes by so many times itself within one standard error.
# A curved valley with a level floor gives 1.4 divided by the step, or more.
_MOST_BEND = 3.0
# How far to look along an axis that is not, in sizes of the values, and for how many nats.
_REACH, _WORTH = (0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15), 0.1
# A curvature below the first is none. Along such an axis, the second's share of a slope counts.
_FLAT, _LOOSE_SHARE = 1e-4, 0.3
# Axes will do once every curvature along them is within this factor of one. A probe that climbs by
# so many nats is far too long: it is turned and shortened by that factor, at most so often.
_MISFIT, _MOST_SHORTENINGS = 5.0, 8
_QUADRATURE = 0.02  # In nats: what a curved valley may leave of the error of Simpson's rule.


class Point(NamedTuple):
    x: np.ndarray
    value: float
    slope: np.ndarray


Function = Callable[[np.ndarray], Point]


class Curvature(NamedTuple):
    step: float  # How far along an axis the gradient is compared.
    axes: np.ndarray  # Columns.
    matrix: np.ndarray  # The second derivatives along the axes.
    firm: np.ndarray  # Whether the function is a parabola that opens upward, along each axis.
    downhill: Point | None = None  # A lower point, if one has been seen.
    roughness: float = 0.0  # How much the slope along an axis jumps between points that are close.
    mismatch: np.ndarray = np.zeros(0)  # Between the values and the slopes, along each axis.

    @staticmethod
    def roughly(function: Function, at: Point, step: float) -> "Curvature":
        axes = np.diag(np.where(at.x == 0, 1.0, np.abs(at.x))) * (_FIRST_STEP / step)
        axes, ahead = _probes(function, at, step, axes)
        axes = _conjugate(at, axes, _differences(axes, ahead, at, step), _GROWTH**2)
        return Curvature(step, axes, np.eye(len(axes)), np.zeros(len(axes), bool))

    def guessed(self, at: Point, axes: np.ndarray, matrix: np.ndarray) -> "Curvature":
        """With the axes that suit such a ``matrix`` of second derivatives along other ``axes``."""
        return self._replace(axes=_conjugate(at, axes, matrix, _GROWTH**2))

    def spaced(self, function: Function, at: Point, least: float) -> "Curvature":
        """With a step that is long beside the slope's jumps, which resampling makes large."""
        nudge = _FIRST_STEP * least * self.axes.sum(1) / len(self.axes)
        ahead, behind = function(at.x + nudge), function(at.x - nudge)
        jumps = (ahead.slope + behind.slope - 2 * at.slope) @ self.axes / 3**0.5
        is_inside = np.isfinite(ahead.value + behind.value)
        roughness = float(self.mismatch[~self.firm].max(initial=np.abs(jumps).max() * is_inside))
        step = float(_MISFIT * np.clip(roughness, least / _MISFIT, least))
        return self._replace(step=step, roughness=roughness)

    @property
    def is_too_rough(self) -> bool:
        return self.roughness > self.step / 2

    def measured(self, function: Function, at: Point) -> "Curvature":
        """The curvature ``at`` another point, with this one's axes as a first guess."""
        step = self.step
        axes, ahead = _probes(function, at, step, self.axes)
        for _ in range(MOST_REFITS):
            matrix = _differences(axes, ahead, at, step)
            sizes = np.abs(np.linalg.eigvalsh(matrix + matrix.T)) / 2
            if sizes.min() > 1 / _MISFIT and sizes.max() < _MISFIT:
                break
            axes, ahead = _probes(function, at, step, _conjugate(at, axes, matrix, _GROWTH))
        behind = [function(at.x - step * axis) for axis in axes.T]
        forward, backward = (
            _differences(axes, ahead, at, step),
            -_differences(axes, behind, at, step),
        )
        # At the edge of the model's domain, one side has to do.
        backward = np.where([np.isfinite(point.value) for point in behind], backward, forward)
        matrix = (forward + backward) / 2
        own = np.diag(matrix)
        change = (forward - backward) / np.sqrt(np.abs(own).clip(min=0.1))[:, None] / step
        is_steady = np.linalg.norm(change, axis=0) < _MOST_BEND * np.abs(own)
        firm, lowest = is_steady & (own > _FLAT), min(ahead + behind, key=lambda p: p.value)
        while firm.any() and np.linalg.eigvalsh(_block(matrix, firm))[0] <= 0:
            firm[np.flatnonzero(firm)[-1]] = False
        is_saddle = (is_steady & (own < -0.1)).any() and lowest.value < at.value
        mismatch = (
            np.array([_mismatch(v, at, w) for v, w in zip(behind, ahead, strict=True)]) / step
        )
        downhill = lowest if is_saddle else None
        return Curvature(step, axes, matrix, firm, downhill, self.roughness, mismatch)

    def _firm_root(self) -> np.ndarray:
        """Columns whose outer products sum to the inverse of the curvature, on the firm axes."""
        factor = np.linalg.cholesky(_block(self.matrix, self.firm))
        return self.axes[:, self.firm] @ np.linalg.inv(factor).T

    def spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """That root; and the other axes, with the firm ones following to stay in the valley."""
        firm, coupling = self.firm, self.matrix[~self.firm][:, self.firm].T
        following = self.axes[:, firm] @ np.linalg.solve(_block(self.matrix, firm), coupling)
        return self._firm_root(), self.axes[:, ~firm] - following

    def distance(self, at: Point) -> float:
        """How many standard errors away the minimum is."""
        firm, loose = self.spreads()
        # Along a loose axis, only a slope that is worth a good part of a nat counts.
        return float(
            np.hypot(
                np.linalg.norm(at.slope @ firm), _LOOSE_SHARE * np.linalg.norm(at.slope @ loose)
            )
        )

    def newton(self, at: Point) -> np.ndarray:
        root = self._firm_root()
        return -root @ (at.slope @ root)

    def explored(self, function: Function, at: Point) -> "Curvature":
        """Look far down each loose axis. A variance that is much too small has hardly any slope,
        and yet is not at its best."""
        lowest = at
        for axis in self.spreads()[1].T if self.downhill is None else ():
            stride = -np.sign(at.slope @ axis) * axis / np.abs(axis / _sizes(at)).max()
            for share in _REACH if stride.any() else ():
                point = function(at.x + share * stride)
                lowest = min(lowest, point, key=lambda p: p.value)
                if point.value > lowest.value + _WORTH:
                    break
        return self._replace(downhill=lowest) if lowest.value < at.value - _WORTH else self

    def careful_axes(self, at: Point) -> np.ndarray:
        """Axes in which a Newton step changes no value by much more than its size, or than 1."""
        damping = self.axes.T @ (self.axes * (np.abs(at.slope) / _sizes(at))[:, None])
        return self.axes @ np.linalg.inv(np.linalg.cholesky(np.eye(len(damping)) + damping)).T


def _mismatch(behind: Point, at: Point, ahead: Point) -> float:
    """The change of value that Simpson's rule on the slopes leaves unexplained. It shows jumps that
    are too far apart for a nudge to meet."""
    rise = (behind.slope + 4 * at.slope + ahead.slope) @ (ahead.x - behind.x) / 6
    gap = abs(ahead.value - behind.value - rise)
    return float(gap) if _QUADRATURE < gap < np.inf else 0.0


def _sizes(at: Point) -> np.ndarray:
    return np.abs(at.x).clip(min=1)


def _block(matrix: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T)[keep][:, keep] / 2


def _probes(
    function: Function, at: Point, step: float, axes: np.ndarray
) -> tuple[np.ndarray, list[Point]]:
    """A point along each axis. An axis that is far too long, or leaves the domain, is changed."""
    axes, points = axes.copy(), []
    for axis in axes.T:
        for _ in range(_MOST_SHORTENINGS):
            point = function(at.x + step * axis)
            climb = abs((point.slope - at.slope) @ axis) * step
            if np.isfinite(point.value) and climb < _MISFIT * max(1, step) ** 2:
                break
            axis /= -_MISFIT
        else:
            point = at
        points.append(point)
    return axes, points


def _differences(axes: np.ndarray, points: list[Point], at: Point, step: float) -> np.ndarray:
    """Column i is the change of the slopes along all the axes, for a unit along axis i."""
    return axes.T @ np.stack([point.slope - at.slope for point in points], 1) / step


def _conjugate(at: Point, axes: np.ndarray, matrix: np.ndarray, growth: float) -> np.ndarray:
    """New axes by Gram and Schmidt's method. The coordinates that are worst determined come last,
    so that no other axis moves them."""
    inverse, matrix = np.linalg.inv(axes), (matrix + matrix.T) / 2
    left, found = list((inverse * _sizes(at)).T), []
    while left:
        axis = left.pop(int(np.argmax([v @ matrix @ v for v in left])))
        own, least = axis @ matrix @ axis, axis @ axis / growth**2
        if own > _FLAT * least:
            left = [v - axis * (axis @ matrix @ v) / own for v in left]
        found.append(axis / np.sqrt(max(abs(own), least)))
    return axes @ np.stack(found, 1)
