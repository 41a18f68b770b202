"""What torch offers only under private names."""

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

__all__ = ["pytree", "tree_leaves", "tree_map", "tree_map_only"]


def version_of(tensor: Tensor) -> int:
    """How often it has been changed in place."""
    return tensor._version


def base_of(tensor: Tensor) -> Tensor | None:
    """The tensor that it is a view of."""
    return tensor._base


def in_transform() -> bool:
    """Whether this runs within a transform of ``torch.func``."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_exporting() -> bool:
    """Under the compiler of torch 2.11, the public function says so whether or not it is."""
    return torch.compiler._is_exporting_flag
