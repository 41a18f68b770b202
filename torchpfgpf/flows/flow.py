"""The exact Daum-Huang flow, which carries a Gaussian prior to the posterior.

As the pseudo-time lambda goes from 0 to 1, a point follows ``d xi / d lambda = A xi + b``, so that
its density stays proportional to ``prior * likelihood**lambda``. In a frame that whitens the
prior and the observation noise, with the observation linearised as ``y = J xi``:

    G = J'J,    S = I + lambda G,    A = -G / (2 S),    b = (J'y + J'y / S) / (2 S).

The linearisation follows an *anchor*. Given the anchor's path the map is affine, so it moves
any point as the anchor plus an *offset*, and has one Jacobian determinant.
"""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from ..models.values import positive_int
from ..numerics.systems import System
from ..problem.control import Carry, Control
from ..problem.local import LocalLikelihood

_EULER_GROWTH = 1.2
_FIRST_PSEUDO_TIME = 3e-3
_TRUST_RADIUS = 1.5
# How much worse, in tempered chi-squared, a move may leave the fit. Lesser setbacks are kept,
# since they let an anchor out of a poor mode.
_SETBACK = 1000.0
# A line has foretold the fit if its error in chi-squared is below the first, plus the second's
# share of the gain. An anchor is at rest if that error plus its squared move is below the first:
# at twenty times that, anchors stall between modes and the likelihood is half as noisy again.
_CALM, _FAITHFUL = 0.001, 0.001
# A mixture needs only some of its flows to arrive, and after the first step they have not far to
# go. Acoustic tracking is then as good with 8 steps as with 16; at the first step 12 are too few.
_MANY_ANCHORS, _STEPS_AMONG_MANY = 16, 10


class Transport(NamedTuple):
    anchors: Tensor  # [B, K, d]
    offsets: Tensor  # [B, K, n, d]
    log_det: Tensor  # [B, K]


class Flow:
    """What `EDH` and `LEDH` share.

    Args:
        num_steps: pseudo-time steps; by default 16 exact ones, or the paper's 29 Euler steps.
        integrator: ``"exact"`` solves the flow in closed form up to the end of each step, under
            the latest linearisation. ``"euler"`` is the paper's scheme, in which each step is
            1.2 times the last.
    """

    is_local: ClassVar[bool]
    settles: ClassVar[bool] = False

    def __init__(
        self, num_steps: int | None = None, *, integrator: Literal["exact", "euler"] = "exact"
    ) -> None:
        if integrator not in ("exact", "euler"):
            raise ValueError(f"`integrator` must be 'exact' or 'euler', not {integrator!r}")
        if num_steps is None:
            num_steps = 16 if integrator == "exact" else 29
        self.num_steps = positive_int(num_steps, "num_steps")
        self.integrator = integrator

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.num_steps}, integrator={self.integrator!r})"

    def among(self, anchors: int, first: bool) -> "Flow":
        """The flow that each of so many anchors of a mixture takes; ``first`` is the step's."""
        return self

    def pseudo_times(self, like: Tensor) -> Tensor:
        """Lambda at the end of each step; [num_steps]."""
        count = self.num_steps
        index = torch.arange(1, count + 1, dtype=like.dtype, device=like.device)
        if self.integrator == "euler":
            shrink = _EULER_GROWTH**-count
            return (_EULER_GROWTH ** (index - count) - shrink) / (1 - shrink)
        # Geometric growth, then a fifth of the steps at lambda = 1 to settle the linearisation.
        rising = count - count // 5
        return _FIRST_PSEUDO_TIME ** ((rising - index).clamp(min=0) / max(rising - 1, 1))

    def transport(
        self,
        control: Control,
        target: LocalLikelihood,
        starts: Tensor,
        offsets: Tensor,
        centres: Tensor | None = None,
        variances: Tensor | None = None,
        until: int | None = None,
        volumes: bool = True,
    ) -> Transport:
        """Move K anchors, and n offsets from each.

        Args:
            control: how the work is run.
            target: the likelihood.
            starts: the anchors [B, K, d], measured from ``centres``.
            offsets: [B, K, n, d].
            centres, variances: anchor k flows under the prior N(centres[k], variances[k] I);
                [B, K, d] and [B, K]. By default that is N(0, I).
            until: stop after this many pseudo-time steps.
            volumes: false skips the log-determinants, and returns zeros for them.
        """
        batch, count, size = starts.shape
        centres = torch.zeros_like(starts) if centres is None else centres
        variances = starts.new_ones(batch, count) if variances is None else variances
        times = self.pseudo_times(starts)[:until]
        if target.is_linear and self.integrator == "exact":
            times = times[-1:]
        integrate = _euler if self.integrator == "euler" else partial(_exact, self.settles)
        each = batch * size * max(target.likelihood.size, offsets.shape[2])
        step = control.chunk(count, each, starts, looped=True)
        parts = zip(*(v.split(step, 1) for v in (starts, offsets, centres, variances)), strict=True)
        moved = [integrate(control, target, times, volumes, *part) for part in parts]
        if len(moved) == 1:
            return moved[0]
        return Transport(*(torch.cat(values, 1) for values in zip(*moved, strict=True)))


