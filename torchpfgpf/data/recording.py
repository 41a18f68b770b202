"""From a table to the tensors that a filter takes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files import PathLike
from .arrays import SUFFIXES, read_arrays
from .cells import CellReader
from .columns import Columns, key
from .grid import Grid
from .ragged import Padded, Ragged, alike
from .sequences import grouped
from .table import Table
from .text import read_delimited
from .timeline import Span, Timeline, continued
from .times import Times, read_times

_DERIVED = ("dt", "elapsed")


@dataclass(frozen=True, eq=False)
class Recording:
    """Sequences from a file, padded with NaN to one length when they are first asked for.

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
    _spans: list[Span] | None
    _grid: Grid | None = None
    _ends: Times | None = None  # Each sequence's last time.
    _num_absent: int = 0  # Of the file's steps, those that had no row.

    def _next_times(self, count: int) -> list[list[str]] | None:
        """Those of so many steps after each sequence, if its rows lie on a grid."""
        return self._ends and self._grid and continued(self._ends, self._grid, count)

    def batches(self) -> Iterator[tuple[list[int], "Recording"]]:
        """The sequences in batches that need little padding, each with its positions in this one.

        There is only one, unless a few sequences are far longer than the rest.
        """
        for chosen in alike(self.lengths.numpy()):
            yield chosen, self._pick(chosen)

    def _apart(self) -> list[Any]:
        """Arguments for a `SequenceData`, which takes sequences as lists, without padding."""
        z, inputs, states = (vars(self)[name] for name in ("z", "inputs", "states"))
        return [z.apart(), inputs and inputs.apart(), None, states and states.apart()]

    def _pick(self, sequences: list[int]) -> "Recording":
        if len(sequences) == len(self.lengths):
            return self
        steps = int(self.lengths[sequences].max())

        def pick(value: Any) -> Any:
            if isinstance(value, Ragged):
                return value.pick(np.array(sequences))
            if isinstance(value, Tensor):
                return value[sequences] if value.ndim == 1 else value[sequences, :steps]
            if isinstance(value, Times):
                return value._replace(values=value.values[sequences])
            return value and [value[index] for index in sequences]

        shared = "observation_names", "_grid", "_num_absent"
        return Recording(**{k: v if k in shared else pick(v) for k, v in vars(self).items()})


for _name in ("z", "inputs", "states", "times", "elapsed"):
    setattr(Recording, _name, Padded(_name))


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
        names = columns.time or "time", columns.sequence or "sequence"
        table = read_delimited(path, wanted, *names, columns.encoding)
    time = table.require(columns.time)[0] if columns.time else table.find("time")
    sequence = table.require(columns.sequence)[0] if columns.sequence else table.find("sequence")
    inputs: list[int | str] = []
    for name in columns.inputs or []:
        is_derived = key(name) in _DERIVED and time is not None and table.find(name) is None
        inputs += [key(name)] if is_derived else table.require(name)
    truth = _truth(table, columns)
    others = {index for index in (time, sequence, *inputs, *truth) if isinstance(index, int)}
    z = _observations(table, columns, others) if observed else []

    used = sorted({index for index in (*z, *inputs, *truth) if isinstance(index, int)})
    cells = CellReader(table, used, time, sequence, columns.decimal)
    grouping = labels, rows, lengths, _ = grouped(table, sequence)
    if after is not None and labels != after.labels:
        raise ValueError(f"{path} must have the same sequences, in the same order: {after.labels}")
    advice = ", or name the columns to read in `columns.observations`" * (not columns.observations)
    found = {index: cells.numbers(index, advice * (index in z)) for index in used}
    texts = None if time is None else table.texts(time)
    table.close()

    found = {index: grouping.in_order(found.pop(index)) for index in used}
    derived: dict[str, np.ndarray] = {}
    line, is_absent = None, np.zeros(len(rows), bool)
    if time is not None and texts is not None:
        is_input = bool({time, *_DERIVED} & {*inputs})
        times = read_times(cells, time, texts, columns.date_format, is_input)
        del texts
        line = Timeline.of(table, time, times, grouping)
        if (
            columns.regular
            and not is_input
            and not any(line.is_told_by(found[v]) for v in found if v in inputs)
        ):
            line = line.filled(table, time)
        rows, lengths, is_absent = line.rows, line.lengths, line.is_absent
        derived = line.intervals(None if after is None else after._spans)
        for row in rows[derived["dt"] < 0][:1]:
            raise table.error(int(row), time, "time runs backwards from the end of the recording")
        if time in inputs and dtype != torch.float64:
            _check_precision(table, time, times.in_units(times.values), derived["dt"])

    def gathered(sources: list[Any]) -> Ragged:
        values = np.full((len(rows), len(sources)), np.nan)
        for place, source in enumerate(sources):
            values[~is_absent, place] = derived.get(source, found.get(source, np.nan))
        return Ragged(values, lengths, dtype)

    readings, u = gathered(z), gathered(inputs)
    states = gathered(truth) if any(index is not None for index in truth) else None
    # An input may be missing along with a reading. The filter checks that nothing else needs it.
    for source, is_missing in zip(inputs, np.isnan(u.rows).T, strict=True):
        if len(lacking := rows[is_missing][~np.isnan(readings.rows[is_missing]).any(1)]):
            problem = "rows are absent after this one" if is_absent[is_missing].all() else ""
            raise table.error(int(lacking.min()), int(source), problem or "a value is needed here")
    parts: list[Any] = [
        readings,
        u if inputs else None,
        torch.from_numpy(lengths),
        states,
        [table.names[index] for index in z],
        labels,
        line and Ragged(np.arange(len(rows)), lengths, spelled=line.times.spelled),
        Ragged(derived["elapsed"], lengths, torch.float64) if derived else None,
        line and line.spans(),
        line and line.grid,
        line and line.times._replace(values=line.times.values[lengths.cumsum() - 1]),
        int(is_absent.sum()),
    ]
    return Recording(*parts)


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


def _check_precision(table: Table, column: int, times: np.ndarray, dt: np.ndarray) -> None:
    lost = np.abs(times.astype(np.float32) - times)
    if lost.max() > 0.01 * dt[dt > 0].min(initial=np.inf):
        raise table.error(
            int(lost.argmax()),
            column,
            "float32 cannot hold this time as an input; use the input `dt` or "
            "`elapsed`, or float64",
        )
