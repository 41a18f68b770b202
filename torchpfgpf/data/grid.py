"""The regular times at which a table's rows lie, for a model that takes one step for each."""

from typing import Any, NamedTuple

import numpy as np

from .dates import NANOSECONDS
from .times import Times

_DAY = 86400 * NANOSECONDS
_MONTH = 30.436875  # In days.
# A clock may be off by the first share of a step, and by the second of a gap that it has to bridge.
_JITTER, _DRIFT = 0.25, 0.025


class Grid(NamedTuple):
    """A step's ``size``: in the times' own unit, or in months. Or it is the next working day."""

    size: Any
    in_months: bool = False
    at_month_ends: bool = False
    weekdays: tuple[bool, ...] | None = None  # From Monday on.

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """How many lie between two arrays of times; NaN if that is no whole one."""
        if self.weekdays is not None:
            return np.busday_count(_days(earlier), _days(later), self.weekdays).astype(float)
        size = self.size * _MONTH * _DAY if self.in_months else self.size
        counts = ((later - earlier) / size).astype(float)
        whole = counts.round()
        return np.where(np.abs(counts - whole) <= _JITTER + _DRIFT * whole, whole, np.nan)

    def after(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times so many ``steps`` after those ``values``."""
        if self.weekdays is None and not self.in_months:
            return values + steps.astype(object) * self.size
        days = _days(values)
        if self.weekdays is not None:
            later = np.busday_offset(days, steps, weekmask=self.weekdays)
        else:
            month = days.astype("M8[M]")
            first, last = ((month + steps * self.size + v).astype("M8[D]") - v for v in (0, 1))
            later = last if self.at_month_ends else np.minimum(first + (days - month), last)
        return values + (later - days).astype(np.int64).astype(object) * _DAY


def _days(values: np.ndarray) -> np.ndarray:
    return (values // _DAY).astype(np.int64).astype("M8[D]")


def grid_of(times: Times, earlier: np.ndarray, later: np.ndarray) -> Grid | None:
    """The likeliest one, from the values of each pair of rows in turn. None if no time passes."""
    exact = later - earlier
    if not len(exact := exact[exact > 0]):
        return None
    gaps = exact.astype(float)
    # The shortest interval that is common is one step, however many rows are absent.
    single = np.flatnonzero(gaps < 1.5 * np.quantile(gaps, 0.1, method="lower"))
    size = exact[single[gaps[single].argsort()[len(single) // 2]]]
    if not times.is_dates:
        return Grid(size)
    days, months = _days(np.concatenate([earlier, later])), round(size / _DAY / _MONTH)
    is_even = all(gap % size == 0 for gap in exact[:1000]) and size % (7 * _DAY) == 0
    if months and abs(size / _DAY - months * _MONTH) < 3.5 and not is_even:
        return Grid(months, True, bool((days.astype("M8[M]") != (days + 1).astype("M8[M]")).all()))
    seen = np.bincount((days.astype(np.int64) + 3) % 7, minlength=7) > 0
    if np.ptp(days).astype(int) < 14 or seen.sum() < 5:  # Too few to show an unusual weekend.
        seen = np.arange(7) < (7 if seen[5:].any() else 5)
    if abs(size / _DAY - 1) < 0.1 and not seen.all():
        return Grid(1, weekdays=tuple(seen.tolist()))
    return Grid(size)
