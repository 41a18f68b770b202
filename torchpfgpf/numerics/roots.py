"""The square-root form, for a covariance that has lost a thin direction to rounding.

After a diffuse prior, a variance of 1e6 may stand beside one of 1e-2 in a direction that is not an
axis. Their sum ``root @ root' + noise`` has no digits left for the second, but its parts have. The
sum's factor is then a preconditioner, by which the parts are whitened and summed again. That is
shifted Cholesky QR (Fukaya et al., 2020), which needs only products and Cholesky factors.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..backend.device_sync import reads_are_free
from ..backend.internals import in_transform
from .linalg import LENIENCE, diagonal, eye, inverse_factor, jitter, psd_factor
from .small import product

Assume = Callable[[Tensor], bool]  # Whether a step may go on as if some flags [B] were all true.
Spread = tuple[Tensor, Tensor | None, Tensor | None]  # As `factor_of` takes them.
_FEW_ENTRIES = 64


def least_share(like: Tensor) -> float:
    """A variance, given the earlier coordinates, is clear if it is this share of its whole."""
    return LENIENCE * jitter(like.dtype, 4)


def blur(factor: Tensor, cov: Tensor) -> Tensor:
    """Something [B, D] that is positive where a pivot of the ``cov``'s ``factor`` is not clear."""
    pivots = diagonal(factor)
    return torch.addcmul(diagonal(cov), pivots, pivots, value=-1 / least_share(cov))


def is_at_most(value: Tensor, limit: float, assume: Assume) -> bool:
    if reads_are_free(value):
        return value.max().item() <= limit
    return assume(value.flatten(1).amax(-1) <= limit)


def _is_clear(factor: Tensor, cov: Tensor) -> bool:
    """Whether nothing is blurred. Python tests a few numbers faster than it calls an operator."""
    if cov.numel() > _FEW_ENTRIES or in_transform():
        return blur(factor, cov).max().item() <= 0
    least = math.sqrt(least_share(cov))
    rows = [(i, row) for matrix in factor.tolist() for i, row in enumerate(matrix)]
    return all(row[i] >= least * math.hypot(*row) for i, row in rows)


def factor_of(cov: Tensor, root: Tensor | None, noise: Tensor | None, assume: Assume) -> Tensor:
    """`psd_factor` [B, D, D], with the digits of ``root @ root' + noise`` where that is ``cov``."""
    if root is None or cov.shape[-1] == 1:
        return psd_factor(cov)
    if reads_are_free(cov):  # A clear matrix needs no jitter.
        factor, failed = torch.linalg.cholesky_ex(cov)
        if not (failed.item() if failed.numel() == 1 else failed.any()) and _is_clear(factor, cov):
            return factor
    factor = psd_factor(cov)
    if is_at_most(blurs := blur(factor.detach(), cov.detach()), 0, assume):
        return factor
    with torch.no_grad():
        scale = diagonal(cov).sqrt().unsqueeze(-1)
        apart = (product(root, root.mT, noise) - cov).abs() - least_share(cov) * scale * scale.mT
        # Parts that no longer add up are those of a covariance that has since been changed.
        is_wanted = (blurs.amax(-1) > 0) & (apart.amax((1, 2)) <= 0)
    if reads_are_free(cov) and not is_wanted.any():
        return factor
    better = refined(factor, root, noise)[0]
    return torch.where(is_wanted.view(-1, 1, 1) & (scale > 0), better, factor)


def refined(guess: Tensor, root: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The factor L of ``root @ root' + noise``, from a ``guess`` at it; L^-1; and ``L^-1 @ root``.

    A direction without any variance keeps the square of the jitter.
    """
    size, guess = guess.shape[-1], guess.detach()
    lower = inverse_factor(guess)
    white = product(lower, root)
    inner = product(white, white.mT, jitter(root.dtype, size) * eye(size, root))
    if noise is not None:
        # Whitened as a factor, a singular noise stays positive semi-definite.
        fixed = product(lower, psd_factor(noise.detach()))
        inner = product(fixed, fixed.mT, inner)
        if noise.requires_grad:
            inner = product(product(lower, noise - noise.detach()), lower.mT, inner)
    inverse = inverse_factor(factor := psd_factor(inner))
    return product(guess, factor), product(inverse, lower), product(inverse, white)


def whitened(root: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """L^-1 and ``L^-1 @ root``, for the factor L of ``root @ root' + noise``."""
    factor = psd_factor(cov := product(root, root.mT, noise))
    if is_at_most(blur(factor, cov), 0, lambda flags: False):
        return (lower := inverse_factor(factor)), product(lower, root)
    return refined(factor, root, noise)[1:]
