"""Runge-Kutta steps for ``dx/dt = rate(x)``. Each state of [B, K, D] controls its own error.

Autograd follows the steps as they were taken. The solvers of other packages choose one step for a
whole batch or sequence, so that one wild particle would slow or stop all the rest.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.device_sync import can_read, table

Rate = Callable[[Tensor], Tensor]

# Dormand and Prince's (1980) pair of orders 5 and 4.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# A coordinate that starts from rest has no scale yet, so it has this share of the largest move.
_AT_REST = 1e-6
# The estimate is of the fourth order's error. Where no step can be tried again, so many times the
# allowed one will do.
_LENIENCE = 100.0
# At this error, a step is about as long as the rate's fastest time scale. That holds for so many.
_RESOLVED, _RESOLVED_FOR = 1e-3, 4


class Limits(NamedTuple):
    """Of a step. Its lengths are shares of the interval."""

    tolerance: float  # Its error may be this share of each coordinate's move,
    slack: Tensor  # [B, K, D]; plus so much, times the square root of its length
    shortest: Tensor  # [B, 1, 1]; such a step stands, whatever its error
    longest: Tensor  # [B, 1, 1]
    tries: int
    is_linearised: bool  # Whether its Jacobian must be right too.


class Leg(NamedTuple):
    """One try at a step. Where it was taken back, or a state has arrived, it takes no time."""

    start: Tensor
    end: Tensor
    rates: tuple[Tensor, Tensor]  # At those two.
    time: Tensor  # [B, K, 1]

    def middle(self) -> Tensor:
        return (self.start + self.end) / 2 + (self.rates[0] - self.rates[1]) * (self.time / 8)


def adaptive_steps(rate: Rate, x: Tensor, dt: Tensor, limits: Limits) -> Iterator[Leg]:
    """Through ``dt`` [B, 1, 1]. A trace takes all its tries, and a state that has not arrived by
    then becomes NaN."""
    origin, speed, is_traced = x.detach(), rate(x), not can_read(x)
    left = x.new_ones(*x.shape[:2], 1)
    share = longest = limits.longest * left
    for done in range(1, limits.tries + 1):
        if limits.is_linearised and done % _RESOLVED_FOR == 1:
            longest = resolving_share(
                rate, x, dt, limits.shortest, limits.longest.minimum(5 * share)
            )
        share = share.minimum(longest).maximum(limits.shortest)
        is_last = is_traced and done == limits.tries
        # Two halves in the place of a step and a sliver. The difference loses no time to rounding.
        after = torch.where(share * 1.001 >= left, 0.0, left - share.minimum(left / 2))
        after = 0 * left if is_last else after
        share = left - after
        end, final, error = _dormand_prince(rate, x, speed, time := share * dt)
        scale = (end.detach() - origin).abs().maximum((time * speed).detach().abs())
        ratio = _ratio(error, scale, origin, limits.tolerance, limits.slack * share.sqrt())
        is_lost = ~speed.detach().sum(-1, keepdim=True).isfinite() | (share * dt.detach()).isnan()
        stands = (ratio <= 1) | (share <= 1.01 * limits.shortest) | is_lost
        if is_last:
            end = end.masked_fill(~stands & (ratio > _LENIENCE), math.nan)
            stands = stands | True
        left = torch.where(stands, after, left).masked_fill(is_lost, 0.0)
        is_wild = ~stands & ratio.isinf()
        flags = [True] * 3
        if not is_traced:
            flags = torch.stack([~stands.all(), is_wild.any(), left.any()]).tolist()
        has_failed, has_overflowed, goes_on = flags
        if has_failed and not is_last:
            time = time * stands
            if has_overflowed and end.requires_grad:  # Or its NaN would reach the gradient.
                end, final, _ = _dormand_prince(rate, x, speed, time)
            end, final = torch.where(stands, end, x), torch.where(stands, final, speed)
        yield Leg(x, end, (speed, final), time)
        if is_last or not goes_on:
            return
        x, speed = end, final
        share = share * _growth(ratio)
    raise ValueError(
        f"`rate` needs over {limits.tries:,} steps between two observations. Check that dt is in "
        "its units. If it is stiff, give it as a matrix, or solve it in a `GaussianTransition`"
    )


@torch.no_grad()
def resolving_share(rate: Rate, x: Tensor, dt: Tensor, shortest: Tensor, longest: Tensor) -> Tensor:
    """The share [B, K, 1] of ``dt`` over which a step follows the states around ``x`` too.

    At an equilibrium a step of any length has no error, though its Jacobian has.
    """
    x, dt = x.detach(), dt.detach()
    waves = table(_waves, (x.shape[-1],), x)
    x = x + torch.finfo(x.dtype).eps ** (1 / 3) * (x.abs() + (x == 0)) * waves
    speed, share = rate(x), longest * x.new_ones(*x.shape[:2], 1)
    while True:
        end, _, error = _dormand_prince(rate, x, speed, time := share * dt)
        ratio = _ratio(error, (end - x).abs().maximum((time * speed).abs()), x, _RESOLVED, 0.0)
        is_long = (ratio > 1) & (share > shortest) & (speed * dt).sum(-1, keepdim=True).isfinite()
        share = torch.where(is_long, (share * _growth(ratio)).maximum(shortest), share)
        if not (can_read(x) and is_long.any()):
            return share


def _waves(size: int, like: Tensor) -> Tensor:
    """A direction that has a part of every mode."""
    return 1.5 + torch.arange(size, dtype=like.dtype, device=like.device).square().sin()


def _dormand_prince(
    rate: Rate, x: Tensor, speed: Tensor, time: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The step's end, the rate there, and an estimate of its error."""
    speeds = [speed]
    for weights in _STAGES:
        speeds.append(rate(end := torch.addcmul(x, _combined(speeds, weights), time)))
    return end, speeds[-1], _combined([v.detach() for v in speeds], _ERROR) * time.detach()


def _combined(speeds: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    total = speeds[0] * weights[0]
    for speed, weight in zip(speeds[1:], weights[1:], strict=True):
        total = torch.add(total, speed, alpha=weight) if weight else total
    return total


def _ratio(
    error: Tensor, move: Tensor, x: Tensor, tolerance: float, slack: Tensor | float
) -> Tensor:
    """The worst coordinate's ``error`` over what it is allowed [B, K, 1]; infinite for a NaN."""
    move, digits = (
        torch.add(move, move.amax(-1, keepdim=True), alpha=_AT_REST),
        torch.finfo(x.dtype),
    )
    allowed = torch.add(tolerance * move, x.abs(), alpha=digits.eps) + (slack + digits.tiny)
    return (error.abs() / allowed).amax(-1, keepdim=True).nan_to_num(math.inf, math.inf)


def _growth(ratio: Tensor) -> Tensor:
    return (0.8 * ratio**-0.2).clamp(0.2, 5.0)


def step_count(duration: float, longest: float) -> int:
    return max(1, math.ceil(duration / longest - 1e-9))


def runge_kutta(rate: Rate, x: Tensor, h: float) -> Tensor:
    """One step of the classical method, by which the Lorenz benchmarks are defined."""
    k1 = rate(x)
    k2 = rate(torch.add(x, k1, alpha=h / 2))
    k3 = rate(torch.add(x, k2, alpha=h / 2))
    k4 = rate(torch.add(x, k3, alpha=h))
    return torch.add(x, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=h / 6)
