"""How ``dx = rate(x) dt + noise`` spreads its noise: exactly for a matrix, else step by step."""

import math

import torch
from torch import Tensor

from ..backend.device_sync import reads_are_free
from ..numerics import derivatives
from ..numerics.linalg import eye, symmetric
from .ode import Rate

# So many terms give an exponential in float64, if the norm of a matrix times dt is this short.
_TERMS, _SHORT = 12, 0.25
# Where that norm cannot be read, it may be 2 to this power times as large, or about 10^8.
_BLIND_DOUBLINGS = 29


def diffused(
    rate: Rate, mode: derivatives.Mode, x: Tensor, h: Tensor, diffusion: Tensor, cov: Tensor | None
) -> Tensor:
    """The noise's ``cov`` [B, K, D, D] after a step ``h`` [B, K, 1] whose middle is ``x``.

    The rate counts as linear there, and Simpson's rule sums what the ``diffusion`` adds.
    """
    h, identity = h.unsqueeze(-1), eye(x.shape[-1], x)
    slope = derivatives.linearise(rate, x, x.shape[-1], mode)[1] * (h / 2)
    half = identity + slope @ (identity + slope @ (identity + slope / 3) / 2)
    added = diffusion * (h / 6)
    cov = half @ (added if cov is None else cov + added) @ half.mT + 4 * added
    return symmetric(half @ cov @ half.mT + added)


def exponential(matrix: Tensor, diffusion: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The map [B, D, D] of ``dx = matrix x dt + noise`` over ``dt`` [B, 1, 1], and the noise's
    covariance.

    Van Loan's exponential of blocks grows as the system decays, and over a long time would
    overflow. So it is taken over a short time, by Taylor's series, and that time is then doubled.
    ``torch.linalg.matrix_exp`` would wait for the host.
    """
    size, doublings = len(matrix), _BLIND_DOUBLINGS
    reach = (matrix.detach().abs().sum(-1).amax() * dt.detach()).nan_to_num(0.0, 0.0) / _SHORT
    if reads_are_free(reach):
        doublings = int(reach.max().clamp(min=1).log2().ceil())
    top = torch.cat([-matrix, diffusion], -1)
    blocks = torch.cat([top, torch.cat([torch.zeros_like(matrix), matrix.mT], -1)])
    blocks = blocks * (dt * 0.5**doublings).masked_fill(reach > 2.0**doublings, math.nan)
    # Each map is kept less the identity, which would round a slow rate away.
    change = blocks / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        change = torch.baddbmm(blocks, blocks, change, beta=1 / term, alpha=1 / term)
    change, cov, identity = change[:, size:, size:].mT, change[:, :size, size:], eye(size, dt)
    cov = (slope := change + identity) @ cov
    for _ in range(doublings):
        cov = torch.baddbmm(cov, slope @ cov, slope.mT)
        change = torch.baddbmm(change, change, change, beta=2)
        slope = change + identity
    return slope, symmetric(cov)
