"""The symmetric inverse square root, by the coupled Newton-Schulz iteration (Higham, 1997), with
the scaling of Chen and Chow (2014).

It takes products alone. On CUDA an eigendecomposition waits for the host, goes matrix by matrix
above 32 rows, and is reported to fail on a batch of some 32,000.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backend.device_sync import reads_are_free
from .linalg import eye

# Nearer to the root of 3, a scaled step would cancel the largest eigenvalue's digits.
_MOST_SCALE = 1.69


def inverse_root(matrix: Tensor) -> Tensor:
    """Of the identity plus a positive semi-definite matrix; [..., n, n]. It is NaN where that is
    not finite, or so large that rounding has swallowed the identity."""
    return _Recomputed.apply(matrix.flatten(0, -3)).view_as(matrix)


def _iterated(matrix: Tensor) -> Tensor:
    """Each round takes the eigenvalues of ``root @ inverse`` from [low^2, 1] toward 1."""
    eps, identity = torch.finfo(matrix.dtype).eps, eye(matrix.shape[-1], matrix)
    top = matrix.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    top = top.masked_fill(~(top * eps < 1), math.nan)
    least = float(top.nan_to_num(1.0).max()) ** -0.5 if reads_are_free(top) else eps**0.5
    root, inverse, low = matrix / top, None, top.rsqrt()
    while inverse is None or 1 - least > 4 * eps:
        scale = (3 / (1 + low + low * low)).sqrt().clamp(max=_MOST_SCALE)
        both = root if inverse is None else inverse @ root
        factor = torch.addcmul(1.5 * scale * identity, both, scale**3, value=-0.5)
        root, inverse = root @ factor, factor if inverse is None else factor @ inverse
        low = _raised(scale * low)
        least = _raised(min(math.sqrt(3 / (1 + least + least**2)), _MOST_SCALE) * least)
    return inverse * top.rsqrt()


def _raised(value: Any) -> Any:
    return value * (3 - value * value) / 2


class _Recomputed(torch.autograd.Function):
    """Keeps no iterate for the backward pass."""

    forward = staticmethod(_iterated)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        return torch.func.vjp(_iterated, *ctx.saved_tensors)[1](slope)[0]
