"""Telling a reading that is held at a stop from one that rests at an equilibrium."""

import torch
from torch import Tensor

_RESTING = 0.01  # The least share of its steps that a reading spends at a stop,
_AT = 0.001  # and within what share of its range.
_WHILE = 10  # So many steps are a rest, and more than most dead times.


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
    at, near = (int((gaps < reach).sum()) for reach in (1, 5))
    return at > max(_RESTING * int((~gaps.isnan()).sum()), _WHILE, 2 * (near - at))


def _runs_into_it(gaps: Tensor) -> bool:
    """Toward an equilibrium, each gap is the same share of the last. At a stop, one is far less."""
    before, last, now = gaps[:-2], gaps[1:-1], gaps[2:]
    arrives = (now < 1) & (last >= 1) & (before > last)
    if not arrives.any():
        return False
    # A sensor's last two levels alone give half of one.
    return bool(
        (last.square() / before)[arrives].median() > (0.6 * last[last >= 1].min()).clamp(min=2)
    )


def _ignores_inputs(gaps: Tensor, changes: Tensor) -> bool:
    """Whether it stays while they change by a tenth as much as they usually do."""
    meanwhile = changes[: len(gaps) - _WHILE + 1][(gaps < 1).unfold(0, _WHILE, 1).all(-1)]
    return bool(len(meanwhile) and (meanwhile.nanmean(0) > changes.nanmean(0) / 100).any())
