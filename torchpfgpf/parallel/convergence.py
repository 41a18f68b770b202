"""How far apart two beliefs are, where one segment of steps is to continue another."""

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, inverse_factor, psd_factor


@torch.no_grad()
def distance(shift: Tensor, mean: Tensor, cov: Tensor, other: Tensor, tolerance: float) -> Tensor:
    """Between N(``mean`` [N, D], ``cov``) and N(``mean + shift``, ``other``), in ``tolerance``
    times the first one's standard deviations; [N]. It is infinite unless both are finite.

    Directions too thin for the dtype's digits count as just wide enough for them.
    """
    digits = torch.finfo(mean.dtype)
    rounding = 16 * digits.eps / tolerance
    floor = rounding * diagonal(cov) + (rounding * mean).square() + digits.tiny / digits.eps
    lower = inverse_factor(psd_factor(cov + torch.diag_embed(floor)))
    gaps = torch.cat([lower @ shift.unsqueeze(-1), lower @ (other - cov) @ lower.mT / 2], -1)
    return (gaps.abs().amax((1, 2)) / tolerance).nan_to_num(torch.inf, torch.inf)
