"""Named columns of raw cells, which know where in their file each cell came from."""

from dataclasses import dataclass, field

import numpy as np

from .columns import key


@dataclass
class Table:
    path: str
    names: list[str]
    cells: list[list[str] | np.ndarray]  # One entry a column: text, or an array of numbers.
    lines: list[int]  # Each row's line in a text file, or its row in an array, from 1.
    is_text: bool = True
    has_header: bool = True
    delimiter: str = ","
    blank_lines: list[int] = field(default_factory=list)  # Might be rows with nothing observed.
    guessed_encoding: bool = False
    groups: dict[str, list[int]] = field(default_factory=dict)  # A matrix's name, and its columns.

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
        place = f"{'line' if self.is_text else 'row'} {self.lines[row]}"
        return ValueError(f"{self.path}, {place}, column {self.names[column]!r}: {problem}")
