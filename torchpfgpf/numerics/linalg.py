"""Batched matrix helpers that never read a value back to the host.

Vectors are rows throughout: a set of ``n`` vectors has the shape ``[..., n, D]``.
"""

import math

import torch
from torch import Tensor

from ..backend.device_sync import constant, reads_are_free
from .small import cholesky, is_spelled_out, product, solve_lower

# A long sum can round worse than the jitter allows for; a second try has this many times more.
LENIENCE = 100
# On CUDA, a batched LU factorisation of more rows than this can wait for the host.
_LARGEST_LU = 16


def jitter(dtype: torch.dtype, size: int) -> float:
    """The relative amount by which a diagonal must grow to outweigh rounding."""
    return 6 * torch.finfo(dtype).eps * math.sqrt(size - 1)


def eye(size: int, like: Tensor) -> Tensor:
    return constant(_eye, size, like)


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def variances(cov: Tensor) -> Tensor:
    """[B, D], of covariances [B, D, D] or of variances."""
    return cov if cov.ndim == 2 else diagonal(cov)


def symmetric(matrix: Tensor) -> Tensor:
    return matrix if matrix.shape[-1] == 1 else 0.5 * (matrix + matrix.mT)


def outer(factor: Tensor) -> Tensor:
    """``factor @ factor.T``, symmetric to the last bit."""
    return symmetric(product(factor, factor.mT) if factor.ndim == 3 else factor @ factor.mT)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def safe_sqrt(value: Tensor) -> Tensor:
    """A square root whose value and gradient are both zero at zero. NaN stays NaN."""
    zero = value <= torch.finfo(value.dtype).tiny
    return value.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def running_total(shares: Tensor) -> Tensor:
    """The cumulative sum along the last axis, of ``shares`` that add up to less than 8.

    It adds whole numbers, since a ``cumsum`` of floats has no fixed order on CUDA.
    """
    return (shares.detach() * 2.0**60).long().cumsum(-1).to(shares.dtype) * 2.0**-60


