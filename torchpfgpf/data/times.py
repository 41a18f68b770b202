"""A column of times, kept exactly, so that their differences lose nothing to a large offset."""

import re
import warnings
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .cells import CellReader, fits, is_missing
from .dates import NANOSECONDS, read_dates, spelled_dates


class Times(NamedTuple):
    values: np.ndarray  # Of `Decimal`; or for dates, of Python's integers, in nanoseconds.
    is_dates: bool = False
    is_zoned: bool = False
    digits: int = 0  # How many, if the dates were written as digits alone.

    def in_units(self, values: np.ndarray) -> np.ndarray:
        """Some of the times, or their differences, in float64. Dates count in seconds."""
        return (values / NANOSECONDS if self.is_dates else values).astype(float)

    def exact(self, row: int) -> Decimal:
        return Decimal(self.values[row]).scaleb(-9 * self.is_dates)

    def spelled(self, rows: np.ndarray) -> list[str]:
        """Those rows' times in a standard form."""
        if self.is_dates:
            texts = spelled_dates(self.values[rows], self.is_zoned)
            return [re.sub(r"\D", "", v)[: self.digits] for v in texts] if self.digits else texts
        return [format(value.normalize(), "f") for value in self.values[rows]]


def read_times(
    cells: CellReader, column: int, texts: list[str], date_format: str | None, is_input: bool
) -> Times:
    """It ``is_input`` if the model reads the time or its intervals, whose unit then matters."""
    table = cells.table
    if date_format or not (fits(texts[0], cells.mark) or is_missing(texts[0])):
        values, is_zoned = read_dates(table, column, texts, date_format)
        return Times(values, True, is_zoned)
    if form := _as_digits(texts):
        if not is_input:
            return Times(read_dates(table, column, texts, form)[0], True, digits=len(texts[0]))
        # Within one month, or hour, the intervals are right in the unit of the last two digits.
        if len({text[:-2] for text in texts}) > 1:
            problem = f"{texts[0]} looks like a date. Set `date_format` to '{form}', and intervals "
            raise table.error(0, column, f"{problem}are in seconds; if it is a number, add '.0'")
    plain = cells.all_plain(column, texts)
    for row in np.flatnonzero(~np.isfinite(rounded := np.array(plain, float)))[:1]:
        is_absent = np.isnan(rounded[row])
        problem = "a value is needed, but it is missing" if is_absent else "the value is infinite"
        raise cells.table.error(row, column, problem)
    if is_input and rounded.min() > 32874 and rounded.max() < 54789:  # From 1990 to 2050.
        problem = (
            f"{texts[0]} could be a spreadsheet's serial date. Intervals are then in days, and not "
            "in the seconds that dates count in"
        )
        warnings.warn(str(table.error(0, column, problem)), stacklevel=4)
    return Times(np.fromiter(map(Decimal, plain), object, len(plain)))


def _as_digits(texts: list[str]) -> str | None:
    """The format in which all the ``texts`` are dates such as 20240131, if there is one."""
    size = len(texts[0])
    if size not in range(6, 15, 2) or not texts[0].isdigit() or not "1900" <= texts[0] < "2100":
        return None
    import pandas as pd

    form = "%Y%m%d%H%M%S"[: size - 2]
    are_dates = {*map(len, texts)} == {size} and not pd.to_datetime(
        texts, "coerce", format=form
    ).hasnans
    return form if are_dates else None
