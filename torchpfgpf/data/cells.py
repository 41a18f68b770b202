"""Turning cells into numbers and times. What could be read in two ways is an error."""

import re
import warnings
from decimal import Decimal

import numpy as np

from .table import Table

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
}


def _number(mark: str, group: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The patterns of a plain number, and of one with grouped thousands."""
    mark, group = re.escape(mark), re.escape(group)
    return (
        re.compile(rf"[+-]?(\d+{mark}?\d*|{mark}\d+)([eE][+-]?\d+)?", re.ASCII),
        re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group} '\u00a0\u202f]\d{{3}})+({mark}\d*)?", re.ASCII),
    )


_PATTERNS = {".": _number(".", ","), ",": _number(",", ".")}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d\d.*")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _fits(cell: str, mark: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS[mark])


def _tidy(cell: str) -> str:
    return cell.replace("\u2212", "-")


def looks_numeric(cell: str) -> bool:
    return _fits(_tidy(cell), ".") or _fits(_tidy(cell), ",") or bool(_DATE.fullmatch(cell))


class CellReader:
    """Reads the ``used`` columns of ``table``, which share one decimal mark."""

    def __init__(self, table: Table, used: list[int], decimal: str | None) -> None:
        self.table = table
        self.is_told = decimal is not None
        self.mark = decimal or self._find_mark(used)

    def _find_mark(self, used: list[int]) -> str:
        table, doubt = self.table, None
        columns = [
            (index, cells) for index in used if isinstance(cells := table.cells[index], list)
        ]
        for row in range(len(table.lines) if columns else 0):
            for column, cells in columns:
                cell = _tidy(cells[row])
                marks = [mark for mark in ".," if _fits(cell, mark)]
                if len(marks) == 1:
                    return marks[0]
                if _EITHER.fullmatch(cell) and (cell[-4] == ",") != (table.delimiter == ";"):
                    doubt = doubt or self._ambiguous(row, column)
        if doubt:
            raise doubt
        return "," if table.delimiter == ";" else "."

    def _ambiguous(self, row: int, column: int) -> ValueError:
        cell = self.table.cells[column][row]
        return self.table.error(
            row, column, f"{cell!r} could be a fraction or thousands; set `decimal` to '.' or ','"
        )

    def _plain(self, row: int, column: int) -> str:
        """The cell as Python writes a number."""
        cell = _tidy(self.table.cells[column][row])
        plain, grouped = _PATTERNS[self.mark]
        if plain.fullmatch(cell):
            return cell.replace(",", ".")
        if is_missing(cell):
            return "nan"
        if grouped.fullmatch(cell):
            if _EITHER.fullmatch(cell) and not self.is_told:
                raise self._ambiguous(row, column)
            return re.sub(rf"[^\d+\-{self.mark}]", "", cell).replace(",", ".")
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return "inf"
        problem = f"{cell!r} is not a number"
        if _fits(cell, ".") or _fits(cell, ","):
            problem += f" with {self.mark!r} as its decimal mark, which the file has elsewhere"
        raise self.table.error(
            row, column, f"{problem}; leave the cell empty if the value is missing"
        )

    def numbers(self, column: int, required: bool = False) -> np.ndarray:
        cells = self.table.cells[column]
        if isinstance(cells, list):
            cells = np.array([float(self._plain(row, column)) for row in range(len(cells))])
        values = cells.astype(np.float64)
        for row in np.flatnonzero(np.isinf(values) | (np.isnan(values) & required))[:1]:
            problem = (
                "the value is infinite"
                if np.isinf(values[row])
                else "a value is needed, but it is missing"
            )
            raise self.table.error(row, column, problem)
        return values

    def times(self, column: int, date_format: str | None) -> tuple[list[Decimal], list[str]]:
        """Exact times, in seconds if they are dates, and a standard spelling of each."""
        cells = self.table.cells[column]
        if isinstance(cells, list) and (
            date_format or not (_fits(_tidy(cells[0]), self.mark) or is_missing(cells[0]))
        ):
            return self._dates(column, cells, date_format)
        self.numbers(column, required=True)
        rows = range(len(cells))
        exact = [
            Decimal(self._plain(row, column) if isinstance(cells, list) else str(cells[row]))
            for row in rows
        ]
        return exact, [format(value.normalize(), "f") for value in exact]

    def _dates(
        self, column: int, cells: list[str], date_format: str | None
    ) -> tuple[list[Decimal], list[str]]:
        import pandas as pd
        from pandas.tseries.api import guess_datetime_format

        texts = pd.Series([re.sub(r"(:\d\d),(\d)", r"\1.\2", cell) for cell in cells])
        formats: list[str | None] = [date_format]
        if date_format is None and re.match(r"\d{4}[-/]\d\d?[-/]\d", cells[0]):
            formats = ["ISO8601"]
        elif date_format is None and re.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?", cells[0]):
            texts, formats = "1970-01-01 " + texts, ["ISO8601"]
        if date_format is None:
            with warnings.catch_warnings(action="ignore"):
                guesses = [
                    guess_datetime_format(texts[0], dayfirst=first) for first in (False, True)
                ]
            formats += [
                guess
                for guess in guesses
                if guess and not guess.startswith("%Y-%d") and not guess.startswith("%Y/%d")
            ]
        readings = [
            pd.to_datetime(texts, format=f, errors="coerce", utc=True) for f in formats if f
        ]
        whole = [reading for reading in readings if reading.notna().all()]
        if not whole:
            row = max((int(reading.isna().argmax()) for reading in readings), default=0)
            raise self.table.error(
                row,
                column,
                f"{cells[row]!r} is not a number, nor a date like the others; see `date_format`",
            )
        if not (same := whole[0] == whole[-1]).all():
            row = int(same.argmin())
            raise self.table.error(
                row,
                column,
                f"{cells[row]!r} could have the day or the month first; set `date_format`, as "
                "in '%d/%m/%Y'",
            )
        zoned = bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d:?(\d\d)?)$", texts[0]))
        spelled = [(time if zoned else time.tz_localize(None)).isoformat() for time in whole[0]]
        return [Decimal(time.value).scaleb(-9) for time in whole[0]], spelled
