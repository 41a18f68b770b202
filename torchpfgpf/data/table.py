"""Named columns of raw cells, which know where in their file each cell came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .columns import key


@dataclass(kw_only=True)
class Table:
    """One whose ``cells`` are at hand, as an array for each column."""

    path: str
    names: list[str]
    lines: np.ndarray  # Each row's line in a text file, or its row in an array, from 1.
    cells: dict[int, np.ndarray] = field(default_factory=dict)
    has_header: bool = True
    delimiter: str = ","
    guessed_encoding: bool = False
    groups: dict[str, list[int]] = field(default_factory=dict)  # A matrix's name, and its columns.
    unit: str = "row"  # What ``lines`` count.

    def load(self, numbers: Sequence[int], mark: str, time: int | None, label: int | None) -> None:
        """Say which columns will be asked for in which form, and with which decimal ``mark``."""

    def head(self, columns: Sequence[int]) -> list[list[str]]:
        """The first rows' text in those ``columns``."""
        return []

    def numbers(self, column: int) -> np.ndarray | None:
        """None unless each cell is a plain number, or is missing."""
        cells = self.cells[column]
        return cells if cells.dtype.kind in "biuf" else None

    def texts(self, column: int) -> list[str]:
        return [str(cell).strip() for cell in self.cells[column]]

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """The different texts in their order of first appearance, and each row's among them."""
        import pandas as pd

        cells = self.cells[column]
        codes, values = pd.factorize(cells, use_na_sentinel=False)
        ending = ".0" if cells.dtype.kind == "f" else ""
        return codes, [str(value).strip().removesuffix(ending) for value in values]

    def close(self) -> None:
        """Let go of the cells. The names and the lines stay, for errors."""

    def find(self, name: str) -> int | None:
        found = [index for index, own in enumerate(self.names) if key(own) == key(name)]
        if len(found) > 1:
            places = " and ".join(str(index + 1) for index in found)
            raise ValueError(f"{self.path}: columns {places} are both named {name!r}; rename one")
        return found[0] if found else None

    def require(self, name: str) -> list[int]:
        """The column of this name, or the columns of the matrix of this name."""
        index = self.find(name)
        if index is not None:
            return [index]
        if key(name) in self.groups:
            return self.groups[key(name)]
        listed = ", ".join(self.names[:20]) + ", ..." * (len(self.names) > 20)
        hint = "" if self.has_header else " (it has no header, so they are numbered)"
        hint += "; if those look garbled, set `encoding`" * self.guessed_encoding
        raise ValueError(f"{self.path} has no column {name!r}; its columns are: {listed}{hint}")

    def error(self, row: int, column: int, problem: str) -> ValueError:
        place = f"{self.unit} {self.lines[row]}"
        return ValueError(f"{self.path}, {place}, column {self.names[column]!r}: {problem}")
