"""Dates and clock times, in any spelling that can be read in only one way."""

import re
import warnings
from itertools import product
from typing import Any

import numpy as np

from .table import Table

NANOSECONDS = 10**9
_LONGEST = 100  # No date has more characters, and the pattern is slow on a long text.

# A day, and then perhaps a clock time with its zone. A year may follow that, as `ctime` has it.
_PARTS = re.compile(
    r"([^:]*?)(?:(?<=\d)T|[ ,]*)(?:(?<!\d)(\d\d?:[\d:.,]+(?: ?[AaPp][Mm])?)"
    r"( ?(?:Z|UTC|GMT|[+-]\d\d:?\d*))?(.*))?$"
)


def read_dates(
    table: Table, column: int, texts: list[str], given: str | None
) -> tuple[np.ndarray, bool]:
    """Nanoseconds since 1970 as Python's integers, and whether the ``texts`` name a time zone."""
    texts = [" ".join(text.split()) for text in texts]
    if given:
        readings = [_parsed(texts, given)]
    else:
        # The order of day and month must hold for the whole column. A clock has only one reading.
        days, clocks = zip(*map(_day_and_clock, texts), strict=True)
        within = _parsed(clocks, "mixed")
        readings = [_parsed(days, form) + within for form in _day_formats(days[0])]
    whole = [reading for reading in readings if (reading == reading).all()]
    if not whole:
        row = max((int((reading == reading).argmin()) for reading in readings), default=0)
        problem = "is not a number, nor a date like the others; see `date_format`"
        raise table.error(row, column, f"{texts[row]!r} {problem}")
    for other in whole[1:]:
        for row in np.flatnonzero(other != whole[0])[:1]:
            problem = "could have the day or the month first, or the year; set `date_format`"
            raise table.error(row, column, f"{texts[row]!r} {problem}, as in '%d/%m/%Y'")
    return whole[0], bool((parts := _PARTS.match(texts[0][:_LONGEST])) and parts[3])


def _day_and_clock(text: str) -> tuple[str, str]:
    """The clock time as one on the first day of 1970, which is also the day of a clock alone."""
    parts = _PARTS.match(text) if len(text) <= _LONGEST else None
    day, clock, zone, rest = parts.groups("") if parts else (text, "", "", "")
    if not day and clock:
        day = "1970-01-01"
    return day + rest, f"1970-01-01 {clock.replace(',', '.') or '00:00'}{zone}"


def _day_formats(day: str) -> list[str]:
    """All that the spelling of one ``day`` allows. Pandas guesses no year of two digits."""
    from pandas.tseries.api import guess_datetime_format

    if short := re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d", day):
        orders = ["mdy", "dmy", "ymd"][: 2 if short[1] == "." else 3]
        return [short[1].join(f"%{field}" for field in order) for order in orders]
    if named := re.fullmatch(r"(\d\d?[-/ ])?[^\W\d]+([-/ ])(\d\d|\d{4})", day):
        start, year = f"%d{named[1][-1]}" if named[1] else "", "%y" if len(named[3]) == 2 else "%Y"
        forms = [f"{start}{month}{named[2]}{year}" for month in ("%b", "%B")]
        return forms + ([f"%b{named[2]}%d"] if year == "%y" and not start else [])
    with warnings.catch_warnings(action="ignore"):
        found = {guess_datetime_format(day, dayfirst=first) for first in (False, True)}
    # "May" is its own abbreviation.
    both = {form.replace("%B", month) for form, month in product(found - {None}, ("%B", "%b"))}
    return sorted(form for form in both if not re.match("%Y[-/.]%d", form))


def _parsed(texts: Any, form: str) -> np.ndarray:
    """Nanoseconds since 1970, or NaN where a text does not fit the ``form``."""
    import pandas as pd

    codes, distinct = pd.factorize(np.array(texts, object))
    times = pd.to_datetime(distinct, format=form, errors="coerce", utc=True)
    each = 1000 ** ["ns", "us", "ms", "s"].index(times.unit)
    return np.where(times.isna(), np.nan, times.asi8.astype(object) * each)[codes]


def spelled_dates(values: np.ndarray, is_zoned: bool) -> list[str]:
    """As ISO 8601 has them."""
    seconds = np.datetime_as_string((values // NANOSECONDS).astype(np.int64).astype("M8[s]"))
    return [
        text + (f".{rest:09}".removesuffix("000") if rest else "") + "+00:00" * is_zoned
        for text, rest in zip(seconds.tolist(), values % NANOSECONDS, strict=True)
    ]
