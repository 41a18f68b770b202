"""Taking the sequences of a batch apart, and putting them together again."""

from collections.abc import Callable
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

    Where only some of the trees have a tensor, None stands for zeros, as many as fit that tree.
    """
    trees: tuple[Any, ...] = (tree, *others)

    def visit(first: Any, *rest: Any) -> Any:
        if isinstance(first, Tensor) or any(isinstance(other, Tensor) for other in rest):
            like = next(value for value in (first, *rest) if value is not None)
            return fn(
                *[
                    like.new_zeros(_batch_size(own), *like.shape[1:]) if value is None else value
                    for value, own in zip((first, *rest), trees, strict=True)
                ]
            )
        if isinstance(first, dict):
            return {key: visit(first[key], *[other[key] for other in rest]) for key in first}
        if not isinstance(first, tuple):
            return first
        parts = [visit(*values) for values in zip(first, *rest, strict=True)]
        return tuple(parts) if type(first) is tuple else type(first)(*parts)

    return visit(*trees)


def _batch_size(tree: Any) -> int:
    return len(tree) if isinstance(tree, Tensor) else _batch_size(tree[0])


def joined(trees: list[Tree]) -> Tree:
    """The trees of several batches as that of one."""
    return each(lambda *parts: torch.cat(parts), *trees)


def spliced(whole: Tree, rows: Tensor, part: Tree) -> Tree:
    """The tree of a ``whole`` batch, with its ``rows`` from that of a ``part``."""
    return each(lambda old, new: old.index_copy(0, rows, new), whole, part)


def amended(
    step: Step, found: Tree, stands: Tensor, again: Callable[..., Tree], *args: Any
) -> Tree:
    """What was ``found`` where it ``stands`` [B], and ``again(step, *args)`` elsewhere. Every
    tensor in ``args`` leads with B."""
    control = step.control
    if control.assume(stands):
        return found
    control.note_hard(wanted := ~stands)
    if control.all(wanted):
        return again(step, *args)
    if (rows := control.rows(wanted)) is None:
        # The other sequences observe nothing, so that they cannot spoil a gradient.
        part = step._replace(likelihood=step.likelihood.only(wanted), faults=Faults())
        found = each(partial(select, stands), found, again(part, *args))
        step.faults.include(part.faults, lambda: part.faults.code(wanted) * wanted)
        return found
    part = step.map(pick := partial(torch.index_select, dim=0, index=rows))
    found = spliced(found, rows, again(part, *each(pick, args)))
    none = torch.zeros_like(wanted, dtype=torch.long)
    step.faults.include(part.faults, lambda: none.index_copy(0, rows, part.faults.code(rows)))
    return found