class EDH(Flow):
    """The exact Daum-Huang flow (2010): one linearisation, at the mean, moves all particles."""

    is_local = False


class LEDH(Flow):
    """The localised flow of Ding and Coates (2012): many linearisations, each on its own path."""

    is_local = True


class DefaultFlow(LEDH):
    """The flow where none is given: `LEDH`, which stops as soon as it has settled."""

    settles = True

    def __repr__(self) -> str:
        return "default"

    def among(self, anchors: int, first: bool) -> Flow:
        return DefaultFlow(_STEPS_AMONG_MANY) if anchors >= _MANY_ANCHORS and not first else self


def checked_flow(flow: Flow | None) -> Flow:
    if flow is not None and not isinstance(flow, EDH | LEDH):
        raise TypeError(f"`flow` must be EDH() or LEDH(), not {flow!r}")
    return DefaultFlow() if flow is None else flow


def _exact(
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
    reach = torch.full_like(unknown, _TRUST_RADIUS)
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
    lanes: bool,
) -> tuple[Tensor, Tensor, System, Tensor]:
    """The images of ``rows``, a start and then offsets; the squared residual; the system; and
    the residual as it enters that.

    ``weight`` is lambda times the prior's variance: a narrower prior is the same as a likelihood
    that is tempered more.
    """
    system, residual = target.linearise(centres + anchors, _worth_lanes(target, rows, lanes))
    factor = system.factorise(weight)
    entered = system.enter(residual.unsqueeze(2))
    mean = system.mean(factor, weight, entered, anchors.unsqueeze(2))
    rows = system.contract(factor, weight, rows)
    rows = (
        mean + rows if rows.shape[2] == 1 else torch.cat([mean + rows[:, :, :1], rows[:, :, 1:]], 2)
    )
    return rows, (residual * residual).sum(-1, keepdim=True), system, entered


def _relinearise(
    time: Tensor,
    carry: Carry,
    target: LocalLikelihood,
    starts: Tensor,
    centres: Tensor,
    variances: Tensor,
    lanes: bool = False,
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
        target, weight, centres, trial, starts.unsqueeze(2), lanes
    )
    change = found - misfit
    good = time * change < _SETBACK
    taken = (trial - base).abs().amax(-1, keepdim=True)
    base, misfit = torch.where(good, trial, base), torch.where(good, found, misfit)
    move = torch.where(good, (rows[:, :, 0] - trial).nan_to_num(0.0, 0.0, 0.0), move)
    # The limit grows with the distance covered, so that any distance can be.
    limit = _TRUST_RADIUS + 0.5 * base.abs().amax(-1, keepdim=True)
    reach = torch.where(good, (2 * reach).minimum(limit), taken / 4).clamp(min=1e-9)
    length = move.abs().amax(-1, keepdim=True)
    moved = torch.addcmul(base, move, reach / length.maximum(reach))
    if not progress:
        return moved, base, move, misfit, reach
    expected, hurried, settled = progress
    error = (change + expected).abs()
    settled = settled | (hurried & (torch.addcmul(error, length, length) < _CALM))
    hurried = hurried | (error < _CALM + _FAITHFUL * expected.abs()) | (time == 1)
    moved = torch.where(settled, trial, moved)
    expected = system.gain(entered, (moved - trial).unsqueeze(2))
    return moved, base, move, misfit, reach, expected, hurried, settled


def _euler(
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
    lanes: bool = False,
) -> Carry:
    """A and b are taken at the step's end, and
    ``det(I + step A) = det(I + (lambda - step / 2) G) / det(I + lambda G)``."""
    anchors, offsets, log_det = carry
    weight, half = row[0] * variances, 0.5 * row[1] * variances
    system, residual = target.linearise(centres + anchors, _worth_lanes(target, offsets, lanes))
    factor = system.factorise(weight)
    pulled = system.pull(torch.cat([anchors.unsqueeze(2), offsets], 2))
    pushed = system.enter(residual.unsqueeze(2))
    drive = pushed + factor.solve(pushed + pulled[:, :, :1])
    move = system.leave(factor.solve(torch.cat([drive, -pulled[:, :, 1:]], 2)))
    move = half[..., None, None] * move
    if volumes:
        log_det = log_det + system.log_det(weight - half) - factor.log_det()
    return anchors + move[:, :, 0], offsets + move[:, :, 1:], log_det


def _worth_lanes(target: LocalLikelihood, rows: Tensor, offered: bool) -> bool:
    """Whether there are many small systems, each with one row to move."""
    _, count, moved, size = rows.shape
    return offered and min(size, target.likelihood.size) <= 10 and count >= 8 and moved == 1
