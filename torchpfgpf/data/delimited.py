"""A text file's rows as columns, which pandas parses in one pass."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .cells import MISSING
from .table import Table

_SPELLINGS = sorted({"NaN", *(f(w) for w in MISSING for f in (str.lower, str.upper, str.title))})


@dataclass(kw_only=True)
class DelimitedTable(Table):
    text: tuple[bytes, int]  # With the offset of the first row.
    width: int  # The most fields of a row. Those beyond the names are empty.
    first_rows: list[list[str]]
    parsed: dict[tuple[str, int], Any] = field(default_factory=dict)
    unit: str = "line"
    mark: str = "."

    def load(self, numbers: Sequence[int], mark: str, time: int | None, label: int | None) -> None:
        kinds: dict[int, str | None] = dict.fromkeys(numbers)
        if time is not None:
            kinds[time] = self._bytes_for(time)
        if label is not None:
            kinds[label] = "object"
        self.parsed, self.mark = {}, mark
        self._parse(kinds)

    def _bytes_for(self, column: int) -> str:
        return f"S{max(len(row[column].encode()) for row in self.first_rows) + 12}"

    def _parse(self, kinds: dict[int, str | None]) -> None:
        """None stands for numbers, and leaves pandas free to find that they are not."""
        import pandas as pd

        file = io.BytesIO(self.text[0])
        file.seek(self.text[1])
        is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                file,
                sep=self.delimiter,
                header=None,
                names=range(self.width),
                index_col=False,
                usecols=list(kinds),
                dtype={column: kind for column, kind in kinds.items() if kind},
                decimal=self.mark,
                na_values={column: _SPELLINGS for column, kind in kinds.items() if not kind},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
        for column, kind in kinds.items():
            self.parsed[(kind or "n")[0], column] = frame.pop(column).values

    def _column(self, column: int, kind: str | None) -> Any:
        if (name := ((kind or "n")[0], column)) not in self.parsed:
            self._parse({column: kind})
        return self.parsed[name]

    def head(self, columns: Sequence[int]) -> list[list[str]]:
        return [[row[column] for column in columns] for row in self.first_rows]

    def numbers(self, column: int) -> np.ndarray | None:
        values = self._column(column, None)
        return values if values.dtype.kind in "iuf" else None

    def texts(self, column: int) -> np.ndarray:
        texts = np.asarray(self._column(column, self._bytes_for(column)), "S")
        del self.parsed["S", column]
        if not texts.view(np.uint8)[texts.itemsize - 1 :: texts.itemsize].any():
            return texts
        codes, cells = self.distinct(column)  # Some were cut off.
        return np.array([cell.encode() for cell in cells])[codes]

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        import pandas as pd

        codes, cells = pd.factorize(self._column(column, "object"))
        return codes, [cell.strip() for cell in cells]
