"""Taking the sequences of a batch apart, and putting them together again."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.linalg import select
from .faults import Faults
from .step import Step

Tree = TypeVar("Tree")


def each(fn: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply ``fn`` to the matching tensors of nested tuples and dictionaries.

    Where only some of the trees have a tensor, None stands for zeros.
    """
    first: Any = tree
    rest: Any = others
    if isinstance(first, Tensor) or any(isinstance(other, Tensor) for other in rest):
        like = next(value for value in (first, *rest) if value is not None)
        first = fn(*[torch.zeros_like(like) if v is None else v for v in (first, *rest)])
    elif isinstance(first, dict):
        first = {key: each(fn, first[key], *[other[key] for other in rest]) for key in first}
    elif isinstance(first, tuple):
        parts = [each(fn, part, *[other[i] for other in rest]) for i, part in enumerate(first)]
        first = tuple(parts) if type(first) is tuple else type(first)(*parts)
    return first


def joined(trees: list[Tree]) -> Tree:
    """The trees of several batches as that of one."""
    sizes = [_batch_size(tree) for tree in trees]

    def join(*parts: Tensor) -> Tensor:
        # Zeros that stand for None have the length of another batch.
        fitted = [
            p if len(p) == n else p[:1].expand(n, *p.shape[1:])
            for p, n in zip(parts, sizes, strict=True)
        ]
        return torch.cat(fitted)

    return each(join, *trees)


def spliced(whole: Tree, rows: Tensor, part: Tree) -> Tree:
    """The tree of a ``whole`` batch, with its ``rows`` from that of a ``part``."""
    batch = _batch_size(whole)
    order = torch.arange(batch, device=rows.device)
    order = order.index_copy(0, rows, order[: len(rows)] + batch)
    return each(partial(torch.index_select, dim=0, index=order), joined([whole, part]))


def _batch_size(tree: Any) -> int:
    return len(tree) if isinstance(tree, Tensor) else _batch_size(tree[0])


def either(
    step: Step,
    simple: Tensor,
    usual: Callable[..., Tree],
    fallback: Callable[..., Tree],
    *args: Any,
) -> Tree:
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
            return each(
                partial(torch.index_select, dim=0, index=torch.cat(parts).argsort()),
                joined(updates),
            )
    updates = [_masked(step, simple, usual, args), _masked(step, ~simple, fallback, args)]
    return each(lambda a, b: select(simple, a, b), *updates)


def amended(
    step: Step, found: Tree, stands: Tensor, again: Callable[..., Tree], *args: Any
) -> Tree:
    """What was ``found`` where it ``stands`` [B], and ``again(step, *args)`` elsewhere.

    Unlike with `either`, the second way may run on every sequence without harm.
    """
    if step.control.all(stands):
        return found
    parts = step.control.part(stands) if len(stands) > 1 else None
    if parts is not None and len(parts[1]) <= len(parts[0]):
        with suppress(RuntimeError, ValueError, IndexError):  # As in `either`.
            return spliced(found, parts[1], _on_rows(step, parts[1], again, args))
    return each(partial(select, stands), found, again(step, *args))


def unchanged(step: Step, value: Any, *_: Any) -> Any:
    """The way for `either` that has nothing more to do."""
    return value


def _on_rows(step: Step, rows: Tensor, way: Callable[..., Tree], args: tuple[Any, ...]) -> Tree:
    def pick(value: Tensor) -> Tensor:
        return value.index_select(0, rows)

    part, batch = step.map(pick), len(step.likelihood.z)
    update = way(part, *each(pick, args))
    step.faults.include(
        part.faults, lambda: rows.new_zeros(batch).index_copy(0, rows, part.faults.code(rows))
    )
    return update


def _masked(step: Step, keep: Tensor, way: Callable[..., Tree], args: tuple[Any, ...]) -> Tree:
    """The other sequences observe nothing, so that they cannot spoil a gradient."""
    part = step._replace(likelihood=step.likelihood.only(keep), faults=Faults())
    update = way(part, *args)
    step.faults.include(part.faults, lambda: part.faults.code(keep) * keep)
    return update
