"""A first, linear model of recordings, by canonical variate analysis (Larimore, 1990).

The state is whatever of the recent past best foretells the near future, once the future's inputs
are allowed for. With the states known, the matrices follow by least squares. They are then polished
until they simulate as well as they can, since on a nonlinear system that first fit is unreliable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.linalg import eye

# How long the past and the future may be, in steps. No one length suits every system, so each is
# tried, and the fit that best simulates the longest of them is kept.
_SPANS = (1, 2, 3, 6, 12, 24, 48)
# This is only a start for training, so its stretches and its steps are held to a few seconds' work.
_MOST_ROWS, _MOST_POLISHED, _POLISHING_STEPS = 5000, 1250, 150
_RIDGE = 1e-6  # Of standardised columns, which may be constant or alike.
_DISTINCT = 0.2  # Coordinates that are more alike than this would slow a fit down.
_SLOWEST = 0.999  # The largest size of an eigenvalue.


class Linear(NamedTuple):
    """``x_t = step @ (x_{t-1}, u_t)`` and ``z_t = reading @ x_t[:k]``, with k = min(D, M)."""

    step: Tensor  # [D, D + U]
    reading: Tensor  # [M, k]
    change: float  # How far a coordinate, of variance 1, typically moves in a step.
    error: float  # The mean square of its simulations, a few dozen steps long.


def regress(targets: Tensor, given: Tensor) -> Tensor:
    gram = given.mT @ given / len(given) + _RIDGE * eye(given.shape[1], given)
    return torch.linalg.solve(gram, given.mT @ targets / len(given))


def _whitener(rows: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(rows.mT @ rows / len(rows))
    return vectors / (values.clamp(min=0) + 1e-4 * values.max() + 1e-12).sqrt()


def _windows(series: list[Tensor], length: int, whole: int) -> Tensor:
    """Stretches [n, length, M + U], with nothing missing in their first ``whole`` steps."""
    stride = sum(map(len, series)) // _MOST_ROWS + 1
    padded = [pad(rows, (0, 0, 0, length), value=math.nan) for rows in series]
    found = torch.cat([rows.unfold(0, length, stride).mT for rows in padded])
    return found[~found[:, :whole].isnan().any((1, 2))]


def _interpolated(rows: Tensor, sensors: int) -> Tensor:
    """With straight lines between each sensor's readings."""
    filled, time = rows.numpy().copy(), np.arange(len(rows))
    for column in filled.T[:sensors]:
        if (seen := ~np.isnan(column)).any():
            column[:] = np.interp(time, time[seen], column[seen], np.nan, np.nan)
    return torch.from_numpy(filled)


class _Model(NamedTuple):
    step: Tensor  # [D, D + U]
    reading: Tensor  # [M, D]
    basis: Tensor  # [span (M + U), D]; it takes a past to its state

    def error(self, rows: Tensor) -> Tensor:
        """The mean squared error of simulating the ``rows`` [n, T, M + U] after their past."""
        sensors, span = len(self.reading), len(self.basis) // rows.shape[2]
        x, states = rows[:, :span].flatten(1) @ self.basis, []
        z, u = rows[:, span:].tensor_split([sensors], -1)
        for given in u.nan_to_num().unbind(1):
            states.append(x := torch.cat([x, given], 1) @ self.step.mT)
        seen = ~z.isnan() & (u.isnan().any(-1, keepdim=True).cumsum(1) == 0)
        misses = (torch.stack(states, 1) @ self.reading.mT - z.nan_to_num()) * seen
        return misses.square().sum() / seen.sum()


