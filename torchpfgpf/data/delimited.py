"""A delimited text as rows, and the rows of data as columns, which pandas parses."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from .cells import MISSING
from .table import Table

Row = tuple[int, list[str]]  # Its line, and its cells.

_SPELLINGS = sorted({"NaN", *(f(w) for w in MISSING for f in (str.lower, str.upper, str.title))})


def split(lines: list[str], delimiter: str, path: Path, first: int = 1) -> Iterator[Row]:
    """The rows in ``lines``, which start at the file's line ``first``."""
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check the quotation marks") from None


def single_spaced(line: str) -> str:
    """For a table whose columns are aligned by spaces and tabs."""
    return re.sub("[ \t]+", " ", line.strip(" \t\n")) + "\n"


class Body:
    """The rows in ``text``, which is a file's lines from the number ``first`` on."""

    def __init__(self, text: list[str], first: int, delimiter: str, path: Path) -> None:
        self.text, self.first, self.delimiter, self.path = text, first, delimiter, path
        shapes = (
            (line, len(cells) or 1, "".join(cells).lstrip()[:1])
            for line, cells in split(text, delimiter, path, first)
        )
        rows = np.fromiter(shapes, [("line", int), ("width", int), ("leading", "U1")])
        self.lines, self.widths, self.leading = rows["line"], rows["width"], rows["leading"]
        self.spans = np.diff(self.lines, append=first + len(text))  # A cell may hold line breaks.
        # A cell that is never closed takes in whatever follows the last row.
        if len(rows) and len([*split([*self.row(-1), "end"], delimiter, path)]) == 1:
            raise ValueError(f"{path}, line {self.lines[-1]}: a quotation mark is never closed")

    def row(self, row: int) -> list[str]:
        """Its lines."""
        start = self.lines[row] - self.first
        return self.text[start : start + self.spans[row]]

    def cells(self, row: int) -> list[str]:
        return [cell.strip() for cell in next(split(self.row(row), self.delimiter, self.path))[1]]

    def kept(self, keep: np.ndarray) -> str:
        """The text of the rows to ``keep``."""
        return "".join(compress(self.text, keep.repeat(self.spans).tolist()))


@dataclass(kw_only=True)
class DelimitedTable(Table):
    text: bytes  # The rows of data alone.
    width: int  # The most fields of a row. Those beyond the names are empty.
    first_rows: list[list[str]]
    unit: str = "line"

    def load(self, numbers: Sequence[int], mark: str, time: int | None, label: int | None) -> None:
        import pandas as pd

        texts = {column for column in (time, label) if column is not None}
        header = self.delimiter.join(map(str, range(self.width))) + "\n"
        is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        frame = pd.read_csv(
            io.BytesIO(header.encode() + self.text),
            sep=self.delimiter,
            header=0,
            names=range(self.width),
            index_col=False,
            usecols=[*{*numbers, *texts}],
            dtype=dict.fromkeys(texts, object),
            decimal=mark,
            na_values=dict.fromkeys({*numbers} - texts, _SPELLINGS),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )
        # A column that is not all plain numbers stays text, and "True" is no number.
        self.cells = {
            int(column): cells.to_numpy(None if cells.dtype.kind in "iuf" else object)
            for column, cells in frame.items()
        }

    def head(self, columns: Sequence[int]) -> list[list[str]]:
        return [[row[column] for column in columns] for row in self.first_rows]

    def close(self) -> None:
        self.text, self.cells = b"", {}
