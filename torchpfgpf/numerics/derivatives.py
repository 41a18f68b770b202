"""Jacobians of functions that act on each row of a batch separately."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from .linalg import eye

Function = Callable[[Tensor], Tensor]


# Up to this many numbers, a copy of x for each output is cheaper than setting up ``torch.func``.
_FEW_NUMBERS = 2**15


def linearise(
    fn: Function, x: Tensor, size: int, columns: Tensor | None = None, value: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``fn(x)`` [B, K, size], and its Jacobian [B, K, size, d] by the ``columns`` of ``x``.

    Pass the ``value`` if it is at hand. The Jacobian has a gradient if the value has.
    """
    if size == 1:
        value, rows = _pull(fn, x, None, value)
        rows = rows.unsqueeze(2)
    elif x.numel() * size <= _FEW_NUMBERS:
        # Copy m answers for output m, so one backward pass gives every row.
        batch, count, width = x.shape
        copies = x.unsqueeze(2).expand(-1, -1, size, -1).reshape(batch, -1, width).contiguous()
        picks = eye(size, x).expand(batch, count, -1, -1).flatten(1, 2)
        values, rows = _pull(fn, copies, picks, value)
        value, rows = (
            values[:, ::size] if value is None else value,
            rows.reshape(batch, count, size, -1),
        )
    else:
        value = fn(x) if value is None else value
        return value, _by_transforms(fn, x, size, columns)
    return value, rows if columns is None else rows.index_select(-1, columns)


def _by_transforms(fn: Function, x: Tensor, size: int, columns: Tensor | None) -> Tensor:
    width = x.shape[-1] if columns is None else len(columns)
    # A forward pass costs more than a reverse one, so it must save at least half of them.
    if size > 2 * width:
        try:
            return _forward(fn, x, columns)
        except NotImplementedError:
            pass  # Some operations have a reverse rule only.
    value, pull = torch.func.vjp(fn, x)[:2]
    rows = torch.func.vmap(lambda e: pull(e.expand_as(value))[0])(eye(size, x)).movedim(0, -2)
    return rows if columns is None else rows.index_select(-1, columns)


def _forward(fn: Function, x: Tensor, columns: Tensor | None) -> Tensor:
    basis = eye(x.shape[-1], x)
    x = x.contiguous()

    def push(direction: Tensor) -> Tensor:
        return torch.func.jvp(fn, (x,), (direction.expand_as(x),))[1]

    return torch.func.vmap(push)(basis if columns is None else basis[columns]).movedim(0, -1)


def slopes(
    fn: Function, x: Tensor, columns: Tensor | None = None, value: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Like `linearise` for an elementwise ``fn``, but with the Jacobian's diagonal [B, K, d]."""
    value, gradient = _pull(fn, x, None, value)
    return value, gradient if columns is None else gradient.index_select(-1, columns)


def _pull(
    fn: Function, x: Tensor, weights: Tensor | None, value: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``fn(x)``, and the gradient of ``(weights * fn(x)).sum()``."""
    if not torch.compiler.is_compiling():
        # Only a value shows whether fn closes over something that needs a gradient.
        tracked = torch.is_grad_enabled() and (
            x.requires_grad or (fn(x) if value is None else value).requires_grad
        )
        # Plain autograd costs a third as much. It refuses within a transform of ``torch.func``,
        # and where the value does not depend on x.
        with suppress(RuntimeError), torch.enable_grad():
            at = x if tracked and x.requires_grad else x.detach().requires_grad_()
            found = fn(at)
            weights = torch.ones_like(found) if weights is None else weights
            gradient = torch.autograd.grad(found, at, weights, create_graph=tracked)[0]
            return found if tracked else found.detach(), gradient
    found, pull = torch.func.vjp(fn, x)[:2]
    return found, pull(torch.ones_like(found) if weights is None else weights)[0]
