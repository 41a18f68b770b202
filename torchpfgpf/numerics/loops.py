"""A loop of fixed length that the compiler turns into code once, not once for each pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_allowed = False


@contextmanager
def compiled_loops() -> Iterator[None]:
    """Let `repeat` trace as ``torch.while_loop``. Under any other compilation it is unrolled."""
    from unittest import mock

    from torch._dynamo.variables.tensor import TensorVariable

    # The tracer records `matrix.T` outside the loop that it stands in, and then fails on it.
    # Recorded as a call of transpose, it stays in its place.
    def transposed(tensor: Any, tracer: Any) -> Any:
        from torch._dynamo.variables import ConstantVariable

        axes = [ConstantVariable.create(-1), ConstantVariable.create(-2)]
        return tensor.call_method(tracer, "transpose", axes, {}) if tensor.ndim >= 2 else None

    def reversed_axes(tensor: Any, tracer: Any) -> Any:
        return transposed(tensor, tracer) if tensor.ndim == 2 else None

    global _allowed
    saved, _allowed = _allowed, True
    try:
        with mock.patch.multiple(
            TensorVariable, create=True, method_attr_mT=transposed, method_attr_T=reversed_axes
        ):
            yield
    finally:
        _allowed = saved


def is_compiling_loop() -> bool:
    return torch.compiler.is_compiling() and _allowed and not torch.is_grad_enabled()


def repeat(
    body: Callable[..., tuple[Tensor, ...]], table: Tensor, carry: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """``carry = body(row, *carry)`` for each row of ``table``; each of ``carry`` is [B, K, ...]."""
    if not is_compiling_loop() or len(table) < 2:
        for row in table.unbind(0):
            carry = body(row, *carry)
        return carry

    def is_running(count: Tensor, rows: Tensor, *carry: Tensor) -> Tensor:
        return count < len(table)

    def step(count: Tensor, rows: Tensor, *carry: Tensor) -> tuple[Tensor, ...]:
        carry = body(rows[0], *(value.movedim(-1, 1) for value in carry))
        return count + 1, rows.roll(-1, 0), *map(_k_last, carry)

    # The counter lives on the host, so that the loop's test never waits for the device.
    count = torch.zeros((), dtype=torch.long, device="cpu")
    _, _, *last = torch.while_loop(is_running, step, (count, table.clone(), *map(_k_last, carry)))
    return tuple(value.movedim(-1, 1) for value in last)


def _k_last(value: Tensor) -> Tensor:
    return value.movedim(1, -1).clone(memory_format=torch.contiguous_format)