def linear_fit(series: list[Tensor], sensors: int, size: int) -> Linear | None:
    """For standardised ``series`` [T, M + U], readings first. None if they are too short."""
    found = []
    if len(_windows(series, 3, 3)) < len(_windows(series, 3, 0)) / 4:  # As with several rates.
        series = [_interpolated(rows, sensors) for rows in series]
    for span in _SPANS:
        rows = _windows(series, 2 * span + 1, 2 * span + 1)
        if span * sensors >= size and len(rows) >= 4 * span * rows.shape[2]:
            model, stretches = _fit(rows, sensors, size), _windows(series, span + _SPANS[-1], span)
            found.append((float(model.error(stretches)), model, stretches, rows[:, : span + 1]))
    if not found:
        return None
    _, model, stretches, pasts = min(found, key=lambda entry: entry[0])
    model = _polished(model, stretches[:: len(stretches) // _MOST_POLISHED + 1])
    return Linear(*_standard(model, pasts), float(model.error(stretches)))


def linear_order(fit: Callable[[int], Linear | None]) -> int:
    """The size of the state from which two more, in turn, gain less than a tenth in error."""
    best, least, size = 1, math.inf, 1
    while size <= best + 2 and (found := fit(size)) is not None:
        if (error := math.sqrt(found.error + _RIDGE)) < 0.9 * least:
            best, least = size, error
        size += 1
    return best


def _fit(rows: Tensor, sensors: int, size: int) -> _Model:
    span = rows.shape[1] // 2
    past, later = rows[:, :span].flatten(1), rows[:, 1 : span + 1].flatten(1)
    future, driven = rows[:, span:-1, :sensors].flatten(1), rows[:, span:-1, sensors:].flatten(1)
    left, foretold = (v - driven @ regress(v, driven) for v in (past, future))
    whitener = _whitener(left)
    cross = (left @ whitener).mT @ (foretold @ _whitener(foretold))
    basis = whitener @ torch.linalg.svd(cross, full_matrices=False)[0][:, :size]
    basis = basis @ _whitener(past @ basis)
    z, u, after = rows[:, span, :sensors], rows[:, span, sensors:], later @ basis
    step = regress(after, torch.cat([past @ basis, u], 1)).mT
    return _Model(_stable(step), regress(z, after).mT, basis)


def _stable(step: Tensor) -> Tensor:
    own, driven = step.tensor_split([len(step)], 1)
    radius = torch.linalg.eigvals(own).abs().max()
    return torch.cat([own * _SLOWEST / radius.clamp(min=_SLOWEST), driven], 1)


@torch.enable_grad()
def _polished(model: _Model, rows: Tensor) -> _Model:
    weights = [value.contiguous().clone().requires_grad_() for value in model]
    first = model.error(rows)
    optimizer = torch.optim.LBFGS(weights, max_iter=_POLISHING_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := (_Model(*weights).error(rows) + _RIDGE).log()).backward()
        return value

    optimizer.step(loss)
    step, reading, basis = (weight.detach() for weight in weights)
    is_better = _Model(step, reading, basis).error(rows) < first
    return _Model(_stable(step), reading, basis) if is_better else model


def _standard(model: _Model, pasts: Tensor) -> tuple[Tensor, Tensor, float]:
    """In coordinates of variance 1, the first of which are all that the sensors read."""
    (sensors, size), step = model.reading.shape, model.step
    before, after = (rows.flatten(1) @ model.basis for rows in (pasts[:, :-1], pasts[:, 1:]))
    turn = _whitener(before)
    turn = turn @ torch.linalg.svd(turn.inverse() @ model.reading.mT)[0]
    turn = turn @ _upstream(turn.mT @ step[:, :size] @ turn.mT.inverse(), sensors)
    back = turn.mT.inverse()
    step = turn.mT @ torch.cat([step[:, :size] @ back, step[:, size:]], 1)
    change = float(((after - before) @ turn).square().mean().sqrt())
    return step, (model.reading @ back)[:, :sensors], change


def _upstream(step: Tensor, read: int) -> Tensor:
    """New coordinates [D, D], of which those that are not read drive the others but hardly feel
    them. A system's parts are often in such a chain, and its limits then lie along the axes."""
    kept = eye(len(step), step)
    if read >= len(step):
        return kept
    poles, modes = torch.linalg.eig(step.mT)
    largest = modes[read:].abs().argmax(0, keepdim=True)
    modes = modes * modes[read:].gather(0, largest).sgn().conj()
    modes = torch.where(poles.imag < 0, modes.imag, modes.real)
    fastest = modes[:, poles.abs().argsort(stable=True)[: len(step) - read]]
    turned = torch.cat([kept[:, :read], torch.linalg.qr(fastest)[0]], 1)
    return turned if torch.linalg.svdvals(turned).min() > _DISTINCT else kept
