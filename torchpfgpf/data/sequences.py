"""Which rows of a table belong to which sequence."""

import re
import warnings
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from .columns import unguarded
from .table import Table


class Grouping(NamedTuple):
    labels: list[str] | None  # In their order of first appearance.
    rows: np.ndarray  # All the first sequence's, then all the second's, and so on.
    lengths: np.ndarray
    is_sorted: bool  # Whether the ``rows`` are in the file's order.

    def in_order(self, column: np.ndarray) -> np.ndarray:
        return column if self.is_sorted else column[self.rows]

    def firsts(self) -> np.ndarray:
        """Where each sequence starts among the ``rows``."""
        return self.lengths.cumsum() - self.lengths


def _as_seen(name: str) -> str:
    """Without what does not show: the kind and number of spaces, and marks of no width."""
    visible = re.sub(
        "[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", normalize("NFC", unguarded(name))
    )
    return " ".join(visible.split())


def grouped(table: Table, column: int | None) -> Grouping:
    if column is None:
        return Grouping(
            None,
            np.arange(len(table.lines), dtype=table.lines.dtype),
            np.array([len(table.lines)]),
            True,
        )
    codes, cells = table.distinct(column)
    labels: dict[str, int] = {}
    seen = [labels.setdefault(_as_seen(cell), len(labels)) for cell in cells]
    codes = codes if len(labels) == len(cells) else np.array(seen)[codes]
    is_sorted = bool((codes[1:] >= codes[:-1]).all())
    rows = np.arange(len(codes)) if is_sorted else codes.argsort(kind="stable")
    found = Grouping(list(labels), rows, np.bincount(codes), is_sorted)
    firsts = dict(zip(labels, found.rows[found.firsts()].tolist(), strict=True))
    for label in sorted(firsts.keys() & {"", "nan"}):
        raise table.error(firsts[label], column, "the name of the sequence is missing")
    spellings: dict[str, str] = {}
    for label, row in firsts.items():
        like = spellings.setdefault(normalize("NFKC", label).casefold().strip(". \0"), label)
        if like != label:
            doubt = f"{label!r} and {like!r} count as two sequences; if not, spell them alike"
            warnings.warn(str(table.error(row, column, doubt)), stacklevel=4)
            break
    if table.guessed_encoding and not all(label.isascii() for label in labels):
        warnings.warn(
            f"{table.path} is not valid UTF-8, so its encoding was guessed; "
            "set `encoding` if the names of its sequences come out garbled",
            stacklevel=4,
        )
    return found
