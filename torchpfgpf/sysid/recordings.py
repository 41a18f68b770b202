"""The data that a system is fitted to."""

from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ..models.values import Series, as_sequences
from .dead_times import delayed
from .subspace import linear_fit


class Recordings:
    """``series`` are [T, M + U], in float64 on the host, with the M ``sensors`` first."""

    def __init__(self, z: Series, inputs: Series | None, dead_times: Sequence[int] = ()) -> None:
        self.series, self.sensors = _series(z, inputs)
        if any(dead_times):
            self.series = [delayed(rows, self.sensors, dead_times) for rows in self.series]
        self.rows = rows = torch.cat(self.series)
        self.mean = rows.nanmean(0)
        scale = (rows - self.mean).square().nanmean(0).sqrt()
        self.scale = scale.masked_fill(scale == 0, 1.0)
        self.standardised = [(v - self.mean) / self.scale for v in self.series]
        self.linear_fit = cache(partial(linear_fit, self.standardised, self.sensors))  # By size.

    def driven(self) -> list[Tensor]:
        """The parts between steps that lack an input, up to their last reading."""
        parts, sensors = [], self.sensors
        for rows in self.series:
            first, *later = rows.tensor_split(rows[:, sensors:].isnan().any(-1).nonzero()[:, 0])
            parts += [first, *(part[1:] for part in later)]
        read = [(~part[:, :sensors].isnan()).any(-1).nonzero()[:, 0] for part in parts]
        return [v[: at[-1] + 1] for v, at in zip(parts, read, strict=True) if len(at) > 1]


def _series(z: Series, inputs: Series | None) -> tuple[list[Tensor], int]:
    series = [rows.detach().cpu().double() for rows in as_sequences(z, "z")]
    if inputs is None:
        return series, series[0].shape[1]
    given = as_sequences(inputs, "inputs")
    given = given * len(series) if len(given) == 1 else given
    if list(map(len, given)) != list(map(len, series)):
        raise ValueError("`inputs` must have as many sequences, and steps in each, as `z`")
    both = [
        torch.cat([a, b.detach().cpu().double()], 1) for a, b in zip(series, given, strict=True)
    ]
    return both, series[0].shape[1]
