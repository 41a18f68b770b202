"""Jacobians of functions that act on each row of a batch separately."""

from collections.abc import Callable

import torch
from torch import Tensor

from .linalg import eye

Function = Callable[[Tensor], Tensor]


def jacobian(fn: Function, x: Tensor, size: int, columns: Tensor | None = None) -> Tensor:
    """The Jacobian [..., size, d] of ``fn`` at ``x`` [..., D], by the ``columns`` of ``x``."""
    width = x.shape[-1] if columns is None else len(columns)
    # A forward pass costs more than a reverse one, so it must save at least half of them.
    if size > 2 * width:
        try:
            return _forward(fn, x, columns)
        except NotImplementedError:
            pass  # Some operations have a reverse rule only.
    value, pull = torch.func.vjp(fn, x)[:2]
    if size == 1:
        rows = pull(torch.ones_like(value))[0].unsqueeze(-2)
    else:
        rows = torch.func.vmap(lambda e: pull(e.expand_as(value))[0])(eye(size, x)).movedim(0, -2)
    return rows if columns is None else rows.index_select(-1, columns)


def _forward(fn: Function, x: Tensor, columns: Tensor | None) -> Tensor:
    basis = eye(x.shape[-1], x)
    x = x.contiguous()

    def push(direction: Tensor) -> Tensor:
        return torch.func.jvp(fn, (x,), (direction.expand_as(x),))[1]

    return torch.func.vmap(push)(basis if columns is None else basis[columns]).movedim(0, -1)


def slopes(fn: Function, x: Tensor, columns: Tensor | None = None) -> Tensor:
    """The diagonal [..., d] of the Jacobian of an elementwise ``fn``, in one pass."""
    value, pull = torch.func.vjp(fn, x)[:2]
    gradient = pull(torch.ones_like(value))[0]
    return gradient if columns is None else gradient.index_select(-1, columns)
