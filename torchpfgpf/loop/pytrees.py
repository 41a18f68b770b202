"""Results and states as pytrees, so that torch's tools and Lightning's can look inside them."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, Self

import torch
from torch import Tensor

from ..backend.internals import pytree


class Tree:
    """The base of a frozen dataclass of tensors. Its other values are part of its structure."""

    def __init_subclass__(cls) -> None:
        def with_keys(tree: Any) -> tuple[list[tuple[Any, Any]], Any]:
            values = {field.name: getattr(tree, field.name) for field in fields(tree)}
            fixed = tuple(
                (k, v) for k, v in values.items() if not isinstance(v, Tensor | Tree | dict | tuple)
            )
            held = {name: value for name, value in values.items() if name not in dict(fixed)}
            return [(pytree.GetAttrKey(k), v) for k, v in held.items()], (tuple(held), fixed)

        def flatten(tree: Any) -> tuple[list[Any], Any]:
            pairs, context = with_keys(tree)
            return [value for _, value in pairs], context

        def unflatten(values: Iterable[Any], context: Any) -> Any:
            return cls(**dict(zip(context[0], values, strict=True)), **dict(context[1]))

        if cls.__module__.startswith("torchpfgpf."):
            pytree.register_pytree_node(
                cls,
                flatten,
                unflatten,
                serialized_type_name=f"torchpfgpf.{cls.__name__}",
                to_dumpable_context=lambda context: context,
                from_dumpable_context=lambda c: (tuple(c[0]), tuple(map(tuple, c[1]))),
                flatten_with_keys_fn=with_keys,
            )

    def detach(self) -> Self:
        """The same, cut from the autograd graph."""
        return pytree.tree_map(torch.Tensor.detach, self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or convert the tensors, like ``Tensor.to``. Counts stay integers."""
        like: Tensor = pytree.tree_leaves(self)[0].new_empty(0).to(*args, **kwargs)
        return pytree.tree_map(lambda v: v.to(like if v.is_floating_point() else like.device), self)
