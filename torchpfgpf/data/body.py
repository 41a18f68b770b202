"""The rows below a header, found in bulk. Only the few that are in doubt are split into cells."""

import csv
import io
import re
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np

Row = tuple[int, list[str]]  # Its line, and its cells.

_BLOCK = 2**18  # Bytes that are looked at together.
_ROWS = 2**15  # That are parsed together.
_END, _QUOTE, _SPACE = b'\n" '


def split(text: str, delimiter: str, path: Path, first: int = 1) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    return list(_rows(text, delimiter, path, first))


def _rows(text: str, delimiter: str, path: Path, first: int) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, [cell.strip() if "\n" not in cell else cell for cell in cells]
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check the quotation marks") from None


class Body:
    """The rows of a ``text`` from an ``offset`` on, which is the start of the line ``first``."""

    def __init__(self, text: bytes, offset: int, first: int, delimiter: str, path: Path) -> None:
        self.delimiter, self.mark = delimiter, delimiter.encode()
        if len(self.mark) > 1:
            raise ValueError(f"{path}: the delimiter {delimiter!r} is not ASCII")
        if delimiter == " ":
            text, offset = _single_spaced(text[offset:]), 0
        self.text = text if text.endswith(b"\n") else text + b"\n"
        if not self._scan(offset, first):
            self.text = _well_quoted(self.text[offset:].decode(), delimiter, path, first)
            self._scan(0, first)

    def _scan(self, offset: int, first: int) -> bool:
        """Find each row's bounds, line and width; unless a quotation mark stands in mid-cell."""
        whole, quotes, fields, lines = np.frombuffer(self.text, np.uint8), 0, 0, first
        kind: type[np.signedinteger] = np.int32 if len(whole) < 2**30 else np.int64
        starts, count = range(offset, len(whole), _BLOCK), 1
        room = 1 + sum(np.count_nonzero(whole[at : at + _BLOCK] == _END) for at in starts)
        bounds, before, numbers = (np.empty(room, kind) for _ in range(3))
        bounds[0], before[0], numbers[0] = offset, 0, first
        for start in starts:
            block = whole[start : start + _BLOCK]
            places = np.flatnonzero((block == _END) | (block == self.mark[0]))
            ends = np.flatnonzero(is_end := block[places] == _END)
            following, lines = lines + 1 + np.arange(len(ends)), lines + len(ends)
            if quotes % 2 or self.text.find(b'"', start, start + _BLOCK) >= 0:
                marks = np.flatnonzero(block == _QUOTE)
                if not self._open_cells(start + marks[quotes % 2 :: 2]):
                    return False
                is_bare = (quotes + marks.searchsorted(places)) % 2 == 0
                following, quotes = following[is_bare[ends]], quotes + len(marks)
                places, ends = places[is_bare], np.flatnonzero(is_end[is_bare])
            rows = slice(count, count := count + len(ends))
            bounds[rows], before[rows] = places[ends] + (start + 1), ends + (fields + 1)
            numbers[rows], fields = following, fields + len(places)
        self.bounds, self.lines = bounds[:count], numbers[: count - 1]
        self.widths, self.leading = np.diff(before[:count]), whole[self.bounds[:-1]]
        return quotes % 2 == 0

    def _open_cells(self, places: np.ndarray) -> bool:
        """Whether the quotation marks there each start a cell, or are the second of a pair."""
        whole, edges = np.frombuffer(self.text, np.uint8), [_END, self.mark[0]]
        is_spaced = (whole[places - 1] == _SPACE) & np.isin(whole[places - 2], edges)
        return bool((np.isin(whole[places - 1], [*edges, _QUOTE]) | is_spaced).all())

    def row(self, row: int) -> bytes:
        return self.text[self.bounds[row] : self.bounds[row + 1]]

    def cells(self, row: int) -> list[str]:
        text = self.row(row).decode()
        found = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in found]

    def has_more(self, row: int, width: int) -> bool:
        """Whether a row has anything beyond so many cells."""
        is_padded = self.row(row).endswith(self.mark * int(self.widths[row] - width) + b"\n")
        return not is_padded and any(self.cells(row)[width:])

    def _first_bytes(self, skipped: bytes) -> np.ndarray:
        """Each row's first one that is not among the ``skipped``, or else its end."""
        whole, found = np.frombuffer(self.text, np.uint8), self.leading.copy()
        rows = np.flatnonzero(reduce(np.logical_or, (found == byte for byte in skipped)))
        places = self.bounds[rows]
        while len(rows):
            places += 1
            found[rows] = whole[places]
            goes_on = np.isin(found[rows], list(skipped))
            rows, places = rows[goes_on], places[goes_on]
        return found

    def empty(self) -> np.ndarray:
        """Whether each row is."""
        first = self._first_bytes(b' \t"' + self.mark)
        found = first == _END
        # It may be a line break within a cell, or a space of another kind.
        for row in np.flatnonzero((found & (np.diff(self.bounds) > 1)) | (first == 0xC2)).tolist():
            found[row] = not any(self.cells(row))
        return found

    def starting_with(self, byte: bytes) -> list[int]:
        return np.flatnonzero(self._first_bytes(b' "') == byte[0]).tolist()

    def has_first_cell(self, cell: str) -> bool:
        return b"\n" + cell.encode() + self.mark in self.text

    def occurs_before(self, cell: str, row: int) -> bool:
        return self.text.find(cell.encode(), self.bounds[0], self.bounds[row]) >= 0

    def blocks(self, keep: np.ndarray) -> list[np.ndarray]:
        """Where those rows are in the text, as blocks of stretches [n, 2]."""
        found = []
        for start in range(0, len(keep), _ROWS):
            edges = np.diff(keep[start : start + _ROWS], prepend=False, append=False)
            found.append(self.bounds[start + np.flatnonzero(edges)].reshape(-1, 2))
        return [block for block in found if len(block)]


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _well_quoted(text: str, delimiter: str, path: Path, first: int) -> bytes:
    """The same rows on the same lines, with quotation marks only as the standard has them."""
    writer = csv.writer(written := io.StringIO(), delimiter=delimiter, lineterminator="\n")
    last: Row = first, []
    for last in _rows(text, delimiter, path, first):
        writer.writerow(last[1])
    if last[1] and last[1][-1].endswith("\n") and not text.rstrip("\n").endswith('"'):
        raise ValueError(f"{path}, line {last[0]}: a quotation mark is never closed")
    return written.getvalue().encode()
