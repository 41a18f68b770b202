"""A lone step that is compiled or on an accelerator, where a run's bookkeeping would outweigh it.

It assumes that there is nothing to book: no fault, no warning, and no audit that is due. Those
assumptions join the ordinary step's, so the host still waits just once.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..backend.compiler import compiling
from ..backend.cuda_graphs import can_branch, only_if
from ..numerics.roots import factor_of
from ..step.interface import Update
from . import diagnostics, unconstrained
from .call import Call
from .controls import Speculative
from .rows import Row, rows
from .speculation import ordinary_step, standard_belief
from .state import FilterState, combine
from .step import Setup
from .stepping import Stepping


def next_state(call: Call) -> FilterState:
    """After the one step of a ``call``."""
    stepping, filter = call.stepping(call.data), call.filter
    if call.first or not stepping.is_whole:
        return _in_full(call, stepping)
    if (speculation := stepping.speculation) is not None and filter._fusion.speculates():
        row = _row(call, stepping, speculation.is_lean and not stepping.compiles)
        belief = standard_belief(call.belief) if stepping.compiles else call.belief
        with compiling() if stepping.compiles else nullcontext():
            found = speculation.attempt(belief, row, _closed_unaudited, _so_far(call))
        if found is not None:
            return _state(call, found)
        stepping.supply.put_back(row.draws)
    elif can_branch(call.data.z) and _is_capturable(call, stepping):
        return _captured(call, stepping)
    return _in_full(call, stepping)


def _is_capturable(call: Call, stepping: Stepping) -> bool:
    """A branch of a graph can draw nothing, and autograd would not know of it."""
    is_plain = call.filter._stops_early() and call.saves.half != "predict"
    return is_plain and stepping.setup.is_planned() and not torch.is_grad_enabled()


def _captured(call: Call, stepping: Stepping) -> FilterState:
    """Within the caller's CUDA graph, whose replays skip the fallbacks unless they need them."""
    row, is_lean = _row(call, stepping, is_complete=False), not call.filter._fusion.detour
    _, verdict, found = ordinary_step(
        stepping.setup, is_lean, call.belief, row, _closed, _so_far(call)
    )
    end = combine(Tensor.clone, _state(call, found))
    stepping.supply.put_back(row.draws)
    only_if(~verdict.holds, lambda: combine(Tensor.copy_, end, _in_full(call, stepping)))
    return end


def _in_full(call: Call, stepping: Stepping) -> FilterState:
    call.stepwise(1, stepping=stepping)
    return call.finish().state


def _row(call: Call, stepping: Stepping, is_complete: bool) -> Row:
    """Where it is taken for complete, a NaN fails the step."""
    z, inputs = call.data[:2]
    if not is_complete:
        return stepping.with_draws(next(rows(call.data, reads=False)))
    return stepping.with_draws(Row(z, z, None if inputs is None else inputs[:, 0], complete=True))


def _so_far(call: Call) -> tuple[Tensor, Tensor, int]:
    return call.state.log_likelihood, call.state.num_steps, int(call.saves.half != "update")


def _state(call: Call, parts: dict[str, Any]) -> FilterState:
    end = FilterState(**parts, _record=call.record, _started=True)
    return end if call.support is None else unconstrained.left(end, call.support)


def _closed_unaudited(
    setup: Setup, control: Speculative, update: Update, row: Row, given: tuple[Tensor, Tensor, int]
) -> dict[str, Any]:
    """An audit is due when the count of steps reaches a power of two."""
    most = given[1].amax(0, keepdim=True)
    control.assume(most & (most + 1) > 0)
    return _closed(setup, control, update, row, given)


def _closed(
    setup: Setup, control: Speculative, update: Update, row: Row, given: tuple[Tensor, Tensor, int]
) -> dict[str, Any]:
    """The tensors of the new state."""
    (total, steps, taken), particles = given, setup.filter.num_particles
    term, ess = update.log_likelihood, update.ess
    count = row.z.shape[-1] if row.complete else row.present.sum((1, 2))
    if isinstance(count, Tensor):
        term = torch.where(count > 0, term, 0.0)
    ess = torch.full_like(term, particles) if ess is None else ess.detach().clamp(max=particles)
    diagnostics.assume_no_alarm(control, ess, particles, update.nis, update.negentropy, count)
    root = None
    if setup.filter._has_one_gaussian:
        root = factor_of(update.cov, update.root, update.noise, control)
    return {
        "mean": update.mean,
        "cov": update.cov,
        "log_likelihood": total + term,
        "step_log_likelihood": term,
        "ess": ess,
        "num_steps": steps + taken,
        "_carry": update.carry or {},
        "_root": root,
    }
