"""Forecasts from a belief, and the errors of forecasts one step ahead."""

from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read
from ..backend.memory import require_memory
from ..laws import Law
from ..loop import arguments
from ..loop.algorithm import Algorithm
from ..loop.arguments import Sequences
from ..loop.results import Estimate, Innovations
from ..models.dtypes import working_dtype
from ..models.inspection import get_to_know
from ..models.joint import JointLaw
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.structure import Flat, Structured, flat_series
from ..models.values import positive_int
from ..numerics.layout import Layout, nested
from ..numerics.noise import Noise
from .readings import Readings, predictable


def blank_data(
    model: StateSpaceModel,
    mean: Tensor,
    num_steps: int,
    inputs: Structured | None,
    generator: Generator | None,
) -> tuple[Sequences, bool]:
    """Of the steps after a belief with that ``mean`` [B, D]; and whether any of its readings can
    be predicted."""
    x, given = mean.detach().unsqueeze(1), None
    if inputs is not None:
        u, layout = flat_series(inputs, "inputs")
        x = x.to(working_dtype(model, x.dtype, None, u))
        given = Flat(batch_inputs(u, len(x), num_steps, x), layout)

    def blank(size: int, layout: Layout | None) -> Sequences:
        require_memory(
            8 * len(x) * num_steps * size * x.element_size(), x.device, "lower `num_steps`"
        )
        z = x.new_full((len(x), num_steps, size), torch.nan)
        return arguments.sequences(model, Flat(z, layout), given, None)

    # Only the observation knows its size, and which of several sensors can be predicted.
    data = blank(1, None)
    with arguments.running(data, generator):
        first = None if data.inputs is None else data.inputs[:, 0]
        if can_read(x):
            get_to_know(model, x[:, 0], first, None)
        law = model.observation(x, first)
    layout, is_predictable = predictable(law)
    return blank(law.size if layout is None else sum(layout.sizes()), layout), is_predictable


def checked_count(filter: Algorithm, num_samples: int | None, z: Tensor) -> int | None:
    """``num_samples``, if so many paths through the steps of ``z`` [B, T, M] fit in memory."""
    if num_samples is None:
        return None
    count, sizes = positive_int(num_samples, "num_samples"), filter.model.state_size + z.shape[2]
    needed = 3 * count * z.shape[:2].numel() * sizes * z.element_size()
    require_memory(needed, z.device, "lower `num_samples`")
    return count


def innovations(
    states: Estimate,
    readings: Readings,
    data: Sequences,
    count: int | None,
    generator: Generator | None,
) -> Innovations:
    """How far off the observations in ``data`` were from their predictions, the ``readings``."""
    observation, present = readings.source.filter.model.observation, ~data.z.isnan()
    mean, spread = readings.moments(generator)
    draws = None if count is None else readings.draws(count, generator)
    seen: Any = readings.packed(mean, spread, draws)
    residuals = observation._difference(data.z.nan_to_num(), mean).where(present, 0.0)
    first = None if readings.inputs is None else readings.inputs[:, 0]
    if _is_gaussian(observation(states.mean[:, :1], first)):
        scores = Noise(spread, trusted=True).whitener(present)(residuals)
    else:
        scores = readings.scores(data.z.nan_to_num(), generator)
    errors = [
        nested(value.masked_fill(~present, torch.nan), data.layouts[0])
        for value in (residuals, scores)
    ]
    if data.inputs is not None:  # A reading whose input is missing has no prediction.
        unknown = ~present & data.inputs.isnan().any(-1, keepdim=True)
        hidden = unknown.unsqueeze(-1) | unknown.unsqueeze(-2) if readings.is_dense else unknown
        mean, spread = mean.masked_fill(unknown, torch.nan), spread.masked_fill(hidden, torch.nan)
        seen = readings.packed(mean, spread, draws, checks=False)
    if count is not None:
        own = readings.belief.rows().draws(count, generator).unflatten(0, data.z.shape[:2])
        states = replace(states, _draws=own.mT)
    return Innovations(states, seen, *errors)


def _is_gaussian(law: Law) -> bool:
    return all(v.is_gaussian for v in (law.parts.values() if isinstance(law, JointLaw) else [law]))
