"""Products, factors and solves for a batch [B, ., .] of matrices that are often tiny.

Eagerly each is one call of BLAS or LAPACK. While compiling, small ones are spelled out as
elementwise work and sums, which the compiler merges with their neighbours.
"""

import torch
from torch import Tensor

from ..backend.device_sync import constant

# Beyond these sizes the library's call is the faster, or the spelled-out form slow to compile.
_SMALL_PRODUCT = 8
LARGEST_SPELLED_OUT = 4
# With fewer coordinates than this, a row is too short for a CPU's vector instructions.
SHORT_ROW = 16
# With fewer numbers than this, calling an operator costs about as much as its work.
FEW_NUMBERS = 2**16


def product(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """``plus + a @ b``. Either may have a batch of one."""
    (batch, rows, inner), (other, _, width) = a.shape, b.shape
    if inner == 1:
        return a * b if plus is None else torch.addcmul(plus, a, b)
    if torch.compiler.is_compiling() and sorted((rows, inner, width))[1] <= _SMALL_PRODUCT:
        value = (a.unsqueeze(-1) * b.unsqueeze(1)).sum(2)
        return value if plus is None else plus + value
    if batch != other:
        a, b = (a.expand(other, -1, -1), b) if batch == 1 else (a, b.expand(batch, -1, -1))
    return torch.bmm(a, b) if plus is None else torch.baddbmm(plus, a, b)


def scaled_product(a: Tensor, b: Tensor, scale: float, plus: Tensor | None = None) -> Tensor:
    """``plus + scale * a @ b``, in one call where it can be."""
    if torch.compiler.is_compiling() or a.shape[0] != b.shape[0]:
        return scale * product(a, b) if plus is None else plus + scale * product(a, b)
    if plus is not None and a.shape[2] == 1:
        return torch.addcmul(plus, a, b, value=scale)
    if plus is None:
        return torch.baddbmm(constant(_zero, 1, a), a, b, beta=0, alpha=scale)
    return torch.baddbmm(plus, a, b, alpha=scale)


def _zero(size: int, like: Tensor) -> Tensor:
    return like.new_zeros(size)


def transposed(points: Tensor) -> Tensor:
    """Rows [B, N, D] as columns [B, D, N], in the layout that is the faster to work on."""
    size = points.shape[-1]
    if size >= SHORT_ROW or (size == 1 and not torch.compiler.is_compiling()):
        return points.mT
    return stored(points.mT)


def placed(mean: Tensor, root: Tensor, columns: Tensor) -> Tensor:
    """``mean + root @ column``, as the contiguous rows [B, N, D] that a model takes."""
    if root.shape[1] >= SHORT_ROW:
        return product(columns.mT, root.mT, mean.unsqueeze(1))
    points = product(root, columns, mean.unsqueeze(-1))
    # The compiler reads the rows straight from the stored columns.
    return (stored(points) if torch.compiler.is_compiling() else points).mT.contiguous()


def stored(value: Tensor) -> Tensor:
    """``value``, contiguous in memory."""
    value = value.contiguous()
    # The compiler ignores contiguous() on an intermediate, but must honour explicit strides.
    if torch.compiler.is_compiling() and value.shape[-1] > 1:
        value = value.clone()
        return value.as_strided(value.shape, value.stride())
    return value


def squared_norms(columns: Tensor) -> Tensor:
    """The squared length [B, N] of each of ``columns`` [B, D, N]."""
    return summed(columns * columns)


def summed(columns: Tensor) -> Tensor:
    """The sum [B, N] of each of ``columns`` [B, D, N]."""
    return columns.squeeze(1) if columns.shape[1] == 1 else columns.sum(1)


def log_pivots(factor: Tensor) -> Tensor:
    """The log-determinant [B, 1] of a triangular ``factor``."""
    if factor.shape[-1] == 1:
        return factor.squeeze(1).log()
    return factor.diagonal(0, 1, 2).log().sum(-1, keepdim=True)


def is_spelled_out(matrix: Tensor) -> bool:
    return torch.compiler.is_compiling() and matrix.shape[-1] <= LARGEST_SPELLED_OUT


def cholesky(matrix: Tensor, slack: float | None = None) -> Tensor:
    """The lower factor of a positive definite ``matrix``, unchecked.

    Where it is spelled out, ``slack`` admits a singular matrix: a pivot that is negative by no
    more than that share of its variance gives a column of zeros.
    """
    if matrix.shape[-1] == 1 and slack is None:
        return matrix.sqrt()
    if not is_spelled_out(matrix):
        return torch.linalg.cholesky_ex(matrix)[0]
    size = matrix.shape[-1]
    index, rest, columns = torch.arange(size, device=matrix.device), matrix, []
    for j in range(size):
        pivot = rest[..., j, j : j + 1]
        if slack is None:
            scale = pivot.rsqrt()
        else:
            none = (pivot <= 0) & (pivot >= -slack * matrix[..., j, j : j + 1])
            scale = torch.where(none, torch.inf, pivot).rsqrt()
        columns.append(torch.where(index >= j, rest[..., j] * scale, 0.0))
        rest = rest - columns[j].unsqueeze(-1) * columns[j].unsqueeze(-2)
    return torch.stack(columns, -1)


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    """``factor^-1 @ columns``, for a lower-triangular ``factor``."""
    if factor.shape[-1] == 1:
        return columns / factor
    if not is_spelled_out(factor):
        # Transposed, a contiguous right-hand side is in LAPACK's order already.
        return torch.linalg.solve_triangular(factor.mT, columns.mT, upper=True, left=False).mT
    size = factor.shape[-1]
    index = torch.arange(size, device=factor.device)
    inverse = (index.unsqueeze(-1) == index).to(factor.dtype)
    for j in range(size):
        row = inverse[..., j : j + 1, :] / factor[..., j : j + 1, j : j + 1]
        inverse = torch.where(index.unsqueeze(-1) == j, row, inverse - factor[..., j : j + 1] * row)
    return product(inverse, columns)
