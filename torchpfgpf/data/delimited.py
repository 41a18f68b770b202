"""A text file's rows as columns, which pandas parses in one pass."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .cells import MISSING
from .table import Table

_SPELLINGS = sorted({"NaN", *(f(w) for w in MISSING for f in (str.lower, str.upper, str.title))})
_ROWS = 2**16  # That are parsed together.
_SLACK = 12  # Bytes by which a time may be longer than the first rows' are.


@dataclass(kw_only=True)
class DelimitedTable(Table):
    text: tuple[bytes, int]  # With the offset of the first row.
    width: int  # The most fields of a row. Those beyond the names are empty.
    first_rows: list[list[str]]
    unit: str = "line"
    mark: str = "."
    # The columns in each form. None where a column could not be read so.
    plain: dict[int, np.ndarray | None] = field(default_factory=dict)
    spelled: dict[int, np.ndarray | None] = field(default_factory=dict)
    coded: dict[int, tuple[np.ndarray, dict[str, int]]] = field(default_factory=dict)

    def load(self, numbers: Sequence[int], mark: str, time: int | None, label: int | None) -> None:
        self.mark, rows = mark, len(self.lines)
        self.plain = {column: np.empty(rows) for column in numbers if column not in (time, label)}
        self.spelled = {} if time in (None, label) else {time: np.zeros(rows, "S1")}
        self._parse(list(self.plain), list(self.spelled), [] if label is None else [label])

    def _parse(self, plain: list[int], spelled: list[int], coded: list[int]) -> None:
        """Fill those columns in, a block of rows at a time, so that none is in memory twice."""
        import pandas as pd

        self.coded |= {column: (np.empty(len(self.lines), np.int32), {}) for column in coded}
        room = {c: max(len(row[c].encode()) for row in self.first_rows) + _SLACK for c in spelled}
        file = io.BytesIO(self.text[0])
        file.seek(self.text[1])
        is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        blocks = pd.read_csv(
            file,
            sep=self.delimiter,
            header=None,
            names=range(self.width),
            index_col=False,
            usecols=plain + spelled + coded,
            dtype={c: f"S{room[c]}" for c in spelled} | dict.fromkeys(coded, "object"),
            decimal=self.mark,
            na_values=dict.fromkeys(plain, _SPELLINGS),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            chunksize=_ROWS,
            low_memory=False,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )
        for number, block in enumerate(blocks):
            rows = slice(number * _ROWS, (number + 1) * _ROWS)
            for column in plain:
                self.plain[column] = _with_numbers(self.plain[column], rows, block[column].values)
            for column in spelled:
                texts = np.asarray(block[column].values, f"S{room[column]}")
                self.spelled[column] = _with_texts(self.spelled[column], rows, texts)
            for column in coded:
                codes, known = self.coded[column]
                own, cells = pd.factorize(block[column].values)
                codes[rows] = np.array([known.setdefault(c, len(known)) for c in cells])[own]

    def head(self, columns: Sequence[int]) -> list[list[str]]:
        return [[row[column] for column in columns] for row in self.first_rows]

    def numbers(self, column: int) -> np.ndarray | None:
        if column not in self.plain:
            self.plain[column] = np.empty(len(self.lines))
            self._parse([column], [], [])
        return self.plain[column]

    def texts(self, column: int) -> np.ndarray:
        if (texts := self.spelled.get(column)) is not None:
            return texts
        codes, cells = self.distinct(column)
        return np.array([cell.encode() for cell in cells])[codes]

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        if column not in self.coded:
            self._parse([], [], [column])
        codes, cells = self.coded[column]
        return codes, [cell.strip() for cell in cells]

    def close(self) -> None:
        self.text, self.plain, self.spelled, self.coded = (b"", 0), {}, {}, {}


def _with_numbers(column: np.ndarray | None, rows: slice, values: Any) -> np.ndarray | None:
    if column is None or values.dtype.kind not in "iuf":
        return None
    column[rows] = values
    return column


def _with_texts(column: np.ndarray | None, rows: slice, texts: np.ndarray) -> np.ndarray | None:
    """The ``column`` is no wider than it need be. None if one of the ``texts`` was cut off."""
    places = texts.view(np.uint8).reshape(len(texts), -1)
    if column is None or places[:, -1].any():
        return None
    width = column.itemsize
    while places[:, width].any():
        width += 1
    column = column.astype(f"S{width}", copy=False)
    column[rows] = texts
    return column
