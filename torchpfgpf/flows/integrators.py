"""Two ways through pseudo-time: closed-form steps, and the paper's Euler steps.

`flow` has the equations, and its `transport` the meaning of the arguments.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..numerics.batched_cholesky import MOST_ROWS
from ..numerics.small import SHORT_ROW
from ..numerics.systems import System
from ..step.control import Carry, Control
from ..step.local import LocalLikelihood


class Transport(NamedTuple):
    anchors: Tensor  # [B, K, d]
    offsets: Tensor  # [B, K, n, d]
    log_det: Tensor  # [B, K]


def exact(
    settles: bool,
    control: Control,
    target: LocalLikelihood,
    times: Tensor,
    volumes: bool,
    starts: Tensor,
    offsets: Tensor,
    centres: Tensor,
    variances: Tensor,
) -> Transport:
    """Under a fixed linearisation the flow up to lambda is ``xi -> mean + T xi``, where
    ``mean`` and ``T T'`` are the moments of the tempered posterior."""
    unknown = torch.full_like(starts[..., :1], torch.inf)
    reach = torch.full_like(unknown, tuning.flow.trust_radius)
    carry: Carry = (starts, starts, torch.zeros_like(starts), unknown, reach)
    if settles:
        no = torch.zeros_like(unknown, dtype=torch.bool)
        carry += (torch.zeros_like(unknown), no, no)
    fixed = (target, starts, centres, variances)
    anchors = control.repeat(_relinearise, times[:-1], carry, *fixed, settles=settles)[0]
    weight, rows = times[-1] * variances, torch.cat([starts.unsqueeze(2), offsets], 2)
    rows, _, system, _ = _solve(target, weight, centres, anchors, rows, False)
    log_det = -0.5 * system.log_det(weight) if volumes else torch.zeros_like(variances)
    return Transport(centres + rows[:, :, 0], rows[:, :, 1:], log_det)


def _solve(
    target: LocalLikelihood,
    weight: Tensor,
    centres: Tensor,
    anchors: Tensor,
    rows: Tensor,
    batch_last: bool,
) -> tuple[Tensor, Tensor, System, Tensor]:
    """The images of ``rows``, a start and then offsets; the squared residual; the system; and
    the residual as it enters that.

    ``weight`` is lambda times the prior's variance: a narrower prior is the same as a likelihood
    that is tempered more.
    """
    system, residual = target.linearise(
        centres + anchors, _worth_unrolling(target, rows, batch_last)
    )
    factor = system.factorise(weight)
    entered = system.enter(residual.unsqueeze(2))
    mean = system.mean(factor, weight, entered, anchors.unsqueeze(2))
    rows = system.contract(factor, weight, rows)
    first = mean + rows[:, :, :1]
    rows = first if rows.shape[2] == 1 else torch.cat([first, rows[:, :, 1:]], 2)
    return rows, (residual * residual).sum(-1, keepdim=True), system, entered


def _relinearise(
    time: Tensor,
    carry: Carry,
    target: LocalLikelihood,
    starts: Tensor,
    centres: Tensor,
    variances: Tensor,
    batch_last: bool = False,
) -> Carry:
    """Linearise at the ``trial`` points, and choose the next ones.

    A linearisation is trusted only so far. Where a move makes the fit much worse, as one across
    a sharp peak does, go back to its ``base`` and try a shorter one. In a flow that settles, an
    anchor whose line foretold the fit goes on to lambda = 1, and stops once it is at rest.
    """
    trial, base, move, misfit, reach, *progress = carry
    time = time.expand_as(misfit)
    if progress:
        time = time.masked_fill(progress[1], 1.0)
    weight = time[..., 0] * variances
    rows, found, system, entered = _solve(
        target, weight, centres, trial, starts.unsqueeze(2), batch_last
    )
    change = found - misfit
    good = time * change < tuning.flow.setback
    taken = (trial - base).abs().amax(-1, keepdim=True)
    base, misfit = torch.where(good, trial, base), torch.where(good, found, misfit)
    move = torch.where(good, (rows[:, :, 0] - trial).nan_to_num(0.0, 0.0, 0.0), move)
    # The limit grows with the distance covered, so that any distance can be.
    limit = tuning.flow.trust_radius + 0.5 * base.abs().amax(-1, keepdim=True)
    reach = torch.where(good, (2 * reach).minimum(limit), taken / 4).clamp(min=1e-9)
    length = move.abs().amax(-1, keepdim=True)
    moved = torch.addcmul(base, move, reach / length.maximum(reach))
    if not progress:
        return moved, base, move, misfit, reach
    expected, hurried, settled = progress
    error = (change + expected).abs()
    settled = settled | (hurried & (torch.addcmul(error, length, length) < tuning.flow.tolerance))
    hurried = hurried | (error < tuning.flow.tolerance * (1 + expected.abs())) | (time == 1)
    moved = torch.where(settled, trial, moved)
    expected = system.gain(entered, (moved - trial).unsqueeze(2))
    return moved, base, move, misfit, reach, expected, hurried, settled


def euler(
    control: Control,
    target: LocalLikelihood,
    times: Tensor,
    volumes: bool,
    starts: Tensor,
    offsets: Tensor,
    centres: Tensor,
    variances: Tensor,
) -> Transport:
    table = torch.stack([times, times.diff(prepend=times.new_zeros(1))], -1)
    carry = (starts, offsets, torch.zeros_like(variances))
    anchors, offsets, log_det = control.repeat(
        _euler_step, table, carry, target, centres, variances, volumes
    )
    return Transport(centres + anchors, offsets, log_det)


def _euler_step(
    row: Tensor,
    carry: Carry,
    target: LocalLikelihood,
    centres: Tensor,
    variances: Tensor,
    volumes: bool,
    batch_last: bool = False,
) -> Carry:
    """A and b are taken at the step's end, and
    ``det(I + step A) = det(I + (lambda - step / 2) G) / det(I + lambda G)``."""
    anchors, offsets, log_det = carry
    weight, half = row[0] * variances, 0.5 * row[1] * variances
    system, residual = target.linearise(
        centres + anchors, _worth_unrolling(target, offsets, batch_last)
    )
    factor = system.factorise(weight)
    pulled = system.pull(torch.cat([anchors.unsqueeze(2), offsets], 2))
    pushed = system.enter(residual.unsqueeze(2))
    drive = pushed + factor.solve(pushed + pulled[:, :, :1])
    move = system.leave(factor.solve(torch.cat([drive, -pulled[:, :, 1:]], 2)))
    move = half[..., None, None] * move
    if volumes:
        log_det = log_det + system.log_det(weight - half) - factor.log_det()
    return anchors + move[:, :, 0], offsets + move[:, :, 1:], log_det


def _worth_unrolling(target: LocalLikelihood, rows: Tensor, offered: bool) -> bool:
    """Whether there are many small systems, each with one row to move."""
    _, count, moved, size = rows.shape
    is_small = min(size, target.likelihood.size) <= MOST_ROWS
    return offered and is_small and count >= SHORT_ROW and moved == 1
