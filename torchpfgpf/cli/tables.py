"""The layout of the tables that the commands write."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.columns import Columns
from ..loop.results import Estimate

Column = tuple[str, Sequence[Any] | np.ndarray]


def unpadded(names: Sequence[str], values: Tensor, lengths: Tensor) -> list[Column]:
    """The columns of ``values`` [B, T, n], with the sequences one below the other."""
    rows = values.detach().cpu()[
        torch.arange(values.shape[1], device="cpu") < lengths.unsqueeze(-1)
    ]
    return list(zip(names, rows.numpy().T, strict=True))


def index_columns(
    columns: Columns,
    labels: list[str] | None,
    times: list[list[str]] | None,
    lengths: Tensor,
    counter: str = "step",
) -> list[Column]:
    """Each row's sequence and time. Without times, the rows are counted from 1 as ``counter``."""
    counts = lengths.tolist()
    found: list[Column] = []
    if labels is not None:
        found.append(
            (
                columns.sequence or "sequence",
                [label for label, n in zip(labels, counts, strict=True) for _ in range(n)],
            )
        )
    if times is None:
        return [*found, (counter, np.concatenate([np.arange(1, n + 1) for n in counts]))]
    return [*found, (columns.time or "time", [time for row in times for time in row])]


def estimate_columns(
    names: Sequence[str], estimate: Estimate, lengths: Tensor, level: float | None = None
) -> list[Column]:
    """A mean and a standard deviation for each name, and an interval if it has a ``level``."""
    parts = {"": estimate.mean, "_std": estimate.std}
    if level is not None:
        parts["_low"], parts["_high"] = estimate.interval(level)
    values = torch.stack(list(parts.values()), -1).flatten(-2)
    return unpadded([f"{name}{suffix}" for name in names for suffix in parts], values, lengths)


def merged(tables: list[tuple[np.ndarray, list[Column]]]) -> list[Column]:
    """Those of several batches, each with the number of each row's sequence, in that order."""
    if len(tables) == 1:
        return tables[0][1]
    order = np.concatenate([numbers for numbers, _ in tables]).argsort(kind="stable")
    found: list[Column] = []
    for parts in zip(*(table for _, table in tables), strict=True):
        is_text = isinstance(parts[0][1], list)
        cells = np.concatenate([np.asarray(v, object if is_text else None) for _, v in parts])
        found.append((parts[0][0], cells[order].tolist() if is_text else cells[order]))
    return found
