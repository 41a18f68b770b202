"""Turning cells into numbers. What could be read in two ways is an error."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .table import Table

MISSING = {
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
    return cell.lower() in MISSING


def fits(cell: str, mark: str) -> bool:
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _PATTERNS[mark])


def _tidy(cell: str) -> str:
    return cell.replace("\u2212", "-")


def looks_numeric(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",") or bool(_DATE.fullmatch(cell))


class CellError(ValueError):
    """What is wrong with a cell, wherever that may be."""


def _shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can have only one."""
    marks = ([mark for mark in ".," if fits(cell, mark)] for cell in cells)
    return next((found[0] for found in marks if len(found) == 1), None)


def _ambiguous(cell: str) -> str:
    return f"{cell!r} could be a fraction or thousands; set `decimal` to '.' or ','"


class CellReader:
    """Reads the ``used`` columns of ``table`` and its ``time``, which share one decimal mark."""

    def __init__(
        self,
        table: Table,
        used: Sequence[int],
        time: int | None,
        label: int | None,
        decimal: str | None,
    ) -> None:
        self.table, self.is_told = table, decimal is not None
        columns = sorted({column for column in (*used, time) if column is not None} - {label})
        head = table.head(columns)
        shown = decimal or _shown_mark(cell for row in head for cell in row)
        self.mark = shown or ("," if table.delimiter == ";" else ".")
        table.load(used, self.mark, time, label)
        has_marks = time is not None and any(
            _EITHER.fullmatch(row[0]) for row in table.head([time])
        )
        if shown is None and (has_marks or any(table.numbers(c) is None for c in used)):
            self._search_mark(columns)
            table.load(used, self.mark, time, label)

    def _search_mark(self, columns: list[int]) -> None:
        """The first rows have left it open, and the usual one does not make all cells plain."""
        doubt = None
        for column in columns:
            codes, cells = self.table.distinct(column)
            if (shown := _shown_mark(cells)) is not None:
                self.mark = shown
                return
            for code, cell in enumerate(() if doubt else cells):
                if _EITHER.fullmatch(_tidy(cell)) and cell[-4] != self.mark:
                    doubt = self.table.error(
                        int(np.argmax(codes == code)), column, _ambiguous(cell)
                    )
                    break
        if doubt:
            raise doubt

    def plain(self, cell: str) -> str:
        """The cell as Python writes a number."""
        cell = _tidy(cell)
        plain, grouped = _PATTERNS[self.mark]
        if plain.fullmatch(cell):
            return cell.replace(",", ".")
        if is_missing(cell):
            return "nan"
        if grouped.fullmatch(cell):
            if _EITHER.fullmatch(cell) and not self.is_told:
                raise CellError(_ambiguous(cell))
            return re.sub(rf"[^\d+\-{self.mark}]", "", cell).replace(",", ".")
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return "inf"
        problem = f"{cell!r} is not a number"
        if fits(cell, ".") or fits(cell, ","):
            problem += f" with {self.mark!r} as its decimal mark, which the file has elsewhere"
        raise CellError(f"{problem}; leave the cell empty if the value is missing")

    def all_plain(self, column: int, texts: list[str]) -> list[str]:
        """`plain` of all the ``texts`` of a ``column``."""
        if all(map(_PATTERNS[self.mark][0].fullmatch, texts)):
            return "\n".join(texts).replace(",", ".").split("\n")
        found: list[str] = []
        try:
            found.extend(map(self.plain, texts))
        except CellError as error:
            raise self.table.error(len(found), column, str(error)) from None
        return found

    def numbers(self, column: int, advice: str = "") -> np.ndarray:
        """With the ``advice`` for a column that has a word."""
        if (values := self.table.numbers(column)) is None:
            codes, cells = self.table.distinct(column)
            values = np.empty(len(cells))
            for code, cell in enumerate(cells):
                try:
                    values[code] = float(self.plain(cell))
                except CellError as error:
                    problem = f"{error}{'' if looks_numeric(cell) else advice}"
                    raise self.table.error(int(np.argmax(codes == code)), column, problem) from None
            values = values[codes]
        if (is_infinite := np.isinf(values)).any():
            raise self.table.error(int(is_infinite.argmax()), column, "the value is infinite")
        return values
