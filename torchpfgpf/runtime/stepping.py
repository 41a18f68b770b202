"""What surrounds a filter's own arithmetic in a step: chunks, padding, compiling and checks."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..numerics.chunks import chunk_size, require_memory
from ..numerics.linalg import select
from ..problem.faults import Faults
from ..problem.step import Prediction, Step
from . import diagnostics, start
from .algorithm import Algorithm
from .arguments import Sequences
from .state import FilterState, combine, concatenate

Outcome = tuple[FilterState, Prediction | None]

# A step cuts its own largest arrays up, so a chunk of sequences may be this much over budget.
_SEQUENCE_SLACK = 4


class Row(NamedTuple):
    z: Tensor  # [B, M]
    inputs: Tensor | None  # [B, U]
    active: Tensor | None  # [B]; false in the padding


def is_complete(owner: Algorithm, z: Tensor) -> bool:
    """Whether nothing in ``z`` is missing. Compiled code assumes the worst, to compile once."""
    return not (owner.fused or z.is_meta or torch.compiler.is_compiling() or z.isnan().any())


def check_memory(owner: Algorithm, data: Sequences, kept_matrices: int) -> None:
    """Refuse a job that cannot fit. The estimate leaves the autograd graph out."""
    batch, steps, sensors = data.z.shape
    size = owner.model.state_size
    carried = sum(math.prod(shape) for shape in owner._carry_shapes().values())
    working = 8 * owner._numbers_per_sequence(sensors) + 4 * batch * (carried + size**2)
    kept = 2 * batch * steps * (2 * size + 2 + kept_matrices * size**2)
    advice = "pass fewer steps or sequences at once"
    if working > kept and owner.num_particles > size:
        advice = "lower `num_particles`"
    elif kept_matrices == 1:
        advice += ", or keep_cov=False"
    require_memory((working + kept) * data.z.element_size(), data.z.device, advice)


def step(
    owner: Algorithm, state: FilterState, row: Row, generator: Generator | None, complete: bool
) -> Outcome:
    # Fresh copies: no stride reveals the sequence's length to the compiler.
    row = Row(_fresh(row.z), None if row.inputs is None else _fresh(row.inputs), row.active)
    if not state._started:
        state = start.checked(owner.model, state, row.z, row.inputs)
        state = replace(state, _carry=owner._first_carry(state._belief, generator))
    batch, sensors = row.z.shape
    size = chunk_size(
        batch, owner._numbers_per_sequence(sensors) // _SEQUENCE_SLACK + 1, row.z.device
    )
    if size == batch:
        return _chunk_step(owner, state, row, generator, complete)
    states, predictions = [], []
    for part in (slice(first, first + size) for first in range(0, batch, size)):
        piece = combine(lambda value, part=part: value[part], state)
        rows = Row._make(None if value is None else value[part] for value in row)
        new, prediction = _chunk_step(owner, piece, rows, generator, complete)
        states.append(new)
        predictions += [] if prediction is None else [prediction]
    joined = Prediction(*map(torch.cat, zip(*predictions, strict=True))) if predictions else None
    return concatenate(states), joined


def _chunk_step(
    owner: Algorithm, state: FilterState, row: Row, generator: Generator | None, complete: bool
) -> Outcome:
    z, inputs, active = row
    # The first step is unlike the rest, and not worth a graph of its own.
    if owner.fused and state._started and not z.is_meta and not torch.compiler.is_compiling():
        args = (owner, combine(_fresh, state), z, inputs, None, False)
        new, prediction = owner._fusion.run(_whole_step, generator, *args)
    else:
        new, prediction = _whole_step(owner, state, z, inputs, generator, complete)
    if active is not None:
        new = combine(lambda a, b: select(active, a, b), new, state)
    return new, prediction


def _whole_step(
    owner: Algorithm,
    state: FilterState,
    z: Tensor,
    inputs: Tensor | None,
    generator: Generator | None,
    complete: bool,
) -> Outcome:
    faults = Faults(z)
    faults.require("z", ~z.isinf().any(-1))
    if inputs is not None:
        faults.require_finite("inputs", inputs)
    given = Step(owner.model, z, inputs, generator, faults, complete, first=not state._started)
    update = owner._advance(state._belief, given)
    count = (~z.isnan()).sum(-1)
    log_likelihood = torch.where(count > 0, update.log_likelihood, 0.0)
    faults.require(
        "overflow", (update.mean.sum(-1) + update.cov.sum((1, 2)) + log_likelihood).isfinite()
    )
    ess = (
        torch.full_like(log_likelihood, owner.num_particles)
        if update.ess is None
        else update.ess.detach()
    )
    collapsed = ess < min(1.5, 0.1 * owner.num_particles)
    warning = diagnostics.alarm(collapsed, update.surprise, count) * (count > 0)
    record = diagnostics.updated(state._record, state.num_steps, faults.code, warning)
    total = state.log_likelihood + log_likelihood
    new = FilterState(
        update.mean,
        update.cov,
        total,
        log_likelihood,
        ess,
        state.num_steps + 1,
        record,
        update.carry,
        True,
    )
    return new, update.prediction


def _fresh(value: Tensor) -> Tensor:
    return value.clone(memory_format=torch.contiguous_format)
