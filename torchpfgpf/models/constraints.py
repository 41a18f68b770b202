"""A model's `Support`, from torch's constraints: as declared, or as a distribution states it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..numerics.families import innermost, support_of
from ..numerics.support import Bounds, Support

Declared = constraints.Constraint | Sequence[constraints.Constraint | None] | None

_OPEN = constraints.greater_than, constraints.less_than, constraints.half_open_interval
_CLOSED = constraints.greater_than_eq, constraints.interval


def _ends(constraint: Any) -> list[Any]:
    return [
        getattr(constraint, "lower_bound", -math.inf),
        getattr(constraint, "upper_bound", math.inf),
    ]


def _bounds(constraint: Any) -> list[Bounds] | None:
    """One for all the coordinates, or one for each. None for another kind of constraint."""
    if constraint is None or isinstance(constraint, type(constraints.real)):
        return [Bounds()]
    if isinstance(constraint, type(constraints.simplex)):
        return [Bounds(0.0, is_share=True)]
    if not isinstance(constraint, _OPEN + _CLOSED):
        return None
    ends = (
        torch.as_tensor(v, dtype=torch.float64, device="cpu").flatten() for v in _ends(constraint)
    )
    rows = torch.stack(torch.broadcast_tensors(*ends), 1).tolist()
    return [Bounds(low, high, isinstance(constraint, _OPEN)) for low, high in rows]


def declared_support(given: Declared, size: int, angles: Sequence[int]) -> Support | None:
    """For a state of that ``size``. None where it constrains nothing."""
    is_list, found = isinstance(given, Sequence), []
    for constraint in map(innermost, given if isinstance(given, Sequence) else [given]):
        if (own := _bounds(constraint)) is None:
            raise TypeError(
                "`support` must be one of torch.distributions.constraints, or a list with one for "
                "each state: real, positive, nonnegative, greater_than, less_than, an interval or "
                f"simplex; not {constraint!r}"
            )
        if any(isinstance(end, Tensor) and end.requires_grad for end in _ends(constraint)):
            raise ValueError("the bounds of `support` are fixed, and cannot be trained")
        found += own
    if len(found) != size and (is_list or len(found) > 1):
        raise ValueError(f"`support` is for {len(found)} coordinates, but the state has {size}")
    if not all(v.low < v.high for v in found):
        raise ValueError("each lower bound of `support` must be below its upper one")
    if sum(v.is_share for v in found) * (size // len(found)) == 1:
        raise ValueError("a simplex needs two or more coordinates; name it for each of them")
    if any(found[index % len(found)] != Bounds() for index in angles):
        raise ValueError("an angle cannot have bounds; give it constraints.real in `support`")
    support = Support(found)
    return support if support.has_low or support.has_high else None


def stated_support(law: Any) -> Support | None:
    """That of a distribution's family, as a Gamma's is. Bounds that are tensors may be moving."""
    if not isinstance(law, Distribution):
        return None
    constraint = innermost(support_of(law))
    if any(isinstance(end, Tensor) for end in _ends(constraint)):
        return None
    bounds = _bounds(constraint)
    if bounds is None or bounds == [Bounds()] or (bounds[0].is_share and len(law.event_shape) > 1):
        return None
    return Support(bounds)
