"""A first, linear model of recordings, by canonical variate analysis (Larimore, 1990).

The state is whatever of the recent past best foretells the near future, once the future's inputs
are allowed for. With the states known, the matrices follow by least squares.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# How long the past and the future may be, in steps. No one length suits every system, so each is
# tried, and the fit that best simulates the longest of them is kept.
_SPANS = (1, 2, 3, 6, 12, 24, 48)
_MOST_ROWS = 5000
_RIDGE = 1e-6
_SLOWEST = 0.999  # The largest size of an eigenvalue.


class Linear(NamedTuple):
    """``x_t = step @ (x_{t-1}, u_t)`` and ``z_t = reading @ x_t[:k]``, with k = min(D, M)."""

    step: Tensor  # [D, D + U]
    reading: Tensor  # [M, k]
    change: float  # How far a coordinate, of variance 1, typically moves in a step.


def _regress(targets: Tensor, given: Tensor) -> Tensor:
    gram = given.mT @ given / len(given) + _RIDGE * torch.eye(given.shape[1]).to(given)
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


def linear_fit(series: list[Tensor], sensors: int, size: int) -> Linear | None:
    """For standardised ``series`` [T, M + U], readings first. None if they are too short."""
    best, least = None, math.inf
    for span in _SPANS:
        rows = _windows(series, 2 * span + 1, 2 * span + 1)
        if span * sensors < size or len(rows) < 4 * span * rows.shape[2]:
            continue
        fit, basis = _fit(rows, sensors, size)
        rows, errors = _windows(series, span + _SPANS[-1], span), []
        x = rows[:, :span].flatten(1) @ basis
        for row in rows[:, span:].unbind(1):
            x = torch.cat([x, row[:, sensors:]], 1) @ fit.step.mT
            errors.append(x[:, :sensors] @ fit.reading.mT - row[:, :sensors])
        if (error := float(torch.stack(errors).square().nanmean())) < least:
            best, least = fit, error
    return best


def _fit(rows: Tensor, sensors: int, size: int) -> tuple[Linear, Tensor]:
    """Also returns what takes a past to its state."""
    span = rows.shape[1] // 2
    past, later = rows[:, :span].flatten(1), rows[:, 1 : span + 1].flatten(1)
    future, driven = rows[:, span:-1, :sensors].flatten(1), rows[:, span:-1, sensors:].flatten(1)
    left, foretold = (v - driven @ _regress(v, driven) for v in (past, future))
    whitener = _whitener(left)
    cross = (left @ whitener).mT @ (foretold @ _whitener(foretold))
    basis = whitener @ torch.linalg.svd(cross, full_matrices=False)[0][:, :size]
    basis = basis @ _whitener(past @ basis)
    # Turn the state, so that its first coordinates are all that the sensors read.
    z, u = rows[:, span, :sensors], rows[:, span, sensors:]
    basis = basis @ torch.linalg.svd(_regress(z, later @ basis))[0]
    before, after = past @ basis, later @ basis
    step = _regress(after, torch.cat([before, u], 1)).mT
    step[:, :size] *= _SLOWEST / torch.linalg.eigvals(step[:, :size]).abs().max().clamp(
        min=_SLOWEST
    )
    change = float((after - before).square().mean().sqrt())
    return Linear(step, _regress(z, after[:, :sensors]).mT, change), basis
