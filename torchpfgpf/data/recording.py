"""From a table to padded tensors that a filter takes."""

import re
import warnings
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from unicodedata import normalize

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..files import PathLike
from .arrays import SUFFIXES, read_arrays
from .cells import CellReader
from .columns import Columns, key
from .table import Table
from .text import read_text

_DERIVED = ("dt", "elapsed")


@dataclass(frozen=True, eq=False)
class Recording:
    """Sequences from a file, padded with NaN to one length.

    Attributes:
        z: [B, T, M].
        inputs: [B, T, U], or None.
        lengths: [B].
        states: the true states [B, T, D], NaN where unknown; None if the file has none.
        observation_names: the M columns that z came from.
        labels: each sequence's name, or None without a sequence column.
        times: each sequence's times as exact text, or None without a time column.
        elapsed: the time [B, T] since each sequence's first row, in float64; or None.
    """

    z: Tensor
    inputs: Tensor | None
    lengths: Tensor
    states: Tensor | None
    observation_names: list[str]
    labels: list[str] | None
    times: list[list[str]] | None
    elapsed: Tensor | None
    _spans: list[tuple[Decimal, Decimal]] | None  # Each sequence's first and last time.


def read(
    path: PathLike, columns: Columns | None = None, dtype: torch.dtype | None = None
) -> Recording:
    """Read a CSV, TSV, .npy, .npz or .mat file. ``dtype`` is torch's default unless given."""
    return _read(Path(path), columns or Columns(), dtype or torch.get_default_dtype(), True)


def read_inputs(
    path: PathLike, columns: Columns, dtype: torch.dtype, after: Recording | None = None
) -> Recording:
    """Read a file that needs no observations. Its sequences may go on ``after`` others."""
    return _read(Path(path), columns, dtype, False, after)


def _read(
    path: Path, columns: Columns, dtype: torch.dtype, observed: bool, after: Recording | None = None
) -> Recording:
    wanted = [*(columns.observations or []), *(columns.inputs or [])]
    if path.suffix.lower() in SUFFIXES:
        table = read_arrays(path, wanted if columns.observations else [])
    else:
        table = read_text(
            path,
            [*wanted, columns.time or "time", columns.sequence or "sequence"],
            columns.encoding,
        )
    time = table.require(columns.time)[0] if columns.time else table.find("time")
    sequence = table.require(columns.sequence)[0] if columns.sequence else table.find("sequence")
    if table.blank_lines and time is None and sequence is None:
        raise ValueError(
            f"{path}, line {table.blank_lines[0]}: an empty row could be a step with "
            "nothing observed, "
            "or no step; write NaN in it, delete it, or add a time column"
        )
    inputs: list[int | str] = []
    for name in columns.inputs or []:
        derived = key(name) in _DERIVED and time is not None and table.find(name) is None
        inputs += [key(name)] if derived else table.require(name)
    truth = _truth(table, columns)
    others = {index for index in (time, sequence, *inputs, *truth) if isinstance(index, int)}
    z = _observations(table, columns, others) if observed else []

    cells = CellReader(table, sorted({*z, *others} - {sequence}), columns.decimal)
    labels, groups = _sequences(table, sequence)
    if after is not None and labels != after.labels:
        raise ValueError(f"{path} must have the same sequences, in the same order: {after.labels}")
    derived_values: dict[str, np.ndarray] = {}
    spelled, spans = None, None
    if time is not None:
        exact, spelled = cells.times(time, columns.date_format)
        derived_values = _intervals(table, time, exact, spelled, groups, after)
        spans = [(exact[rows[0]], exact[rows[-1]]) for rows in groups]
        if time in inputs and dtype != torch.float64:
            _check_precision(table, time, exact, derived_values["dt"])

    def padded(values: list[np.ndarray], dtype: torch.dtype = dtype) -> Tensor:
        matrix = torch.tensor(
            np.array(values).reshape(len(values), len(table.lines)).T, dtype=dtype
        )
        return pad_sequence(
            [matrix[rows] for rows in groups], batch_first=True, padding_value=np.nan
        )

    unknown = np.full(len(table.lines), np.nan)
    readings = [cells.numbers(index) for index in z]
    u = [derived_values[i] if isinstance(i, str) else cells.numbers(i) for i in inputs]
    # An input may be missing along with a reading. The filter checks that nothing else needs it.
    is_whole = ~np.isnan([np.zeros(len(table.lines)), *readings]).any(0)
    for index, values in zip(inputs, u, strict=True):
        if isinstance(index, int) and (lacking := np.isnan(values) & is_whole).any():
            raise table.error(int(lacking.argmax()), index, "a value is needed here")
    known = any(index is not None for index in truth)
    return Recording(
        padded(readings),
        padded(u) if u else None,
        torch.tensor([len(rows) for rows in groups]),
        padded([unknown if index is None else cells.numbers(index) for index in truth])
        if known
        else None,
        [table.names[index] for index in z],
        labels,
        None if spelled is None else [[spelled[row] for row in rows] for rows in groups],
        None if time is None else padded([derived_values["elapsed"]], torch.float64)[..., 0],
        spans,
    )


