"""Finding the table in a text file: its encoding, its delimiter and its header."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

from .cells import is_missing, looks_numeric
from .columns import key
from .table import Table

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;|, "
_SNIFFED_LINES = 200
Row = tuple[int, list[str]]


def decode(path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text, and whether its encoding had to be guessed."""
    raw = path.read_bytes()
    if raw.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05", b"PAR1")
    ):
        raise ValueError(f"{path} is a workbook, an archive or other binary data; save it as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is not known") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(f"{path}, line {line}: this is not {encoding} text") from None
        # Text in a code page hardly ever holds valid UTF-8 sequences; damaged UTF-8 does.
        damaged = sum(ord(c) > 127 for c in raw.decode("utf-8", errors="ignore"))
        is_utf8 = damaged > raw.decode("utf-8", errors="replace").count("\ufffd")
        # Digits are the same in every Windows code page, so the guess can only affect names.
        text, guessed = raw.decode("utf-8" if is_utf8 else "cp1252", errors="replace"), True
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00"), guessed


def read_text(path: Path, wanted: list[str], encoding: str | None) -> Table:
    """Read a delimited file. The ``wanted`` column names help to tell the header from a title."""
    text, guessed = decode(path, encoding)
    keys = {key(name) for name in wanted}
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    head = "\n".join(text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES])
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _merit(head, d, keys))
    rows = _split(text, delimiter, path)
    if rows and text.count('"') % 2 and any("\n" in cell for cell in rows[-1][1]):
        raise ValueError(f"{path}, line {rows[-1][0]}: a quotation mark is never closed")
    start = _header(rows, keys)
    filled = [
        row
        for row in rows[0 if start is None else start + 1 :]
        if any(row[1]) and not _is_comment(row[1])
    ]
    if not filled:
        raise ValueError(f"{path} has no rows of data")
    names = (
        [str(index) for index in range(len(filled[0][1]))]
        if start is None
        else _as_names(rows[start][1], len(filled[0][1]))
    )
    while not names[-1]:
        names = names[:-1]
    for line, cells in filled:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"{path}, line {line}: {len(cells)} fields, where the table has "
                f"{len(names)} columns; "
                "check for a cut-off row, or for a delimiter inside a value"
            )
    # A row of empty fields has the table's shape; in a table of one column a blank line has too.
    first, last = (filled[0][0] if start is None else rows[start][0]), filled[-1][0]
    blank = [
        line
        for line, cells in rows
        if first < line < last and not any(cells) and max(len(cells), 1) >= len(names)
    ]
    columns = [[cells[index] for _, cells in filled] for index in range(len(names))]
    lines = [line for line, _ in filled]
    return Table(
        str(path), names, [*columns], lines, True, start is not None, delimiter, blank, guessed
    )


def _split(text: str, delimiter: str, path: Path) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check the quotation marks") from None
    return rows


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0] == "#" and not any(map(looks_numeric, cells)))


def _merit(head: str, delimiter: str, wanted: set[str]) -> tuple[int, bool]:
    """Best is a delimiter that uncovers the wanted names, then one that gives even rows."""
    try:
        rows = _split(head, delimiter, Path())
    except ValueError:
        return -1, False
    widths = Counter(len(cells) for _, cells in rows if any(cells))
    if not widths:
        return -1, False
    width, start = widths.most_common(1)[0][0], _header(rows, wanted)
    if start is None:
        return 0, width > 1
    names = _as_names(rows[start][1], width)
    return len(wanted & set(map(key, names))), min(width, len(names)) > 1


def _as_names(cells: list[str], width: int) -> list[str]:
    """A row as a header, which NumPy writes as a comment."""
    if not cells or not cells[0].startswith("#") or is_missing(cells[0]) or len(cells) < width:
        return cells
    return (
        cells[1:] if cells[0] == "#" and len(cells) > width else [cells[0].lstrip("# "), *cells[1:]]
    )


def _header(rows: list[Row], wanted: set[str]) -> int | None:
    """The index of the row of names, or None where the file has none."""
    rows = rows[:_SNIFFED_LINES]
    widths = Counter(len(cells) for _, cells in rows if any(cells))
    width = widths.most_common(1)[0][0] if widths else 0
    best, merit = None, (0, 0)
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in _as_names(cells, width) if not is_missing(cell)]
        numbers = sum(map(looks_numeric, filled))
        matches = len(wanted & {key(cell) for cell in filled if not looks_numeric(cell)})
        if numbers and not matches and len(cells) >= width and 2 * numbers > len(filled):
            break
        if filled and (matches or not numbers) and (matches, len(filled) + (width == 1)) > merit:
            # Of one-cell rows the last is the name; of wider ones the first, above any units.
            best, merit = index, (matches, len(filled))
    return best
