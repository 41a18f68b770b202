"""The loop over time. What need not be done at each step is done here, once for all of them."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..models.inspection import inspect
from ..numerics.host import can_read
from ..numerics.linalg import select
from ..numerics.records import traceable
from ..numerics.roots import factor_of
from ..numerics.trees import each
from ..problem.faults import CODES
from ..problem.step import Belief, Regression
from . import audit, diagnostics, start
from .algorithm import Algorithm
from .arguments import Sequences
from .fusion import compiling
from .history import Columns, History
from .results import Estimate, FilterResult, Info
from .rows import rows
from .slots import are_needed, filled
from .state import Components, FilterState
from .stepping import Half, Outcome, Stepper, standard_belief


@traceable
class Run(NamedTuple):
    state: FilterState  # The last belief, with the record of what went wrong.
    columns: Columns
    regressions: list[Regression]
    predicted: Columns | None  # The beliefs before each observation, if they were asked for.

    def result(self) -> FilterResult:
        columns = self.columns
        terms, parts = columns.log_likelihood, columns.components
        return FilterResult(
            *columns.moments(),
            terms.sum(-1),
            terms,
            columns.ess,
            self.state,
            Components(*parts) if parts else None,
            None if self.predicted is None else Estimate(*self.predicted.moments()),
            Info(columns.method, columns.joint, columns.fell_back),
        )


def scan(
    owner: Algorithm,
    data: Sequences,
    state: FilterState,
    generator: Generator | None,
    *,
    keep_cov: bool = True,
    smoothing: bool = False,
    predicting: bool = False,
    progress: bool = False,
    half: Half | None = None,
) -> Run:
    """Step from ``state`` through ``data``. It stops at a failure, if it can see one."""
    steps = data.z.shape[1]
    if can_read(data.z) and (state._started is False or not owner.model._is_inspected):
        u = None if data.inputs is None else filled(data.inputs[:, 0])
        z = None if half == "predict" else data.z[:, 0].nan_to_num()
        inspect(owner.model, state.mean, state.std, u, z)
        audit.before_a_run(owner, state)
    stepper = Stepper(owner, state.mean.unsqueeze(1), data.z, generator, smoothing, half)
    history = History(data.z, owner.num_particles, owner._method, keep_cov)
    ahead = History(data.z, owner.num_particles, owner._method, keep_cov) if predicting else None
    belief, record = state._belief, state._record
    fresh = start.fresh(state) if state._started is False else None
    first = state._started is False or (state._started is None and half == "update")
    is_blank = True
    if stepper.fusion is not None:
        belief = standard_belief(belief)
    looks = stepper.reads or (steps > 1 and can_read(data.z))
    each_row: Iterable[Any] = rows(data, looks)
    with nullcontext() if stepper.fusion is None else compiling():
        for row in _with_progress(each_row, steps) if progress else each_row:
            row = row.unobserved() if half == "predict" else row
            if first:
                record = start.checked(owner, state, None if half == "predict" else row)
            if fresh is not None:
                carry = each(
                    partial(select, fresh), owner._first_carry(belief, generator), belief.carry
                )
                belief = belief._replace(carry=carry)
            if ahead is not None:
                ahead.append(*_held(stepper.peek(belief, row, first, fresh), belief, row.active))
            update, faults = _held(stepper(belief, row, first, fresh), belief, row.active)
            if row.gaps is not None:
                needed = are_needed(owner.model, belief, row.z, row.present, row.gaps)
                faults = torch.where(needed, CODES["inputs"], 0 if faults is None else faults)
                faults = faults if row.active is None else faults * row.active
            belief = update.belief()
            first, fresh, is_blank = False, None, is_blank and row.blank
            history.append(update, faults)
            if faults is not None and stepper.reads and faults.any():
                break
    if looks:
        data = data._replace(inputs=filled(data.inputs))
    end, columns = _closed(owner, data, state, record, belief, history.columns(), is_blank, half)
    if looks:
        audit.after_a_run(owner, data, state, columns, end)
    return Run(end, columns, history.regressions, None if ahead is None else ahead.columns())


def _held(outcome: Outcome, belief: Belief, active: Tensor | None) -> Outcome:
    """A sequence that is not ``active`` [B] has ended, and keeps its ``belief``."""
    if active is None:
        return outcome
    update, faults = outcome
    new = each(partial(select, active), update.belief(), belief)
    update = update._replace(**new._asdict())
    return update, None if faults is None else faults * active


def _closed(
    owner: Algorithm,
    data: Sequences,
    before: FilterState,
    record: Tensor,
    belief: Belief,
    columns: Columns,
    is_blank: bool,
    half: Half | None,
) -> tuple[FilterState, Columns]:
    """The bookkeeping of all the steps: what counts, what went wrong, and the last state."""
    steps = columns.mean.shape[1]
    z, ess, faults = data.z[:, :steps], columns.ess, columns.faults
    count = (~z.isnan()).sum(-1)
    terms = torch.where(count > 0, columns.log_likelihood, 0.0)
    if is_blank and torch.is_grad_enabled():
        # No step has made an update, but a loss must still reach every parameter, as DDP requires.
        tied = [
            v.sum() for v in (belief.mean, belief.cov, z, *owner.parameters()) if v.requires_grad
        ]
        terms = torch.where(count < 0, sum(tied), terms) if tied else terms
    taken: Tensor | int = steps - (half == "update")
    number = (before.num_steps - 1).clamp(min=0) if half == "update" else before.num_steps
    last_term = terms[:, -1].clone()
    if data.active is not None:
        taken = data.active[:, :steps].sum(-1)
        latest = torch.arange(steps, device=z.device).minimum(taken.unsqueeze(-1) - 1)
        ess, last_term = ess.gather(1, latest), terms.gather(1, latest[:, -1:])[:, 0]
    if data.inputs is not None:
        faults = faults.masked_fill(~data.inputs[:, :steps].isfinite().all(-1), CODES["inputs"])
    faults = faults.masked_fill(z.isinf().any(-1), CODES["z"])
    alarms = diagnostics.alarm(ess, owner.num_particles, columns.nis, columns.negentropy, count)
    root = None
    if owner._keeps_a_root:
        root = factor_of(belief.cov, belief.root, belief.noise, lambda flags: False)
    state = FilterState(
        belief.mean,
        belief.cov,
        before.log_likelihood + terms.sum(-1),
        last_term,
        ess[:, -1].clone(),
        before.num_steps + taken,
        diagnostics.updated(record, number, faults, alarms),
        belief.carry,
        None if half == "predict" and not before._started else True,
        root,
    )
    return state, columns._replace(
        log_likelihood=terms, ess=ess, method=columns.method * (count > 0)
    )


def _with_progress(rows: Iterable[Any], total: int) -> Iterable[Any]:
    from tqdm.auto import tqdm

    return tqdm(rows, total=total, unit="step", leave=False, delay=0.5, disable=None)
