"""Finding the table in a text file: its delimiter, its header and its rows of data."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from ..files import read_text
from .cells import is_missing, looks_numeric
from .columns import key
from .delimited import Body, DelimitedTable, Row, single_spaced, split

_DELIMITERS = "\t;|, "
_SNIFFED_LINES = 200
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?|sum(me|mary)?|gesamt|average|avg|mean|median|min(imum)?|max(imum)?"
    r"|count|std|st ?dev"
)


def read_delimited(
    path: Path, wanted: list[str], time: str, sequence: str, encoding: str | None
) -> DelimitedTable:
    """Read a delimited file. The names of its columns help to tell the header from a title."""
    text, guessed = read_text(path, encoding)
    lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
    del text
    keys = {key(name) for name in (*wanted, time, sequence)}
    if declared := re.fullmatch(r'"?sep=([\t -~])"?\n', lines[0]):
        lines[0] = "\n"
    delimiter = declared[1] if declared else _delimiter(lines[:_SNIFFED_LINES], keys)
    rows = _first_rows(lines[:_SNIFFED_LINES], delimiter, path)
    start = _header(rows, keys)
    first = 1 + bool(declared)
    if start is not None:
        first = rows[start][0] + 1 + sum(cell.count("\n") for cell in rows[start][1])
        first = rows[start + 1][0] if start + 1 < len(rows) else first
    lines = [*map(single_spaced, lines)] if delimiter == " " else lines
    body = Body(lines[first - 1 :], first, delimiter, path)

    later = [cells for line, cells in rows if line >= first and any(cells)]
    is_labelled = start is not None and key(rows[start][1][0]) == key(sequence)
    is_labelled |= not any(looks_numeric(c[0]) or is_missing(c[0]) for c in later)
    is_empty = body.leading == ""
    keep = ~is_empty & ~_comments(body, is_labelled and start is not None, path)
    if not keep.any():
        raise ValueError(f"{path} has no rows of data")
    width = int(body.widths[keep.argmax()])
    names = [*map(str, range(width))] if start is None else _as_names(rows[start][1], width)
    while not names[-1]:
        names = names[:-1]
    _leave_out_footer(body, keep, path)
    _check_for_units(body, np.flatnonzero(keep)[:2], path)
    if not {key(time), key(sequence)} & set(map(key, names)):
        keep |= _empty_steps(body, keep, is_empty & (body.widths >= len(names)), start, path)
    for row in np.flatnonzero(keep & (body.widths != len(names))).tolist():
        if body.widths[row] < len(names) or any(body.cells(row)[len(names) :]):
            raise ValueError(
                f"{path}, line {body.lines[row]}: {body.widths[row]} fields, where the table has "
                f"{len(names)} columns; check for a cut-off row, or for a delimiter inside a value"
            )
    return DelimitedTable(
        path=str(path),
        names=names,
        lines=body.lines[keep],
        has_header=start is not None,
        delimiter=delimiter,
        guessed_encoding=guessed,
        text=body.kept(keep).encode(),
        width=int(body.widths[keep].max()),
        first_rows=[body.cells(row) for row in np.flatnonzero(keep)[:_SNIFFED_LINES]],
    )


def _first_rows(lines: list[str], delimiter: str, path: Path) -> list[Row]:
    lines = [*map(single_spaced, lines)] if delimiter == " " else lines
    return [
        (line, [cell if "\n" in cell else cell.strip() for cell in cells])
        for line, cells in split(lines, delimiter, path)
    ]


def _comments(body: Body, is_labelled: bool, path: Path) -> np.ndarray:
    """Which rows are. If the first column ``is_labelled``, a row may have a name such as "# 1"."""
    found, usual = np.zeros(len(body.lines), bool), np.bincount(body.widths, minlength=1).argmax()
    marked: dict[str, list[int]] = {}
    labels = set()
    for row in np.flatnonzero(body.leading == "#").tolist():
        first, *rest = body.cells(row)
        has_numbers = any(map(looks_numeric, rest))
        if first.startswith("# ") or (first == "#" and not has_numbers):
            marked.setdefault(first, []).append(row)
            if is_labelled and has_numbers and body.widths[row] == usual:
                labels.add(first)
    for first, rows in marked.items():
        plain = first[2:].strip() + body.delimiter
        found[rows] = first not in labels or any(line.startswith(plain) for line in body.text)
        if found[rows[0]] and first in labels:
            warnings.warn(
                f"{path}, line {body.lines[rows[0]]}: rows that start with {first!r} were left out "
                "as comments; if they are a sequence of their own, rename it",
                stacklevel=5,
            )
    return found


def _check_for_units(body: Body, rows: np.ndarray, path: Path) -> None:
    """The first of two ``rows`` may be no data."""
    first, second, line = body.cells(rows[0]), body.cells(rows[-1]), body.lines[rows[0]]
    words = [a for a, b in zip(first, second, strict=False) if looks_numeric(b)]
    if not any(map(looks_numeric, first)) and sum(not is_missing(word) for word in words) > 1:
        raise ValueError(
            f"{path}, line {line}: this row has words where the next has numbers; if those are "
            "units, or a second header, delete it"
        )
    if words and all(re.fullmatch("[-\u2013\u2014]+", cell) for cell in first):
        warnings.warn(
            f"{path}, line {line}: this row of dashes was read as a step with nothing observed; "
            "if it is a rule, or stands for units, delete it",
            stacklevel=5,
        )


def _is_note(cells: list[str], first: list[str]) -> bool:
    """Whether a row is a sentence, such as "Source: ...", below a table with that ``first`` row.
    A row that was cut off, or has a slip in it, is none."""
    text, (label, *rest) = " ".join(filter(None, cells)), filter(None, cells)
    if _shape(cells[0]) == _shape(first[0]) or looks_numeric(label) or is_missing(label):
        return False
    is_prose = len(re.findall(r"[^\W\d_]{2,}", text)) > 1 or re.search(r"[^\W\d]:|^[^\w+.-]", text)
    has_readings = len(cells) == len(first) and any(map(looks_numeric, rest))
    return bool(is_prose) and (not has_readings or bool(re.match(r"[^\d:]+:", label)))


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def _leave_out_footer(body: Body, keep: np.ndarray, path: Path) -> None:
    """A table may end in notes, and in rows such as "Total", each the only one of its name."""
    first = body.cells(int(keep.argmax()))
    for row in np.flatnonzero(keep)[:0:-1]:
        label = next(filter(None, cells := body.cells(row)))
        is_summary = _SUMMARY.fullmatch(label.casefold().rstrip(":."))
        if not (is_summary or _is_note(cells, first)):
            return
        if body.widths[row] == len(first) and label in body.kept(np.arange(len(keep)) < row):
            return
        keep[row] = False
        if not is_summary:
            continue
        warnings.warn(
            f"{path}, line {body.lines[row]}: the last row {label!r} was left out as a summary; if "
            "it is data, rename it",
            stacklevel=5,
        )


def _empty_steps(
    body: Body, keep: np.ndarray, is_empty: np.ndarray, start: int | None, path: Path
) -> np.ndarray:
    """Which of the empty rows are steps with nothing observed, in a table that has no times.

    A spreadsheet's spacer looks the same. At the end that is harmless, but before a reading it
    would change the estimates.
    """
    first, last = (keep.argmax() if start is None else 0), np.flatnonzero(keep)[-1]
    steps = np.zeros_like(keep)
    for row in (first + np.flatnonzero(is_empty[first:])).tolist():
        text = "".join(body.row(row)).strip(" \n")
        if row < last and '"' not in text:
            raise ValueError(
                f"{path}, line {body.lines[row]}: an empty row could be a step with nothing "
                "observed, or no step; write NaN in it, delete it, or add a time column"
            )
        steps[row] = bool(text)
    return steps


def _delimiter(head: list[str], wanted: set[str]) -> str:
    # Those that do not occur all read alike. A tab counts as a space too.
    present = {*"".join(head).replace("\t", "\t ")}
    absent = [mark for mark in _DELIMITERS if mark not in present]
    rivals = [mark for mark in _DELIMITERS if mark not in absent[1:]]
    return max(rivals, key=lambda mark: _merit(head, mark, wanted))


def _merit(head: list[str], delimiter: str, wanted: set[str]) -> tuple[int, bool]:
    """Best is a delimiter that uncovers the wanted names, then one that gives even rows."""
    try:
        rows = _first_rows(head, delimiter, Path())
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
