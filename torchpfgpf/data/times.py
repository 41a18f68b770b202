"""A column of times, kept exactly, so that their differences lose nothing to a large offset."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from .cells import CellError, CellReader, fits, is_missing
from .dates import read_dates, spelled_dates
from .table import Table

_MOST_DECIMALS = 18  # That 64 bits hold.
_ROWS = 2**14  # That are worked on together.


class Times(NamedTuple):
    """``whole + part / 10**decimals``; in seconds, if they are dates."""

    whole: np.ndarray
    part: np.ndarray
    decimals: int
    spelled: Callable[[np.ndarray], list[str]]  # Gives some rows' times in a standard form.
    is_numbers: bool = True

    def intervals(self, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time since the last row, and since the last of the rows ``firsts``."""
        dt, elapsed = np.empty(len(self.whole)), np.empty(len(self.whole))
        lasts = np.append(firsts[1:], len(dt))
        for start in range(1, len(dt), _ROWS):
            rows = slice(start, end := min(start + _ROWS, len(dt)))
            dt[rows] = self._between(rows, slice(start - 1, end - 1))
            counts = lasts.clip(start, end) - firsts.clip(start, end)
            elapsed[rows] = self._between(rows, firsts.repeat(counts))
        dt[firsts] = elapsed[firsts] = 0
        return dt, elapsed

    def _between(self, later: slice, earlier: np.ndarray | slice) -> np.ndarray:
        """The differences of those rows, rounded only at the end."""
        unit = 10**self.decimals
        whole, part = (values[later] - values[earlier] for values in (self.whole, self.part))
        exact, is_short = (whole * unit + part) / unit, np.abs(whole) < 2**62 // unit
        return exact if is_short.all() else np.where(is_short, exact, whole + part / unit)

    def exact(self, row: int) -> Decimal:
        return int(self.whole[row]) + Decimal(self.part[row].item()).scaleb(-self.decimals)

    def rounded(self) -> np.ndarray:
        return self.whole + self.part / 10**self.decimals


def read_times(cells: CellReader, column: int, texts: np.ndarray, date_format: str | None) -> Times:
    first = texts[0].decode().strip()
    if not date_format and (fits(first, cells.mark) or is_missing(first)):
        return _numbers(cells, column, texts)
    whole, part, is_zoned = read_dates(cells.table, column, texts, date_format)
    return Times(whole, part, 9, partial(spelled_dates, whole, part, is_zoned), False)


def _numbers(cells: CellReader, column: int, texts: np.ndarray) -> Times:
    found = [np.empty(len(texts), kind) for kind in (np.int64, np.int64, np.int16, bool)]
    for start in range(0, len(texts), _ROWS):
        rows = slice(start, start + _ROWS)
        for values, block in zip(found, _digits(texts[rows], cells.mark), strict=True):
            values[rows] = block
    whole, part, decimals, is_plain = found
    others = {}
    for row in np.flatnonzero(~is_plain).tolist():
        try:
            others[row] = plain = cells.plain(texts[row].decode().strip())
        except CellError as error:
            raise cells.table.error(row, column, str(error)) from None
        if plain == "nan":
            raise cells.table.error(row, column, "a value is needed, but it is missing")
        if np.isinf(float(plain)):
            raise cells.table.error(row, column, "the value is infinite")
    spelled = partial(_spelled, texts, others)
    if others:
        rounded = whole + part * 0.1**decimals
        rounded[list(others)] = [float(plain) for plain in others.values()]
        if not 1e-3 < np.abs(rounded).max() < 1e18:  # So far from 1, there is no offset.
            return Times(np.zeros_like(whole), rounded, 0, spelled)
    most = _MOST_DECIMALS if others else int(decimals.max())
    part *= (10 ** np.arange(most, -1, -1)).take(decimals, mode="clip")
    for row, plain in others.items():
        whole[row], part[row] = divmod(int(Decimal(plain).scaleb(most)), 10**most)
    return Times(whole, part, most, spelled)


def _digits(texts: np.ndarray, mark: str) -> tuple[np.ndarray, ...]:
    """The numbers before and after the ``mark``, how many digits the second has, and whether the
    text is no more than those and a sign."""
    places = np.zeros((-(-texts.itemsize // 4) * 4, len(texts)), np.uint8)
    places[: texts.itemsize] = texts.view(np.uint8).reshape(len(texts), -1).T
    digits, is_mark, is_negative = places - np.uint8(48), places == ord(mark), places[0] == ord("-")
    is_digit, is_past = digits < 10, is_mark.copy()
    for index in range(1, len(places)):
        is_past[index] |= is_past[index - 1]
    is_known = is_digit | is_mark | (places == 0)
    is_known[0] |= is_negative
    sides = is_digit & ~is_past, is_digit & is_past
    marks, before, after = (flags.sum(0, np.int16) for flags in (is_mark, *sides))
    # Nanoseconds since 1970 have one digit more, which is a 1.
    is_short = (before <= _MOST_DECIMALS + (places[0] == ord("1"))) & (after <= _MOST_DECIMALS)
    whole, part = (_value(digits, side) for side in sides)
    for values in (whole, part) if is_negative.any() else ():
        np.negative(values, out=values, where=is_negative)
    return whole, part, after, is_known.all(0) & (marks <= 1) & is_short & (before + after > 0)


def _value(digits: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The numbers [N] of those ``digits`` [4 n, N] that count. Narrow sums are the faster."""
    values, units = digits * counts.view(np.uint8), 1 + 9 * counts.view(np.uint8)
    for kind in (np.uint8, np.uint16):
        values, units = values.astype(kind, copy=False), units.astype(kind, copy=False)
        values, units = values[::2] * units[1::2] + values[1::2], units[::2] * units[1::2]
    number = np.zeros(digits.shape[1], np.int64)
    for value, unit in zip(values, units, strict=True):
        if unit.max() > 1:
            number *= unit
            number += value
    return number


def _spelled(texts: np.ndarray, others: dict[int, str], rows: np.ndarray) -> list[str]:
    plain = (others.get(row) or texts[row].decode().replace(",", ".") for row in rows.tolist())
    return [format(Decimal(text).normalize(), "f") for text in plain]


def doubt(table: Table, column: int, times: Times, is_input: bool) -> ValueError | None:
    """If the numbers are probably dates, in a way that matters."""
    if not times.is_numbers:
        return None
    first, least, most = times.spelled(np.array([0]))[0], times.whole.min(), times.whole.max()
    if is_input and least > 32874 and most < 54789:  # From 1990 to 2050.
        problem = (
            f"{first} could be a spreadsheet's serial date. Intervals are then in days, and not "
            "in the seconds that dates count in"
        )
        return table.error(0, column, problem)
    form = "%Y%m%d%H%M%S"[: len(first) - 2]
    if len(first) not in range(6, 15, 2) or times.part.any() or not 1900 <= int(first[:4]) < 2100:
        return None
    import pandas as pd

    # Within one month, or hour, the intervals are right in the unit of the last two digits.
    sample = np.unique(times.whole[:: -(-len(times.whole) // 1000)]).astype(str)
    if least // 100 == most // 100 or pd.to_datetime(sample, "coerce", format=form).hasnans:
        return None
    problem = f"{first} was read as a number; if it is a date, set `date_format` to '{form}'"
    return table.error(0, column, problem)
