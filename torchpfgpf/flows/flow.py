"""The exact Daum-Huang flow, which carries a Gaussian prior to the posterior.

As the pseudo-time lambda goes from 0 to 1, a point follows ``d xi / d lambda = A xi + b``, so that
its density stays proportional to ``prior * likelihood**lambda``. In a frame that whitens the
prior and the observation noise, with the observation linearised as ``y = J xi``:

    G = J'J,    S = I + lambda G,    A = -G / (2 S),    b = (J'y + J'y / S) / (2 S).

The linearisation follows an *anchor*. Given the anchor's path the map is affine, so it moves
any point as the anchor plus an *offset*, and has one Jacobian determinant.
"""

from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from ..models.values import positive_int
from ..numerics.chunks import chunk_size
from ..numerics.loops import is_compiling_loop, repeat
from ..numerics.systems import System
from ..problem.likelihood import LocalLikelihood

_EULER_GROWTH = 1.2
_FIRST_PSEUDO_TIME = 3e-3
_TRUST_RADIUS = 1.5
# How much worse, in tempered chi-squared, a move may leave the fit. Lesser setbacks are kept,
# since they let an anchor out of a poor mode.
_SETBACK = 1000.0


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
        integrate = _exact if self.integrator == "exact" else _euler
        each = batch * size * max(target.likelihood.size, offsets.shape[2])
        step = chunk_size(count, each, starts.device)
        parts = zip(*(v.split(step, 1) for v in (starts, offsets, centres, variances)), strict=True)
        moved = [integrate(target, times, volumes, *part) for part in parts]
        return Transport(*(torch.cat(values, 1) for values in zip(*moved, strict=True)))


class EDH(Flow):
    """The exact Daum-Huang flow (2010): one linearisation, at the mean, moves all particles."""

    is_local = False


class LEDH(Flow):
    """The localised flow of Ding and Coates (2012): many linearisations, each on its own path."""

    is_local = True


def checked_flow(flow: Flow | None) -> Flow:
    if flow is not None and not isinstance(flow, EDH | LEDH):
        raise TypeError(f"`flow` must be EDH() or LEDH(), not {flow!r}")
    return LEDH() if flow is None else flow


def _exact(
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

    def solve(time: Tensor, anchors: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, System]:
        """The images of ``rows``, a start and then offsets; the squared residual; the system."""
        # A narrower prior is the same as a likelihood that is tempered more.
        weight = time * variances
        system, residual, _ = target.linearise(centres + anchors, _worth_unrolling(target, rows))
        factor = system.factorise(weight)
        mean = system.mean(factor, weight, residual + system.apply(anchors.unsqueeze(2)))
        rows = system.contract(factor, weight, rows)
        rows = torch.cat([mean + rows[:, :, :1], rows[:, :, 1:]], 2)
        return rows, residual.square().sum(-1), system

    def relinearise(
        time: Tensor, trial: Tensor, base: Tensor, move: Tensor, misfit: Tensor, reach: Tensor
    ) -> tuple[Tensor, ...]:
        """A linearisation is trusted only so far. Where a move makes the fit much worse, as one
        across a sharp peak does, go back to its ``base`` and try a shorter one."""
        rows, found, _ = solve(time, trial, starts.unsqueeze(2))
        good = time * (found - misfit) < _SETBACK
        taken = (trial - base).abs().amax(-1, keepdim=True)
        base, misfit = torch.where(good, trial, base), torch.where(good, found, misfit)
        move = torch.where(good, (rows[:, :, 0] - trial).nan_to_num(0.0, 0.0, 0.0), move)
        # The limit grows with the distance covered, so that any distance can be.
        limit = _TRUST_RADIUS + 0.5 * base.abs().amax(-1, keepdim=True)
        reach = torch.where(good, (2 * reach).minimum(limit), taken / 4).clamp(min=1e-9)
        trial = base + move * (reach / move.abs().amax(-1, keepdim=True).maximum(reach))
        return trial, base, move, misfit, reach

    unknown = torch.full_like(starts[..., :1], torch.inf)
    first = (
        starts,
        starts,
        torch.zeros_like(starts),
        unknown,
        torch.full_like(unknown, _TRUST_RADIUS),
    )
    anchors = repeat(relinearise, times[:-1], first)[0]
    rows, _, system = solve(times[-1], anchors, torch.cat([starts.unsqueeze(2), offsets], 2))
    log_det = (
        -0.5 * system.log_det(times[-1] * variances) if volumes else torch.zeros_like(variances)
    )
    return Transport(centres + rows[:, :, 0], rows[:, :, 1:], log_det)


def _euler(
    target: LocalLikelihood,
    times: Tensor,
    volumes: bool,
    starts: Tensor,
    offsets: Tensor,
    centres: Tensor,
    variances: Tensor,
) -> Transport:
    """Euler steps, with A and b taken at the step's end, and
    ``det(I + step A) = det(I + (lambda - step / 2) G) / det(I + lambda G)``."""

    def advance(
        row: Tensor, anchors: Tensor, offsets: Tensor, log_det: Tensor
    ) -> tuple[Tensor, ...]:
        weight, half = row[0] * variances, 0.5 * row[1] * variances
        system, residual, _ = target.linearise(centres + anchors, _worth_unrolling(target, offsets))
        factor = system.factorise(weight)
        pulled = system.pull(torch.cat([anchors.unsqueeze(2), offsets], 2))
        pushed = system.enter(residual)
        drive = pushed + factor.solve(pushed + pulled[:, :, :1])
        move = system.leave(factor.solve(torch.cat([drive, -pulled[:, :, 1:]], 2)))
        move = half[..., None, None] * move
        if volumes:
            log_det = log_det + system.log_det(weight - half) - factor.log_det()
        return anchors + move[:, :, 0], offsets + move[:, :, 1:], log_det

    table = torch.stack([times, times.diff(prepend=times.new_zeros(1))], -1)
    anchors, offsets, log_det = repeat(
        advance, table, (starts, offsets, torch.zeros_like(variances))
    )
    return Transport(centres + anchors, offsets, log_det)


def _worth_unrolling(target: LocalLikelihood, rows: Tensor) -> bool:
    """Whether the compiler has many small systems before it, each with one row to move."""
    _, count, moved, size = rows.shape
    small = min(size, target.likelihood.size) <= 10
    return is_compiling_loop() and small and count >= 8 and moved == 1
