"""From a table to the tensors that a filter takes."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files import PathLike
from .arrays import SUFFIXES, read_arrays
from .cells import CellReader
from .columns import Columns, key
from .ragged import Padded, Ragged, alike
from .sequences import Grouping, grouped
from .table import Table
from .text import read_delimited
from .times import Times, doubt, read_times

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
    _spans: list[tuple[Decimal, Decimal]] | None  # Each sequence's first and last time.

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
            return value and [value[index] for index in sequences]

        own = {name: v for name, v in vars(self).items() if name != "observation_names"}
        picked = {name: pick(value) for name, value in own.items()}
        return Recording(observation_names=self.observation_names, **picked)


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

    def gathered(sources: list[Any], given: dict[Any, np.ndarray]) -> Ragged:
        values = np.empty((len(rows), len(sources)))
        for place, source in enumerate(sources):
            values[:, place] = given.get(source, np.nan)
        return Ragged(values, lengths, dtype)

    found = {index: grouping.in_order(found.pop(index)) for index in used}
    readings = gathered(z, found)
    states = gathered(truth, found) if any(index is not None for index in truth) else None
    found = {index: values for index, values in found.items() if index in inputs}
    derived: dict[str, np.ndarray] = {}
    spelled = spans = None
    if time is not None and texts is not None:
        times = read_times(cells, time, texts, columns.date_format)
        del texts
        if message := doubt(table, time, times, bool({time, *_DERIVED} & {*inputs})):
            warnings.warn(str(message), stacklevel=3)
        derived, spans = _intervals(table, time, times, grouping, after)
        spelled = Ragged(rows, lengths, spelled=times.spelled)
        if time in inputs and dtype != torch.float64:
            _check_precision(table, time, times.in_units(times.values), derived["dt"])
    u = gathered(inputs, {**found, **derived})
    # An input may be missing along with a reading. The filter checks that nothing else needs it.
    for source, is_missing in zip(inputs, np.isnan(u.rows).T, strict=True):
        if len(lacking := rows[is_missing][~np.isnan(readings.rows[is_missing]).any(1)]):
            raise table.error(int(lacking.min()), int(source), "a value is needed here")
    parts: list[Any] = [
        readings,
        u if inputs else None,
        torch.from_numpy(lengths),
        states,
        [table.names[index] for index in z],
        labels,
        spelled,
        Ragged(derived["elapsed"], lengths, torch.float64) if derived else None,
        spans,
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


def _intervals(
    table: Table, column: int, times: Times, grouping: Grouping, after: Recording | None
) -> tuple[dict[str, np.ndarray], list[tuple[Decimal, Decimal]]]:
    """dt and elapsed, in the order of the sequences; and each one's first and last time."""
    (_, rows, lengths, _), firsts = grouping, grouping.firsts()
    ends = zip(rows[firsts], rows[firsts + lengths - 1], strict=True)
    spans = [(times.exact(first), times.exact(last)) for first, last in ends]
    values = grouping.in_order(times.values)
    dt = times.in_units(np.diff(values, prepend=values[:1]))
    elapsed = times.in_units(values - values[firsts].repeat(lengths))
    dt[firsts] = 0
    if after is not None and after._spans:
        pairs = zip(spans, after._spans, strict=True)
        since = np.array([[float(own[0] - time) for time in earlier] for own, earlier in pairs])
        elapsed, dt[firsts] = elapsed + since[:, 0].repeat(lengths), since[:, 1]
    if len(backwards := rows[dt < 0]):
        raise table.error(
            int(backwards[0]),
            column,
            f"time runs backwards, to {times.spelled(backwards[:1])[0]}; sort the rows, or name "
            "the column that tells the sequences apart as `sequence`",
        )
    return {"dt": dt, "elapsed": elapsed}, spans


def _check_precision(table: Table, column: int, times: np.ndarray, dt: np.ndarray) -> None:
    lost = np.abs(times.astype(np.float32) - times)
    if lost.max() > 0.01 * dt[dt > 0].min(initial=np.inf):
        raise table.error(
            int(lost.argmax()),
            column,
            "float32 cannot hold this time as an input; use the input `dt` or "
            "`elapsed`, or float64",
        )
