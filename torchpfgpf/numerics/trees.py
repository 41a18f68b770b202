"""Nested tuples and dictionaries of tensors that each lead with a batch axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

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
