"""Jacobians of functions that act on each row of a batch separately."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from .linalg import eye

Function = Callable[[Tensor], Tensor]


# Up to this many numbers, a copy of x for each output is cheaper than setting up ``torch.func``.
_FEW_NUMBERS = 2**15


def jacobian(fn: Function, x: Tensor, value: Tensor, columns: Tensor | None = None) -> Tensor:
    """The Jacobian [B, K, M, d] of ``fn`` at ``x`` [B, K, D], by the ``columns`` of ``x``.

    ``value`` [B, K, M] is ``fn(x)``. The result has a gradient if that has.
    """
    batch, count, size = value.shape
    if size == 1 or x.numel() * size <= _FEW_NUMBERS:
        # Copy m answers for output m, so one backward pass gives every row.
        copies = x.unsqueeze(2).expand(-1, -1, size, -1).reshape(batch, count * size, -1)
        picks = eye(size, x).expand(batch, count, -1, -1).flatten(1, 2)
        rows = _pull(fn, copies.contiguous(), picks, value.requires_grad)
        rows = rows.unflatten(1, (count, size))
        return rows if columns is None else rows.index_select(-1, columns)
    width = x.shape[-1] if columns is None else len(columns)
    # A forward pass costs more than a reverse one, so it must save at least half of them.
    if size > 2 * width:
        try:
            return _forward(fn, x, columns)
        except NotImplementedError:
            pass  # Some operations have a reverse rule only.
    pull = torch.func.vjp(fn, x)[1]
    rows = torch.func.vmap(lambda e: pull(e.expand_as(value))[0])(eye(size, x)).movedim(0, -2)
    return rows if columns is None else rows.index_select(-1, columns)


def _forward(fn: Function, x: Tensor, columns: Tensor | None) -> Tensor:
    basis = eye(x.shape[-1], x)
    x = x.contiguous()

    def push(direction: Tensor) -> Tensor:
        return torch.func.jvp(fn, (x,), (direction.expand_as(x),))[1]

    return torch.func.vmap(push)(basis if columns is None else basis[columns]).movedim(0, -1)


def slopes(fn: Function, x: Tensor, value: Tensor, columns: Tensor | None = None) -> Tensor:
    """The diagonal [B, K, d] of the Jacobian of an elementwise ``fn``, in one pass."""
    gradient = _pull(fn, x, torch.ones_like(value), value.requires_grad)
    return gradient if columns is None else gradient.index_select(-1, columns)


def _pull(fn: Function, x: Tensor, weights: Tensor, tracked: bool) -> Tensor:
    """The gradient of ``(weights * fn(x)).sum()``; itself differentiable if ``tracked``."""
    if not torch.compiler.is_compiling():
        # Plain autograd costs a third as much. It refuses within a transform of ``torch.func``,
        # and where the value does not depend on x.
        with suppress(RuntimeError), torch.enable_grad():
            at = x if tracked and x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(fn(at), at, weights, create_graph=tracked)[0]
    return torch.func.vjp(fn, x)[1](weights)[0]
