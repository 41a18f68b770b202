"""Solving ``dx = rate(x) dt + noise`` over one interval: exactly for a matrix, else in steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics import derivatives
from ..numerics.host import can_read
from ..numerics.linalg import eye, symmetric
from ..numerics.roots import least_share

Rate = Callable[[Tensor], Tensor]

# Where the norm of a matrix times dt cannot be read, it may be up to 2 to this power.
_BLIND_DOUBLINGS = 12


def step_count(duration: float, longest: float) -> int:
    return max(1, math.ceil(duration / longest - 1e-9))


def runge_kutta(rate: Rate, x: Tensor, h: Tensor | float) -> Tensor:
    """One step of the classical fourth-order method."""
    k1 = rate(x)
    k2 = rate(_moved(x, k1, h / 2))
    k3 = rate(_moved(x, k2, h / 2))
    k4 = rate(_moved(x, k3, h))
    return _moved(x, torch.add(k1 + k4, k2 + k3, alpha=2), h / 6)


def _moved(x: Tensor, rate: Tensor, h: Tensor | float) -> Tensor:
    return torch.addcmul(x, rate, h) if isinstance(h, Tensor) else torch.add(x, rate, alpha=h)


def diffused(
    rate: Rate, mode: derivatives.Mode, x: Tensor, h: Tensor, diffusion: Tensor, cov: Tensor | None
) -> Tensor:
    """The noise's ``cov`` [B, K, D, D] after a step ``h`` [B, 1, 1] whose middle is ``x``.

    The rate counts as linear there, and Simpson's rule sums what the ``diffusion`` adds.
    """
    h, identity = h.unsqueeze(-1), eye(x.shape[-1], x)
    slope = derivatives.linearise(rate, x, x.shape[-1], mode)[1] * (h / 2)
    half = identity + slope @ (identity + slope @ (identity + slope / 3) / 2)
    added = diffusion * (h / 6)
    cov = half @ (added if cov is None else cov + added) @ half.mT + 4 * added
    return symmetric(half @ cov @ half.mT + added)


def is_stiff(matrix: Tensor, dt: Tensor) -> bool:
    """Whether `exponential` would double its time so often that a slow rate is rounded away."""
    reach = matrix.detach().abs().sum(-1).amax() * dt.detach().amax()
    return bool(reach * least_share(matrix) > 0.01)


def exponential(matrix: Tensor, diffusion: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The map [B, D, D] of ``dx = matrix x dt + noise`` over ``dt`` [B, 1, 1], and the noise's
    covariance.

    Van Loan's exponential of blocks grows as the system decays, and over a long time would
    overflow. So it is taken over a short time, which is then doubled.
    """
    size, doublings = len(matrix), _BLIND_DOUBLINGS
    reach = (matrix.detach().abs().sum(-1).amax() * dt.detach()).nan_to_num(0.0, 0.0)
    needed = reach.clamp(min=1).log2().ceil()
    if can_read(needed):
        doublings = int(needed.max())
    needed = needed.clamp(max=doublings)
    # The covariance is linear in the diffusion, whose size would only slow the exponential down.
    unit = diffusion.detach().abs().amax().clamp(min=torch.finfo(dt.dtype).tiny ** 0.5)
    top = torch.cat([-matrix, diffusion / unit], -1)
    blocks = torch.cat([top, torch.cat([torch.zeros_like(matrix), matrix.mT], -1)])
    found = torch.linalg.matrix_exp(blocks * (dt * 0.5**needed))
    slope = found[:, size:, size:].mT
    cov = slope @ found[:, :size, size:]
    for done in range(doublings):
        cov = torch.where(needed > done, cov + slope @ cov @ slope.mT, cov)
        slope = torch.where(needed > done, slope @ slope, slope)
    return slope, unit * symmetric(cov)
