"""The Kalman filter as an associative scan (Särkkä and García-Fernández, 2021).

The steps are cut into short runs. One vectorised pass sums each run up as a `_Summary`, the scan
composes those to find the belief that each run starts from, and a second pass filters the runs.
That needs a matrix inverse only for each run, where a scan over single steps needs two a step.

Within the passes a matrix is [rows, columns, B, runs], so that tiny ones make long vectors. In
every layout, one that is the same for all sequences or all steps has a 1 there, and stays so.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .associative import states_of
from .linalg import eye, symmetric
from .trees import each

# Longer runs take more calls of operators, and shorter ones more inverses.
_LONGEST_RUN = 12


class LinearModel(NamedTuple):
    """``x_t = move @ x_{t-1} + drift + N(0, noise)`` and ``y_t = slope @ x_t + N(0, I)``.

    Each leads with [B, T]. A missing reading has a slope of zero and a y of zero.
    """

    move: Tensor  # [D, D]
    drift: Tensor  # [D, 1]
    noise: Tensor  # [D, D]
    slope: Tensor  # [M, D]
    y: Tensor  # [M, 1]


class Filtered(NamedTuple):
    """Each leads with [B, T]."""

    mean: Tensor  # [D, 1]
    cov: Tensor  # [D, D]
    residual: Tensor  # [M, 1]; of each reading given the earlier ones, standardised
    spread: Tensor  # [M, 1]; the standard deviation that it was divided by


class _Summary(NamedTuple):
    """Given the state x before a run, its last is N(``move @ x + mean``, ``cov``), and its readings
    have the log-likelihood ``pull' x - x' information x / 2``, up to a constant."""

    move: Tensor
    mean: Tensor
    cov: Tensor
    pull: Tensor
    information: Tensor


def filtered(
    system: LinearModel, mean: Tensor, cov: Tensor
) -> tuple[Filtered, int, Tensor, Tensor]:
    """From N(``mean`` [B, D, 1], ``cov``). Also returns the length of a run, and the means and
    covariances [B, runs, ...] that the runs start from, which should be the last ones' ends."""
    steps = system.y.shape[1]
    length = min(_LONGEST_RUN, math.isqrt(steps))
    runs = -(-steps // length)
    rows = list(map(LinearModel._make, zip(*(_rows(v, runs, length) for v in system), strict=True)))
    summaries = each(lambda v: v.permute(2, 3, 0, 1).contiguous(), _summary(rows))
    starts = states_of((mean[:, None], cov[:, None]), summaries, runs - 1, _composed, _applied)
    (mean, cov), found = (v.permute(2, 3, 0, 1).contiguous() for v in starts), []
    for row in rows:
        mean, cov = _predicted(mean, cov, row)
        seen = []
        for slope, y in _readings(row):
            mean, cov, _, residual, spread = _updated(mean, cov, slope, y)
            seen.append((residual, spread))
        found.append((mean, cov, *map(torch.cat, zip(*seen, strict=True))))
    columns = [
        torch.stack([v.permute(2, 3, 0, 1) for v in column], 2).flatten(1, 2)[:, :steps]
        for column in zip(*found, strict=True)
    ]
    return Filtered(columns[0], symmetric(columns[1]), *columns[2:]), length, *starts


def _rows(value: Tensor, runs: int, length: int) -> list[Tensor]:
    """``value`` [B, T, r, c] at each step of the runs. The last run is filled up with anything."""
    if value.shape[1] == 1:
        return [value.permute(2, 3, 0, 1)] * length
    value = torch.cat([value, value[:, : runs * length - value.shape[1]]], 1)
    return list(value.unflatten(1, (runs, length)).permute(2, 3, 4, 0, 1).contiguous().unbind(0))


def _readings(row: LinearModel) -> Iterator[tuple[Tensor, Tensor]]:
    """Their noises are independent, so they can be taken one by one, without a factorisation."""
    return zip(row.slope.split(1), row.y.split(1), strict=True)


def _times(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[2:].numel() == 1:
        return (a.flatten(1) @ b.flatten(1)).unflatten(1, b.shape[1:])
    total = a[:, :1] * b[:1]
    for column, row in zip(a.split(1, 1)[1:], b.split(1)[1:], strict=True):
        total = torch.addcmul(total, column, row)
    return total


def _predicted(mean: Tensor, cov: Tensor, row: LinearModel) -> tuple[Tensor, Tensor]:
    cov = _times(row.move, _times(row.move, cov).transpose(0, 1))
    return _times(row.move, mean) + row.drift, cov + row.noise


def _updated(mean: Tensor, cov: Tensor, slope: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    """By one reading. Also returns the gain, the residual and the spread that standardises both."""
    across = _times(slope, cov)
    spread = (_times(slope, across.transpose(0, 1)) + 1).sqrt()
    across, residual = across / spread, (y - _times(slope, mean)) / spread
    gain = across.transpose(0, 1)
    cov = torch.addcmul(cov, gain, across, value=-1)
    return torch.addcmul(mean, gain, residual), cov, gain, residual, spread


def _summary(rows: list[LinearModel]) -> _Summary:
    """Filter each run from a state of exactly zero, and follow how all would change with that."""
    move = eye(len(rows[0].move), rows[0].move)[..., None, None]
    cov = information = torch.zeros_like(move)
    mean = pull = cov[:, :1]
    for row in rows:
        (mean, cov), move = _predicted(mean, cov, row), _times(row.move, move)
        for slope, y in _readings(row):
            mean, cov, gain, residual, spread = _updated(mean, cov, slope, y)
            seen = _times(slope, move) / spread
            move = torch.addcmul(move, gain, seen, value=-1)
            pull = torch.addcmul(pull, seen.transpose(0, 1), residual)
            information = torch.addcmul(information, seen.transpose(0, 1), seen)
    return _Summary(move, mean, cov, pull, information)


def _through(mean: Tensor, cov: Tensor, run: _Summary) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The moments after a ``run``; and the two factors by which it answers a change of the mean."""
    back = torch.linalg.inv_ex(eye(cov.shape[-1], cov) + cov @ run.information)[0]
    move = run.move @ back
    mean = move @ (mean + cov @ run.pull) + run.mean
    return mean, symmetric(move @ cov @ run.move.mT) + run.cov, move, back


def _applied(belief: tuple[Tensor, Tensor], run: _Summary) -> tuple[Tensor, Tensor]:
    return _through(*belief, run)[:2]


def _composed(first: _Summary, second: _Summary) -> _Summary:
    mean, cov, move, back = _through(first.mean, first.cov, second)
    back = (back @ first.move).mT
    pull = back @ (second.pull - second.information @ first.mean) + first.pull
    information = symmetric(back @ second.information @ first.move) + first.information
    return _Summary(move @ first.move, mean, cov, pull, information)
