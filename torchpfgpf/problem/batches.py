"""Taking the sequences of a batch apart, and putting them together again."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.linalg import select
from .faults import Faults
from .step import Step, Update

Tree = TypeVar("Tree")
Way = Callable[..., Update]


def each(fn: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply ``fn`` to the matching tensors of nested tuples and dictionaries."""
    first: Any = tree
    rest: Any = others
    if isinstance(first, Tensor):
        first = fn(first, *rest)
    elif isinstance(first, dict):
        first = {key: each(fn, first[key], *[other[key] for other in rest]) for key in first}
    elif isinstance(first, tuple):
        parts = [each(fn, part, *[other[i] for other in rest]) for i, part in enumerate(first)]
        first = tuple(parts) if type(first) is tuple else type(first)(*parts)
    return first


def either(step: Step, simple: Tensor, usual: Way, fallback: Way, *args: Any) -> Update:
    """``usual(step, *args)`` for the sequences that are ``simple`` [B], and ``fallback`` for the
    rest. Every tensor in ``args`` leads with B."""
    control = step.control
    if control.assume(simple):
        return usual(step, *args)
    if control.all(~simple):
        return fallback(step, *args)
    if (parts := control.part(simple)) is not None:
        # A function that closes over a value for each sequence fits the whole batch only. Any
        # other error comes again below.
        with suppress(RuntimeError, ValueError, IndexError):
            updates = [
                _on_rows(step, parts[0], usual, args),
                _on_rows(step, parts[1], fallback, args),
            ]
            order = torch.cat(parts).argsort()
            return each(lambda a, b: torch.cat([a, b]).index_select(0, order), *updates)
    updates = [_masked(step, simple, usual, args), _masked(step, ~simple, fallback, args)]
    return each(lambda a, b: select(simple, a, b), *updates)


def _on_rows(step: Step, rows: Tensor, way: Way, args: tuple[Any, ...]) -> Update:
    def pick(value: Tensor) -> Tensor:
        return value.index_select(0, rows)

    part, batch = step.map(pick), len(step.likelihood.z)
    update = way(part, *each(pick, args))
    step.faults.include(
        part.faults, lambda: rows.new_zeros(batch).index_copy(0, rows, part.faults.code(rows))
    )
    return update


def _masked(step: Step, keep: Tensor, way: Way, args: tuple[Any, ...]) -> Update:
    """The other sequences observe nothing, so that they cannot spoil a gradient."""
    part = step._replace(likelihood=step.likelihood.only(keep), faults=Faults())
    update = way(part, *args)
    step.faults.include(part.faults, lambda: part.faults.code(keep) * keep)
    return update
