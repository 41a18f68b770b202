"""Telling a reading that is held at a stop from one that rests at an equilibrium."""

import torch
from torch import Tensor

_RESTING = 0.01  # The least share of its steps that a reading spends at a stop,
_AT = 0.001  # and within what share of its range.


def no_stops(sensors: int) -> Tensor:
    return torch.tensor([[-torch.inf] * sensors, [torch.inf] * sensors])


def stops(series: list[Tensor], sensors: int) -> Tensor:
    """The least and the greatest [2, M] readings of ``series`` [T, M + U], or infinities where a
    reading is not held there."""
    rows = torch.cat([part for v in series for part in (v, torch.nan * v[:1])])
    found, changes = no_stops(sensors).to(rows), rows[:, sensors:].diff(dim=0).square()
    for index, column in enumerate(rows[:, :sensors].T):
        for side, end in enumerate(column[~column.isnan()].aminmax()):
            gaps = (column - end).abs()
            gaps = gaps / (_AT * gaps.nan_to_num().max())
            if _rests(gaps) and (_runs_into_it(gaps) or _ignores_inputs(gaps, changes)):
                found[side, index] = end
    return found


def _rests(gaps: Tensor) -> bool:
    """A swing dwells near its ends too, but less than twice as long there as in the next four."""
    at, near = ((gaps[~gaps.isnan()] < reach).double().mean() for reach in (1, 5))
    return bool(at > _RESTING and at > 2 * (near - at))


def _runs_into_it(gaps: Tensor) -> bool:
    """Toward an equilibrium, each gap is the same share of the last. At a stop, one is far less."""
    before, last, now = gaps[:-2], gaps[1:-1], gaps[2:]
    arrives = (now < 1) & (last >= 1) & (before > last)
    return bool(arrives.any() and (last.square() / before)[arrives].median() > 2)


def _ignores_inputs(gaps: Tensor, changes: Tensor) -> bool:
    """Whether it stays while they change by a tenth as much as they usually do."""
    stays = (gaps[:-2] < 1) & (gaps[1:-1] < 1) & (gaps[2:] < 1)
    meanwhile = changes[:-1][stays]
    return bool(len(meanwhile) and (meanwhile.nanmean(0) > changes.nanmean(0) / 100).any())
