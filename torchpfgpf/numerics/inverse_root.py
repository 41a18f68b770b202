"""The symmetric inverse square root, with a derivative that bears equal eigenvalues."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def inverse_root(matrix: Tensor) -> Tensor:
    """Of the identity plus a positive semi-definite matrix; [..., n, n]. It is NaN where that is
    not finite, or so large that rounding has swallowed the identity."""
    return _InverseRoot.apply(matrix)[0]


class _InverseRoot(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = matrix.diagonal(0, -2, -1).sum(-1, keepdim=True)
        is_lost = ~(size * torch.finfo(matrix.dtype).eps < 1)
        values, vectors = torch.linalg.eigh(matrix.masked_fill(is_lost.unsqueeze(-1), 0.0))
        roots = values.clamp(min=1).sqrt().masked_fill(is_lost, math.nan).unsqueeze(-2)
        return (vectors / roots) @ vectors.mT, roots, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor, *_: Tensor) -> Tensor:
        # The divided differences of the Daleckii-Krein formula, with the differences cancelled.
        roots, vectors = ctx.saved_tensors
        inner = vectors.mT @ slope @ vectors / (roots * roots.mT * (roots + roots.mT))
        return -(vectors @ inner @ vectors.mT)
