"""The steps of a table's sequences in time: their intervals, and the rows that are absent."""

import warnings
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .grid import Grid, grid_of
from .sequences import Grouping
from .table import Table
from .times import Times

Span = tuple[Decimal, Decimal]  # A sequence's first time and its last.

# A table may lack so many times as many rows as it has, and so many besides.
_MOST_ABSENT, _FREE_ROWS = 100, 10**5


class OffGridWarning(UserWarning, ValueError):
    """A caller may yet use the times. The commands know that the model does not, and raise it."""


class Timeline(NamedTuple):
    """The sequences' steps, one below the other."""

    times: Times
    rows: np.ndarray  # Each one's in the table; for an absent row, that of the last before it.
    lengths: np.ndarray
    is_absent: np.ndarray
    grid: Grid | None = None

    @staticmethod
    def of(table: Table, column: int, times: Times, grouping: Grouping) -> "Timeline":
        times = times._replace(values=grouping.in_order(times.values))
        line = Timeline(times, grouping.rows, grouping.lengths, np.zeros(len(grouping.rows), bool))
        later = line._later()
        for index in later[times.values[later] < times.values[later - 1]][:1]:
            raise table.error(
                int(line.rows[index]),
                column,
                f"time runs backwards, to {times.spelled(index[None])[0]}; sort the rows, or name "
                "the column that tells the sequences apart as `sequence`",
            )
        return line

    def _firsts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    def _later(self) -> np.ndarray:
        """The steps that are not their sequence's first."""
        return np.delete(np.arange(len(self.rows)), self._firsts())

    def is_told_by(self, values: np.ndarray) -> bool:
        """Whether an input with these ``values`` is the time, or its intervals, in any unit."""
        later, dt = self._later(), self.intervals(None)["dt"]
        shapes = values[later], values[later - 1], values[later] - values[later - 1]
        return (
            bool(len(later))
            and np.ptp(dt[later]) > 0
            and any(
                v.any() and np.allclose(v * dt[later].sum(), dt[later] * v.sum(), rtol=0.02, atol=0)
                for v in shapes
            )
        )

    def filled(self, table: Table, column: int) -> "Timeline":
        """With a step for each time of its grid."""
        values, later = self.times.values, self._later()
        pairs = values[later - 1], values[later]
        if not len(later):
            return self
        grid = grid_of(self.times, *pairs)
        counts = np.zeros(len(later)) if grid is None else grid.steps(*pairs)
        for index in later[~(counts >= 1)][:1]:
            before, now = self.times.spelled(np.array([index - 1, index]))
            problem = f"from {before} to {now} is not one or more of the table's usual steps"
            return self._off_grid(table.error(int(self.rows[index]), column, problem))
        if counts.sum() > _MOST_ABSENT * len(values) + _FREE_ROWS:
            problem = f"{counts.max() - 1:.3g} rows are absent before this one, which is too many"
            return self._off_grid(table.error(self.rows[later[counts.argmax()]], column, problem))
        assert grid is not None
        spans = np.ones(len(values), int)
        spans[later - 1] = counts
        steps = np.arange(spans.sum()) - (spans.cumsum() - spans).repeat(spans)
        values, is_absent = values.repeat(spans), steps > 0
        values[is_absent] = grid.after(values[is_absent], steps[is_absent])
        lengths = np.add.reduceat(spans, self._firsts())
        times = self.times._replace(values=values)
        return Timeline(times, self.rows.repeat(spans), lengths, is_absent, grid)

    def _off_grid(self, error: ValueError) -> "Timeline":
        advice = (
            "Give the model the input `dt`; or for one step a row, set `columns.regular` to false"
        )
        warnings.warn(f"{error}. {advice}", OffGridWarning, stacklevel=5)
        return self

    def spans(self) -> list[Span]:
        ends = zip(self._firsts(), self.lengths.cumsum() - 1, strict=True)
        return [(self.times.exact(first), self.times.exact(last)) for first, last in ends]

    def intervals(self, earlier: list[Span] | None) -> dict[str, np.ndarray]:
        """dt and elapsed. The sequences may go on from ``earlier`` ones."""
        times, firsts, values = self.times, self._firsts(), self.times.values
        dt = times.in_units(np.diff(values, prepend=values[:1]))
        elapsed = times.in_units(values - values[firsts].repeat(self.lengths))
        dt[firsts] = 0
        if earlier:
            pairs = zip(self.spans(), earlier, strict=True)
            since = np.array([[float(own[0] - time) for time in other] for own, other in pairs])
            elapsed, dt[firsts] = elapsed + since[:, 0].repeat(self.lengths), since[:, 1]
        return {"dt": dt, "elapsed": elapsed}


def continued(times: Times, grid: Grid, count: int) -> list[list[str]]:
    """For each of the ``times``, the next so many on the ``grid``."""
    steps = np.arange(1, count + 1)
    ahead = (
        times._replace(values=grid.after(v.repeat(count), steps)) for v in times.values[:, None]
    )
    return [own.spelled(steps - 1) for own in ahead]
