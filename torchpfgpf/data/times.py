"""A column of times, kept exactly, so that their differences lose nothing to a large offset."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .cells import CellReader, fits, is_missing
from .dates import NANOSECONDS, read_dates, spelled_dates
from .table import Table


class Times(NamedTuple):
    values: np.ndarray  # Of `Decimal`; or for dates, of Python's integers, in nanoseconds.
    is_dates: bool = False
    is_zoned: bool = False

    def in_units(self, values: np.ndarray) -> np.ndarray:
        """Some of the times, or their differences, in float64. Dates count in seconds."""
        return (values / NANOSECONDS if self.is_dates else values).astype(float)

    def exact(self, row: int) -> Decimal:
        return Decimal(self.values[row]).scaleb(-9 * self.is_dates)

    def spelled(self, rows: np.ndarray) -> list[str]:
        """Those rows' times in a standard form."""
        if self.is_dates:
            return spelled_dates(self.values[rows], self.is_zoned)
        return [format(value.normalize(), "f") for value in self.values[rows]]


def read_times(cells: CellReader, column: int, texts: list[str], date_format: str | None) -> Times:
    if date_format or not (fits(texts[0], cells.mark) or is_missing(texts[0])):
        values, is_zoned = read_dates(cells.table, column, texts, date_format)
        return Times(values, True, is_zoned)
    plain = cells.all_plain(column, texts)
    for row in np.flatnonzero(~np.isfinite(rounded := np.array(plain, float)))[:1]:
        is_absent = np.isnan(rounded[row])
        problem = "a value is needed, but it is missing" if is_absent else "the value is infinite"
        raise cells.table.error(row, column, problem)
    return Times(np.fromiter(map(Decimal, plain), object, len(plain)))


def doubt(table: Table, column: int, times: Times, is_input: bool) -> ValueError | None:
    """If the numbers are probably dates, in a way that matters."""
    if times.is_dates:
        return None
    first, least, most = times.spelled(np.array([0]))[0], times.values.min(), times.values.max()
    if is_input and least > 32874 and most < 54789:  # From 1990 to 2050.
        problem = (
            f"{first} could be a spreadsheet's serial date. Intervals are then in days, and not "
            "in the seconds that dates count in"
        )
        return table.error(0, column, problem)
    form = "%Y%m%d%H%M%S"[: len(first) - 2]
    if len(first) not in range(6, 15, 2) or not first.isdigit() or not "1900" <= first < "2100":
        return None
    import pandas as pd

    # Within one month, or hour, the intervals are right in the unit of the last two digits.
    sample = times.spelled(np.arange(0, len(times.values), -(-len(times.values) // 1000)))
    if (
        int(least) // 100 == int(most) // 100
        or pd.to_datetime(sample, "coerce", format=form).hasnans
    ):
        return None
    problem = f"{first} was read as a number; if it is a date, set `date_format` to '{form}'"
    return table.error(0, column, problem)