def _is_truth(name: str) -> bool:
    return name.lower().startswith(("true_", "true ", "true-"))


def _truth(table: Table, columns: Columns) -> list[int | None]:
    if columns.states is None:
        return [index for index, name in enumerate(table.names) if _is_truth(name)]
    return [table.find(f"true_{name}") for name in columns.states]


def _observations(table: Table, columns: Columns, others: set[int]) -> list[int]:
    rest = [
        i for i, name in enumerate(table.names) if name and i not in others and not _is_truth(name)
    ]
    names = columns.observations
    if names is None or (
        not table.has_header and len(rest) == len(names) and table.find(names[0]) is None
    ):
        if not rest:
            raise ValueError(f"{table.path} has no column left for the observations")
        return rest
    return [index for name in names for index in table.require(name)]


def _as_seen(name: str) -> str:
    """Without what does not show: the kind and number of spaces, and marks of no width."""
    visible = re.sub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", normalize("NFC", name))
    return " ".join(visible.split())


def _sequences(table: Table, column: int | None) -> tuple[list[str] | None, list[list[int]]]:
    """The sequences' names, and the rows of each, in their order of first appearance."""
    if column is None:
        return None, [list(range(len(table.lines)))]
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(table.cells[column]):
        label = _as_seen(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")
        if label in ("", "nan"):
            raise table.error(row, column, "the name of the sequence is missing")
        groups.setdefault(label, []).append(row)
    spellings: dict[str, str] = {}
    for label, rows in groups.items():
        like = spellings.setdefault(normalize("NFKC", label).casefold().strip(". \0"), label)
        if like != label:
            doubt = f"{label!r} and {like!r} count as two sequences; if not, spell them alike"
            warnings.warn(str(table.error(rows[0], column, doubt)), stacklevel=4)
            break
    if table.guessed_encoding and not all(label.isascii() for label in groups):
        warnings.warn(
            f"{table.path} is not valid UTF-8, so its encoding was guessed; "
            "set `encoding` if the names of its sequences come out garbled",
            stacklevel=4,
        )
    return list(groups), list(groups.values())


def _intervals(
    table: Table,
    column: int,
    exact: list[Decimal],
    spelled: list[str],
    groups: list[list[int]],
    after: Recording | None,
) -> dict[str, np.ndarray]:
    """Differences are taken exactly, before any rounding to a float."""
    dt, elapsed = np.zeros(len(exact)), np.zeros(len(exact))
    for index, rows in enumerate(groups):
        first, before = after._spans[index] if after and after._spans else (exact[rows[0]],) * 2
        for row in rows:
            if exact[row] < before:
                raise table.error(
                    row,
                    column,
                    f"time runs backwards, to {spelled[row]}; sort the rows, or name the column "
                    "that tells the sequences apart as `sequence`",
                )
            dt[row], elapsed[row], before = (
                float(exact[row] - before),
                float(exact[row] - first),
                exact[row],
            )
    return {"dt": dt, "elapsed": elapsed}


def _check_precision(table: Table, column: int, exact: list[Decimal], dt: np.ndarray) -> None:
    times = np.array([float(value) for value in exact])
    lost = np.abs(times.astype(np.float32) - times)
    if lost.max() > 0.01 * dt[dt > 0].min(initial=np.inf):
        raise table.error(
            int(lost.argmax()),
            column,
            "float32 cannot hold this time as an input; use the input `dt` or "
            "`elapsed`, or float64",
        )
