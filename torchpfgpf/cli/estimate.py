"""``torchpfgpf filter``, ``smooth`` and ``forecast``: from a table to a table."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Generator

from ..backend.internals import tree_map
from ..data.columns import Columns
from ..data.output import check_writable, write_table
from ..data.recording import Recording, read_inputs
from ..errors import FilterError, renumbered
from ..filters.base import Filter
from ..filters.gaussian_base import GaussianFilter
from ..filters.smoother import Smoother
from ..loop.arguments import repeat_last
from ..loop.results import Estimate, FilterResult
from ..models.values import positive_int
from .loading import loaded, parsed, table_parser
from .summary import Summary
from .tables import Column, estimate_columns, index_columns, merged, unpadded


def _parser(command: str, summary: str) -> ArgumentParser:
    parser = table_parser(command, summary, "the first sequence")
    default = "forecast.csv" if command == "forecast" else "estimates.csv"
    parser.add_argument("-o", "--output", type=str, default=default, help="a .csv or .tsv file")
    parser.add_argument(
        "--parallel",
        type=bool | None,
        help="run pieces of a long sequence side by side; by default, if the filter can",
    )
    if command == "forecast":
        parser.add_argument(
            "--steps", type=int | None, help="how far ahead, for a model without inputs"
        )
        parser.add_argument("--future", type=str | None, help="a table of the future steps' inputs")
        parser.add_argument(
            "--level", type=float, default=0.95, help="the probability of the intervals"
        )
    return parser


@torch.no_grad()
def run(command: str, summary: str, argv: list[str]) -> None:
    parser = _parser(command, summary)
    settings, unused = parsed(parser, argv)
    check_writable(settings.output)
    filt, columns, data, generator = loaded(parser, settings, unused)
    future = _future(settings, columns, data, filt.model.dtype) if command == "forecast" else None
    names, totals = columns.states or [], Summary(columns.states or [], filt.model.angles)
    tables, first = [], None
    if settings.parallel is None:
        settings.parallel = isinstance(filt, GaussianFilter)
    for numbers, part in data.batches():
        with _renumbered(numbers), totals.timed():
            result = _estimate(filt, part, generator, command == "smooth", settings.parallel)
        totals.add(result, part)
        if command == "forecast":
            ahead = future and future._pick(numbers)
            shown, table = _forecast(filt, result, part, ahead, columns, settings, generator)
        else:
            ahead, shown = part, result
            table = index_columns(columns, part.labels, part.times, part.lengths)
            table += estimate_columns(names, result, part.lengths)
            extras = torch.stack([result.step_log_likelihood, result.ess], -1)
            table += unpadded(["log_likelihood", "ess"], extras, part.lengths)
        lengths = [settings.steps] * len(numbers) if ahead is None else ahead.lengths.tolist()
        tables.append((np.repeat(numbers, lengths), table))
        first = (shown, ahead) if numbers[0] == 0 else first
    write_table(settings.output, merged(tables))
    print(totals, f"Saved {settings.output}", sep="\n")
    if settings.plot and first is not None:
        _plot(*first, names, filt.model.angles, settings.plot)


@contextmanager
def _renumbered(numbers: list[int]) -> Iterator[None]:
    """Let a filter's messages name a batch's sequences by their ``numbers`` in the file."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except FilterError as error:
        raise FilterError(renumbered(error, numbers)).with_traceback(error.__traceback__) from None
    finally:
        for warning in caught:
            warnings.warn(renumbered(warning.message, numbers), warning.category, stacklevel=1)


def _estimate(
    filt: Filter, data: Recording, generator: Generator, smooth: bool, parallel: bool
) -> FilterResult:
    ragged = bool((data.lengths != data.z.shape[1]).any())
    given = (data.z.to(filt.model.device), data.inputs, data.lengths if ragged else None, generator)
    if smooth and not isinstance(filt, Smoother):
        raise ValueError(f"{type(filt).__name__} cannot smooth; choose PFGPF, for example")
    try:
        if isinstance(filt, Smoother) and smooth:
            return filt.smooth(*given, parallel=parallel, progress=True)
        return filt(*given, keep_cov=False, parallel=parallel, progress=True)
    except ValueError as error:
        if data._num_absent and "`inputs` is NaN" in str(error):
            raise type(error)(
                f"{error}. The table lacks {data._num_absent} rows of its grid of times, and so "
                "their inputs; add them, or set `columns.regular` to false"
            ) from None
        if not str(error).startswith("`z` has shape"):
            raise
        used = ", ".join(data.observation_names[:12]) + ", ..." * (len(data.observation_names) > 12)
        raise ValueError(
            f"{error}. It was read from the columns {used}; see `columns.observations`"
        ) from None


def _future(
    settings: Namespace, columns: Columns, data: Recording, dtype: torch.dtype
) -> Recording | None:
    if not columns.inputs:
        if settings.steps is None or settings.future is not None:
            raise ValueError("the model has no inputs, so pass --steps and no --future")
        return None
    if settings.future is None or settings.steps is not None:
        raise ValueError(
            "the model has inputs, so pass their future values with --future, and no --steps"
        )
    return read_inputs(settings.future, columns, dtype, after=data)


def _forecast(
    filt: Filter,
    result: FilterResult,
    data: Recording,
    future: Recording | None,
    columns: Columns,
    settings: Namespace,
    generator: Generator,
) -> tuple[Estimate, list[Column]]:
    if future is None or future.inputs is None:
        steps, inputs = settings.steps, None
        lengths, times = torch.full_like(data.lengths, positive_int(steps, "num_steps")), None
    else:
        lengths, times = future.lengths, future.times
        steps, inputs = int(lengths.max()), repeat_last(future.inputs, lengths)
    forecast = filt.forecast(result.state, steps, inputs, generator, parallel=settings.parallel)
    table = index_columns(columns, data.labels, times, lengths, "steps_ahead")
    if future is None and (times := data._next_times(steps)) is not None:
        table[-1:-1] = index_columns(columns, None, times, lengths)
    table += estimate_columns(columns.states or [], forecast.states, lengths, settings.level)
    sensors = [f"z{name}" if name.isdigit() else name for name in data.observation_names]
    sensors = [f"observed_{name}" if name in (columns.states or []) else name for name in sensors]
    return forecast.states, table + estimate_columns(
        sensors, forecast.observations, lengths, settings.level
    )


def _plot(
    estimate: Estimate, data: Recording | None, names: list[str], angles: Sequence[int], path: str
) -> None:
    from .. import plots
    from .figures import save

    steps = None if data is None else int(data.lengths[0])

    def first(values: Any) -> Any:
        return None if values is None else values[0, :steps]

    truth, times = (None, None) if data is None else (first(data.states), first(data.elapsed))
    own = {"_shape": estimate._shape, "_support_key": estimate._support_key}
    shown = tree_map(first, Estimate(estimate.mean, estimate.std, None, **own))
    save(plots.states(shown, truth, names=names, times=times, angles=angles), path)
    print(f"Saved {path}")
