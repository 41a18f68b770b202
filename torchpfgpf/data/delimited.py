"""A text file's rows as columns, which pandas parses a block at a time."""

import io
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .cells import MISSING
from .table import Table

_SPELLINGS = sorted({"NaN", *(f(w) for w in MISSING for f in (str.lower, str.upper, str.title))})
_SLACK = 12  # Bytes by which a time or a name may be longer than the first rows' are.


@dataclass(kw_only=True)
class DelimitedTable(Table):
    text: bytes | None  # None where the file itself has just those bytes, and can be read again.
    blocks: list[np.ndarray]  # As `Body.blocks` gives them.
    width: int  # The most fields of a row. Those beyond the names are empty.
    first_rows: list[list[str]]
    unit: str = "line"
    mark: str = "."
    # The columns in each form. None where a column could not be read so.
    plain: dict[int, np.ndarray | None] = field(default_factory=dict)
    spelled: dict[int, np.ndarray | None] = field(default_factory=dict)

    def load(self, numbers: Sequence[int], mark: str, time: int | None, label: int | None) -> None:
        self.mark, rows = mark, len(self.lines)
        self.spelled = {
            column: np.zeros(rows, "S1") for column in (time, label) if column is not None
        }
        self.plain = {column: np.empty(rows) for column in numbers if column not in self.spelled}
        self._parse(list(self.plain), list(self.spelled))

    def _parse(self, plain: list[int], spelled: list[int]) -> None:
        """Fill those columns in, a block of rows at a time, so that none is in memory twice."""
        room = {c: max(len(row[c].encode()) for row in self.first_rows) + _SLACK for c in spelled}
        kinds = dict.fromkeys(plain) | {column: f"S{room[column]}" for column in spelled}
        end = 0
        for block in self._frames(kinds):
            rows = slice(end, end := end + len(block))
            for column in plain:
                self.plain[column] = _with_numbers(self.plain[column], rows, block[column].values)
            for column in spelled:
                texts = np.asarray(block[column].values, kinds[column])
                self.spelled[column] = _with_texts(self.spelled[column], rows, texts)

    def _frames(self, kinds: dict[int, Any]) -> Iterator[Any]:
        """Every other block goes to a second thread. More would hold more blocks in memory."""
        with ThreadPoolExecutor(1) as pool:
            others = pool.map(partial(self._frame, kinds), self.blocks[1::2])
            for block in self.blocks[::2]:
                yield self._frame(kinds, block)
                yield from islice(others, 1)

    def _frame(self, kinds: dict[int, Any], block: np.ndarray) -> Any:
        """None stands for numbers, and leaves pandas free to find that they are not."""
        import pandas as pd

        is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        header = self.delimiter.join(map(str, range(self.width))).encode() + b"\n"
        (first, _), (_, last) = block[0].tolist(), block[-1].tolist()
        with Path(self.path).open("rb") if self.text is None else io.BytesIO(self.text) as file:
            file.seek(first)
            text = memoryview(file.read(last - first))
        if len(text) < last - first:
            raise ValueError(f"{self.path} changed while it was being read")
        return pd.read_csv(
            io.BytesIO(b"".join([header, *(text[a:b] for a, b in (block - first).tolist())])),
            sep=self.delimiter,
            header=0,
            names=range(self.width),
            index_col=False,
            usecols=list(kinds),
            dtype={column: kind for column, kind in kinds.items() if kind},
            decimal=self.mark,
            na_values={column: _SPELLINGS for column, kind in kinds.items() if not kind},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )

    def head(self, columns: Sequence[int]) -> list[list[str]]:
        return [[row[column] for column in columns] for row in self.first_rows]

    def numbers(self, column: int) -> np.ndarray | None:
        if column not in self.plain:
            self.plain[column] = np.empty(len(self.lines))
            self._parse([column], [])
        return self.plain[column]

    def texts(self, column: int) -> np.ndarray:
        if (texts := self.spelled.get(column)) is not None:
            return texts
        codes, cells = self.distinct(column)
        return np.array([cell.encode() for cell in cells])[codes]

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        import pandas as pd

        if (texts := self.spelled.get(column)) is not None:  # A name mostly repeats the last one.
            firsts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
            codes, cells = pd.factorize(texts[firsts].astype(object))
            counts = np.diff(firsts, append=len(texts))
            return codes.repeat(counts), [cell.decode().strip() for cell in cells]
        known: dict[str, int] = {}
        parts = []
        for block in self._frames({column: "object"}):
            codes, cells = pd.factorize(block[column].values)
            parts.append(np.array([known.setdefault(cell, len(known)) for cell in cells])[codes])
        return np.concatenate(parts), [cell.strip() for cell in known]

    def close(self) -> None:
        self.text, self.plain, self.spelled = b"", {}, {}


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
    if width > column.itemsize:
        earlier, column = column[: rows.start], np.empty(len(column), f"S{width}")
        column[: rows.start] = earlier
    column[rows] = texts
    return column
