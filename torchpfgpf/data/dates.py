"""Dates and clock times, in any spelling that can be read in only one way."""

import re
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from .table import Table

_ROWS = 2**16  # That are turned into Python's strings together.
_EPOCH, _DAY = "1970-01-01 ", "%Y-%m-%d "
_CLOCKS = [f"%I:%M{rest}{gap}%p" for rest in (":%S", "", ":%S.%f") for gap in (" ", "")]
_ZONE = re.compile(r":\d\d([.,]\d+)? ?(Z|UTC|[+-]\d\d:?(\d\d)?)$")
_NONE = np.iinfo(np.int64).min

Reading = np.ndarray  # [2, N]; seconds since 1970, or `_NONE`, and nanoseconds


def read_dates(
    table: Table, column: int, texts: np.ndarray, given: str | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Seconds since 1970 and nanoseconds; and whether the ``texts`` name their time zone."""
    first, furthest = _tidy(texts[0]), 0
    for readings in _ways(texts, first, given):
        whole = [reading for reading in readings if (reading[0] != _NONE).all()]
        furthest = max([furthest, *(int(reading[0].argmin()) for reading in readings)])
        for other in whole[1:]:
            if (differs := (whole[0] != other).any(0)).any():
                problem = (
                    f"{_tidy(texts[differs.argmax()])!r} could have the day or the month first, or "
                    "the year; set `date_format`, as in '%d/%m/%Y'"
                )
                raise table.error(int(differs.argmax()), column, problem)
        if whole:
            return whole[0][0], whole[0][1], bool(_ZONE.search(first))
    problem = "is not a number, nor a date like the others; see `date_format`"
    raise table.error(furthest, column, f"{_tidy(texts[furthest])!r} {problem}")


def _ways(texts: np.ndarray, first: str, given: str | None) -> Iterator[list[Reading]]:
    """Sets of rival readings, the quicker ones first."""
    if given is None and re.match(r"\d{4}[-/]\d\d?[-/]\d", first):
        yield [_parsed(texts, ["ISO8601"])]
    # Days and clock times each repeat, so few need be parsed in a format that is slow.
    day, *clock = re.split("[ T](?=%[HI])", given or "")
    if given is None or len(clock) == 1:
        (days, by_day), (clocks, by_clock) = _apart(texts)
        within = _parsed(clocks, [_DAY + form for form in clock or _CLOCKS], _EPOCH, not clock)
        within[:, clocks == b""] = 0 if given is None else _NONE
        forms = [day] if given else _day_formats(_tidy(days[0]))
        found = [_parsed(days, [form or "%Y"], "" if form else "1970") for form in forms]
        yield [_sum(each, by_day, within, by_clock) for each in found]
    yield [_parsed(texts, [form]) for form in ([given] if given else _guesses(first))]


def _apart(texts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The different days, and each text's among them; and the same for the clock times."""
    seen: tuple[dict[bytes, int], dict[bytes, int]] = {}, {}
    days, clocks = seen
    codes = np.empty((len(texts), 2), np.int32)
    for start in range(0, len(texts), _ROWS):
        block = []
        for text in texts[start : start + _ROWS].tolist():
            colon = text.find(b":")
            cut = len(text) if colon < 0 else colon - 1 - text[colon - 2 : colon - 1].isdigit()
            cut = 0 if 0 <= colon < 3 else cut
            block.append(days.setdefault(text[:cut], len(days)))
            block.append(clocks.setdefault(text[cut:], len(clocks)))
        codes[start : start + _ROWS] = np.reshape(block, (-1, 2))
    names = [re.sub(rb"(?<=\d)T$|[ ,]+$", b"", day) for day in days], list(clocks)
    return [(np.array(part), own) for part, own in zip(names, codes.T, strict=True)]


def _day_formats(day: str) -> list[str]:
    if not day:
        return [""]
    if short := re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d", day):
        orders = ["mdy", "dmy", "ymd"][: 2 if short[1] == "." else 3]
        return [short[1].join(f"%{field}" for field in order) for order in orders]
    if named := re.fullmatch(r"(\d\d?[-/ ])?[^\W\d]+([-/ ])(\d\d|\d{4})", day):
        start, year = f"%d{named[1][-1]}" if named[1] else "", "%y" if len(named[3]) == 2 else "%Y"
        forms = [f"{start}{month}{named[2]}{year}" for month in ("%b", "%B")]
        return forms + ([f"%b{named[2]}%d"] if year == "%y" and not start else [])
    return _guesses(day)


def _guesses(text: str) -> list[str]:
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):
        found = {guess_datetime_format(text, dayfirst=first) for first in (False, True)}
    # "May" is its own abbreviation.
    both = {form.replace("%B", month) for form, month in product(found - {None}, ("%B", "%b"))}
    return sorted(form for form in both if not re.match("%Y[-/.]%d", form))


def _tidy(text: bytes) -> str:
    """With plain spaces, and a point before the fraction of a second."""
    return re.sub(r"(:\d\d),(\d)", r"\1.\2", " ".join(text.decode().split()))


def _parsed(texts: np.ndarray, forms: list[str], prefix: str = "", is_iso: bool = False) -> Reading:
    """Each text after a ``prefix``, in the first of the ``forms`` that fits it."""
    import pandas as pd

    found = np.full((2, len(texts)), _NONE)
    for start in range(0, len(texts), _ROWS):
        block, own = texts[start : start + _ROWS], found[:, start : start + _ROWS]
        codes = block.view(np.uint8)
        is_tidy = not ((codes == ord(",")) | (codes > 127)).any()
        cells = [prefix + (v.decode().strip() if is_tidy else _tidy(v)) for v in block.tolist()]
        for form in ["ISO8601"] * is_iso + forms:
            if len(rows := np.flatnonzero(own[0] == _NONE)):
                left: Any = cells if len(rows) == len(cells) else [cells[row] for row in rows]
                times = pd.to_datetime(left, format=form, errors="coerce", utc=True, cache=False)
                each = 1000 ** ["s", "ms", "us", "ns"].index(times.unit)
                own[:, rows] = np.divmod(times.asi8, each) * np.array([[1], [10**9 // each]])
                own[0, rows[times.isna()]] = _NONE
    return found


def _sum(days: Reading, by_day: np.ndarray, clocks: Reading, by_clock: np.ndarray) -> Reading:
    total = clocks[:, by_clock]
    total[0] += days[0, by_day]
    total[:, (days[0] == _NONE)[by_day] | (clocks[0] == _NONE)[by_clock]] = _NONE
    return total


def spelled_dates(
    whole: np.ndarray, part: np.ndarray, is_zoned: bool, rows: np.ndarray
) -> list[str]:
    """As ISO 8601 has them."""
    seconds, zone = np.datetime_as_string(whole[rows].astype("M8[s]")), "+00:00" * is_zoned
    return [
        text + (f".{rest:09}".removesuffix("000") if rest else "") + zone
        for text, rest in zip(seconds.tolist(), part[rows].tolist(), strict=True)
    ]