def median(values: Tensor) -> Tensor:
    """The lower one [B, 1, D] of ``values`` [B, K, D]. torch's own raises in deterministic mode."""
    return values.sort(1).values[:, (values.shape[1] - 1) // 2, None]


def all_finite(value: Tensor) -> Tensor:
    """Whether each sequence of ``value`` [B, ...] is finite; [B]."""
    # A sum is cheaper than a test of each entry, and overflows only where the filter would too.
    return value.detach().reshape(value.shape[0], -1).sum(-1).isfinite()


def psd_factor(cov: Tensor, lenient: bool = True) -> Tensor:
    """A lower-triangular ``L`` with ``L L' = cov``, for singular ``cov`` too.

    The jitter shrinks the correlations, so it is relative to each coordinate's own scale, and the
    variances are kept. ``lenient`` tries again with more. The result is NaN where ``cov`` is
    indefinite.
    """
    size = cov.shape[-1]
    if is_spelled_out(cov):
        slack = LENIENCE * jitter(cov.dtype, size) if lenient else 0.0
        return cholesky(cov * _shrinkage(size, cov), slack)
    if size == 1 and reads_are_free(cov):
        if cov.numel() and (cov if cov.numel() == 1 else cov.min()).item() > 0:
            return cov.sqrt()
    elif reads_are_free(cov):
        factor, failed = torch.linalg.cholesky_ex(shrunk(cov))
        if not (failed.item() if failed.numel() == 1 else failed.any()):
            return factor
    variance = diagonal(cov)
    scale = safe_sqrt(variance).masked_fill(variance < 0, math.nan)
    if size == 1:
        return scale.unsqueeze(-1)
    identity = eye(size, cov)
    inverse = 1 / scale.masked_fill(scale == 0, 1.0)
    correlation = cov * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
    small = jitter(cov.dtype, size)
    off_diagonal = (1 - identity) / (1 + small)
    if lenient:
        failed = torch.linalg.cholesky_ex(correlation.detach() * off_diagonal + identity)[1] != 0
        off_diagonal = torch.where(
            failed[..., None, None], off_diagonal / (1 + LENIENCE * small), off_diagonal
        )
    factor, info = torch.linalg.cholesky_ex(correlation * off_diagonal + identity)
    factor = factor * scale.masked_fill(info.unsqueeze(-1) != 0, math.nan).unsqueeze(-1)
    if not cov.requires_grad:
        return factor
    # A coordinate without variance has no covariance with the others either, but may gain some.
    gained = whiten(factor.detach(), cov - cov.detach())
    return torch.where((scale == 0).unsqueeze(-1), gained, factor)


def shrunk(cov: Tensor) -> Tensor:
    """With the jitter of `psd_factor`, for a ``cov`` that is sure to have every variance."""
    return cov * constant(_shrinkage, cov.shape[-1], cov)


def _shrinkage(size: int, like: Tensor) -> Tensor:
    identity = _eye(size, like)
    return identity + (1 - identity) / (1 + jitter(like.dtype, size))


def free_pivots(factor: Tensor, tolerance: float) -> Tensor:
    """Coordinates that keep more than ``tolerance`` of their variance given the earlier ones."""
    return diagonal(factor).square() > tolerance * factor.square().sum(-1)


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Solve ``L y = row`` for ``rows`` [..., n, D]. A coordinate of no variance gives zero."""
    fixed = diagonal(factor) == 0
    factor = factor + torch.diag_embed(fixed.to(factor.dtype))
    solved = torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
    return solved.masked_fill(fixed.unsqueeze(-2), 0.0)


def inverse_factor(factor: Tensor) -> Tensor:
    """``L^-1``, with a row of zeros for each coordinate of no variance."""
    identity = eye(factor.shape[-1], factor)
    fixed = identity * (factor == 0)
    return product(free := identity - fixed, solve_lower(factor + fixed, free))


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows`` [B, K, n, a] times ``matrix`` [B, K, a, b]; one product if ``matrix`` has K = 1."""
    if matrix.shape[1] == 1:
        return (rows.flatten(1, 2) @ matrix[:, 0]).unflatten(1, rows.shape[1:3])
    return rows @ matrix


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick ``index`` [B, S] along the second axis of ``values`` [B, K, ...]; [B, S, ...]."""
    return values[torch.arange(values.shape[0], device=values.device).unsqueeze(-1), index]


def select(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """``torch.where`` with ``condition`` aligned to the leading axes."""
    return torch.where(
        condition.reshape(*condition.shape, *[1] * (yes.ndim - condition.ndim)), yes, no
    )


def wrap(angle: Tensor) -> Tensor:
    """The same angle in [-pi, pi]."""
    return angle - 2 * math.pi * torch.round(angle / (2 * math.pi))


def log_volume(factor: Tensor) -> Tensor:
    """The log-determinant [B, 1] of a triangular factor, over the coordinates that vary."""
    pivots = diagonal(factor)
    return pivots.masked_fill(pivots == 0, 1.0).log().sum(-1, keepdim=True)


def cholesky_solve(columns: Tensor, factor: Tensor) -> Tensor:
    """As torch's, which for a batch waits for the host on CUDA."""
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def definite_inverse(matrix: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix)[0]
    root = torch.linalg.solve_triangular(factor, eye(matrix.shape[-1], matrix), upper=False)
    return root.mT @ root


def definite_log_det(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] <= _LARGEST_LU:
        return torch.linalg.slogdet(matrix.mT)[1]
    return 2 * diagonal(torch.linalg.cholesky_ex(matrix)[0]).log().sum(-1)


def whitening(roots: Tensor) -> Tensor:
    """Matrices that take the rows ``e @ roots`` back to rows as long as e."""
    if roots.shape[-1] <= _LARGEST_LU:
        return torch.linalg.inv_ex(roots)[0]
    # A product squares the condition number, and the second pass mends what that rounded off.
    first = whiten(psd_factor(roots.mT @ roots), eye(roots.shape[-1], roots))
    nearly = roots @ first
    return whiten(psd_factor(nearly.mT @ nearly), first)
