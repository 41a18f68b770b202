"""Jacobians of functions that act on each row of a batch separately."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any, Literal, NoReturn, get_args

import torch
from torch import Tensor

from ..backend.internals import in_transform
from .linalg import eye
from .small import FEW_NUMBERS

Function = Callable[[Tensor], Tensor]
# The most that a function allows, from the least on. The check before the first step finds it out.
Mode = Literal["differences", "reverse", "forward"]

# torch has one level of forward-mode derivatives for all threads.
_forward_mode = threading.RLock()


def common_mode(modes: Iterable[Mode]) -> Mode:
    """The one that all of several functions allow."""
    return min(modes, key=get_args(Mode).index, default="reverse")


def graph(value: Tensor) -> Iterator[Any]:
    """The nodes of autograd's graph that lead to ``value``."""
    nodes: list[Any] = [value.grad_fn]
    seen = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            yield node


def leaves(value: Tensor) -> Iterator[Tensor]:
    """The tensors that ``value`` would send a gradient to."""
    return (node.variable for node in graph(value) if hasattr(node, "variable"))


def linearise(
    fn: Function,
    x: Tensor,
    size: int,
    mode: Mode,
    columns: Tensor | None = None,
    value: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """``fn(x)`` [B, K, size], and its Jacobian [B, K, size, d] by the ``columns`` of ``x``.

    Pass the ``value`` if it is at hand. The Jacobian has a gradient if the value has.
    """
    batch, count, width = x.shape
    is_few = batch * count * size * max(size, width) <= FEW_NUMBERS
    if mode == "differences" or _is_exporting():
        value, rows = _without_a_reverse_pass(fn, x)
    elif size == 1:
        value, rows = _pull(fn, x, None)
        rows = rows.unsqueeze(2)
    elif is_few or batch * count < size <= 2 * width:
        # Copy m answers for output m, so one backward pass gives every row.
        if count == 1:  # As in an EKF, whose step is mostly such calls.
            copies, picks = x.expand(-1, size, -1), eye(size, x).expand(batch, -1, -1)
        else:
            copies = x.unsqueeze(2).expand(-1, -1, size, -1).flatten(1, 2)
            picks = eye(size, x).expand(batch, count, -1, -1).flatten(1, 2)
        values, rows = _pull(fn, copies.contiguous(), picks)
        value = values[:, ::size] if value is None else value
        rows = rows.reshape(batch, count, size, -1)
    elif mode == "forward":
        return fn(x) if value is None else value, forward(fn, x, columns)
    else:
        value, rows = _pull(fn, x, eye(size, x)[:, None, None].expand(-1, batch, count, -1))
    return value, rows if columns is None else rows.index_select(-1, columns)


def forward(fn: Function, x: Tensor, columns: Tensor | None) -> Tensor:
    """The slopes [..., d] of ``fn`` by a forward pass for each of the ``columns``."""
    x, index = x.contiguous(), torch.arange(x.shape[-1], device=x.device)
    basis = eye(len(index), x) if columns is None else (columns.unsqueeze(-1) == index).to(x.dtype)

    def push(direction: Tensor) -> Tensor:
        return torch.func.jvp(fn, (x,), (direction.expand_as(x),))[1]

    with nullcontext() if torch.compiler.is_compiling() else _forward_mode:
        return torch.func.vmap(push)(basis).movedim(0, -1)


def slopes(
    fn: Function, x: Tensor, mode: Mode, columns: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Like `linearise` for an elementwise ``fn``, but with the Jacobian's diagonal [B, K, d]."""
    if mode == "differences" or _is_exporting():
        value, rows = _without_a_reverse_pass(fn, x)
        rows = rows.sum(2) if rows.ndim == 4 else rows
    else:
        value, rows = _pull(fn, x, None)
    return value, rows if columns is None else rows.index_select(-1, columns)


def _pull(fn: Function, x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """``fn(x)``, and the gradient [B, K, D] of ``(weights * fn(x)).sum()``. Several sets of
    ``weights`` [n, B, K, M] give a gradient each, as [B, K, n, D]."""
    are_several = weights is not None and weights.ndim == 4
    if torch.compiler.is_dynamo_compiling() or in_transform():
        found, pull = torch.func.vjp(fn, x)[:2]
        weights = torch.ones_like(found) if weights is None else weights
        rows = torch.func.vmap(pull)(weights)[0].movedim(0, 2) if are_several else pull(weights)[0]
        return found, rows

    # Plain autograd costs a third as much.
    at = x if torch.is_grad_enabled() and x.requires_grad else x.detach().requires_grad_()
    with torch.enable_grad():
        found = fn(at)
    # Only the graph shows whether fn closes over something that needs a gradient.
    tracked = torch.is_grad_enabled() and (at is x or any(v is not at for v in leaves(found)))
    weights = torch.ones_like(found) if weights is None else weights
    pulled: list[Tensor] = []
    for each in weights.unbind(0) if are_several else [weights]:
        options = {"create_graph": tracked, "retain_graph": tracked or are_several}
        row = None
        if found.requires_grad:
            row = torch.autograd.grad(found, at, each, allow_unused=True, **options)[0]
        if row is None:  # No derivative leads from the value to x.
            found, rows = _by_differences(fn, x)
            rows = rows if are_several else rows * weights.unsqueeze(-1)
            return found, rows.sum(2) if rows.ndim == 4 and not are_several else rows
        pulled.append(row)
    rows = torch.stack(pulled, 2) if are_several else pulled[0]
    return found if tracked else found.detach(), rows


def _without_a_reverse_pass(fn: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    exports_pushes = _is_exporting() and torch.__version__ >= "2.13"
    return _by_pushes(fn, x) if exports_pushes else _by_differences(fn, x)


def _is_exporting() -> bool:
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def _by_pushes(fn: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """``fn(x)`` and its slopes [..., D]. ``torch.export`` can follow no reverse pass."""
    x, zeros = x.clone(memory_format=torch.contiguous_format), x.new_zeros(x.shape)
    found = [torch.func.jvp(fn, (x,), (zeros + axis,)) for axis in eye(x.shape[-1], x)]
    return found[0][0], torch.stack([pair[1] for pair in found], -1)


def _by_differences(fn: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """``fn(x)`` and its slopes [..., D], for a function that autograd cannot follow."""
    value, columns = fn(x), []
    steps = torch.finfo(x.dtype).eps ** (1 / 3) * x.detach().abs().clamp(min=1)
    for axis in eye(x.shape[-1], x):
        step = (steps * axis).sum(-1).reshape(*x.shape[:2], *[1] * (value.ndim - 2))
        ahead, behind = (fn(x + steps * axis) - value) / step, (value - fn(x - steps * axis)) / step
        # At a jump, the side without it has the slope.
        gentler = torch.where(ahead.abs() < behind.abs(), ahead, behind)
        is_smooth = (ahead - behind).abs() < gentler.abs()
        columns.append(torch.where(is_smooth, (ahead + behind) / 2, gentler))
    return value, torch.stack(columns, -1)


class _FirstOrderOnly(torch.autograd.Function):
    """Zeros that refuse to be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(*_: object) -> None:
        pass

    @staticmethod
    def backward(*_: object) -> NoReturn:
        raise RuntimeError(
            "this `gradient` gives first derivatives only. For second ones pass "
            "gradient='pathwise', or use an EKF or a UKF; for standard errors, use "
            "torchpfgpf.training.maximum_likelihood"
        )

    jvp = backward  # type: ignore[assignment]


def first_order_change(value: Tensor) -> Tensor:
    """Zeros with the derivative of ``value``, for a formula whose second derivative is wrong."""
    change = value - value.detach()
    if change.requires_grad and not torch.compiler.is_compiling():
        change.register_hook(
            lambda g: (
                g + _FirstOrderOnly.apply(value)
                if torch.is_grad_enabled() and g is not None
                else None
            )
        )
    return change
