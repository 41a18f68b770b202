"""Reaching the tensors inside a ``torch.distributions.Distribution``."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Size, Tensor, nn
from torch.distributions import Distribution, Transform


def mapped(fn: Callable[[Any], Any], value: Any, kinds: Any = Tensor) -> Any:
    """A copy of ``value`` with ``fn`` applied to each of its tensors, or other ``kinds``."""
    if isinstance(value, kinds):
        return fn(value)
    if type(value) in (list, tuple):
        return type(value)(mapped(fn, part, kinds) for part in value)
    if isinstance(value, dict):
        return {key: mapped(fn, part, kinds) for key, part in value.items()}
    if not isinstance(value, Distribution | Transform) or isinstance(value, nn.Module):
        return value
    other = copy.copy(value)
    # A transform and its inverse point at each other, but only the inverse holds on.
    links = () if type(value).__name__ == "_InverseTransform" else ("_inv",)
    vars(other).update(
        {k: None if k in links else mapped(fn, v, kinds) for k, v in vars(value).items()}
    )
    return other


def tensors(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    mapped(note, value)
    return found


def rebatched(value: Any, old: Size, new: Size) -> Any:
    """A ``value`` for states of the shape ``old`` [B, G K], as that for the same as [B G, K]."""

    def apart(part: Tensor | Size) -> Tensor | Size:
        if isinstance(part, Size):
            return new + part[2:] if part[:2] == old else part
        if part.shape[:2] == (old[0], 1):
            return part.repeat_interleave(new[0] // old[0], 0)
        return part.reshape(new + part.shape[2:]) if part.shape[:2] == old else part

    return mapped(apart, value, (Tensor, Size))
