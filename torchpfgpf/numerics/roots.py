"""The square-root form, for a covariance that has lost a thin direction to rounding.

After a diffuse prior, a variance of 1e6 may stand beside one of 1e-2 in a direction that is not an
axis. Their sum ``root @ root' + noise`` has no digits left for the second, but its parts have. The
sum's factor is then a preconditioner, by which the parts are whitened and summed again. That is
shifted Cholesky QR (Fukaya et al., 2020), which needs only products and Cholesky factors.
"""

import math

import torch
from torch import Tensor

from ..backend.device_sync import FREE_CHECKS, Checks, reads_are_free
from ..backend.internals import in_transform
from .linalg import LENIENCE, diagonal, eye, inverse_factor, jitter, psd_factor, select
from .small import is_spelled_out, product

Spread = tuple[Tensor, Tensor | None, Tensor | None]  # As `factor_of` takes them.
_FEW_ENTRIES = 64


def least_share(like: Tensor) -> float:
    """A variance, given the earlier coordinates, is clear if it is this share of its whole."""
    return LENIENCE * jitter(like.dtype, 4)


def blur(factor: Tensor, cov: Tensor) -> Tensor:
    """Something [B, D] that is positive where a pivot of the ``cov``'s ``factor`` is not clear."""
    pivots = diagonal(factor)
    return torch.addcmul(diagonal(cov), pivots, pivots, value=-1 / least_share(cov))


def _is_clear(factor: Tensor, failed: Tensor, cov: Tensor, checks: Checks) -> bool:
    """Whether nothing is blurred. Python tests a few numbers faster than it calls an operator."""
    if cov.numel() > _FEW_ENTRIES or in_transform() or not reads_are_free(cov):
        return checks.skips(failed, 0) and checks.skips(blur(factor.detach(), cov.detach()), 0)
    least = math.sqrt(least_share(cov))
    rows = [(i, row) for matrix in factor.tolist() for i, row in enumerate(matrix)]
    return not any(failed.tolist()) and all(row[i] >= least * math.hypot(*row) for i, row in rows)


def clear_factor(cov: Tensor, checks: Checks) -> tuple[Tensor, bool]:
    """`psd_factor` [B, D, D], without jitter where it needs none; and whether it is known that
    nothing is blurred."""
    if is_spelled_out(cov) or (cov.shape[-1] == 1 and reads_are_free(cov)):
        return psd_factor(cov), False
    plain, failed = torch.linalg.cholesky_ex(cov)
    if _is_clear(plain, failed, cov, checks):
        return plain, True
    is_clear = (failed == 0) & (blur(plain.detach(), cov.detach()).amax(-1) <= 0)
    if reads_are_free(cov) and not is_clear.any():
        return psd_factor(cov), False
    if plain.requires_grad:  # One that failed would spoil the gradient, though it is not used.
        plain = torch.linalg.cholesky_ex(select(is_clear, cov, eye(cov.shape[-1], cov)))[0]
    return select(is_clear, plain, psd_factor(cov)), False


def factor_of(
    cov: Tensor, root: Tensor | None, noise: Tensor | None, checks: Checks = FREE_CHECKS
) -> Tensor:
    """`psd_factor` [B, D, D], with the digits of ``root @ root' + noise`` where that is ``cov``."""
    factor, is_clear = clear_factor(cov, checks)
    if is_clear or root is None or cov.shape[-1] == 1:
        return factor
    if checks.at_most(blurs := blur(factor.detach(), cov.detach()), 0):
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
    if FREE_CHECKS.at_most(blur(factor, cov), 0):
        return (lower := inverse_factor(factor)), product(lower, root)
    return refined(factor, root, noise)[1:]
