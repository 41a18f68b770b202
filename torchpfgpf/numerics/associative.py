"""The associative scan (Blelloch, 1990): a recursion of n steps in 2 log n batched operations.

Tensors lead with [B, n]. One that is the same for all sequences, or steps, may have a 1 there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .trees import each

State = TypeVar("State")
Map = TypeVar("Map")


def states_of(
    start: State,
    maps: Map,
    count: int,
    compose: Callable[[Map, Map], Map],
    apply: Callable[[State, Map], State],
) -> State:
    """The ``start`` [B, 1, ...], and what each of ``count`` maps in turn makes of it.

    ``compose(first, second)`` is the one map that does what those two do.
    """
    if not count:
        return start

    def every_other(first: int, last: int) -> Map:
        return each(lambda v: v if v.shape[1] == 1 else v[:, first:last:2], maps)

    pairs, even = count // 2, start
    if pairs:
        both = compose(every_other(0, 2 * pairs), every_other(1, count))
        even = states_of(start, both, pairs, compose, apply)
    odd = apply(each(lambda v: v[:, : count - pairs], even), every_other(0, count))
    return each(_interleaved, even, odd)


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    even, count = even.expand(len(odd), *even.shape[1:]), odd.shape[1]
    return torch.cat([torch.stack([even[:, :count], odd], 2).flatten(1, 2), even[:, count:]], 1)


class Affine(NamedTuple):
    """``x -> slope @ x + shift + N(0, noise)``, for S columns x."""

    slope: Tensor  # [B, n, D, D]
    shift: Tensor  # [B, n, D, S]
    noise: Tensor | None  # [B, n, D, D]

    def carried(self, mean: Tensor, cov: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """N(``mean``, ``cov``) [B, ...], and its moments after each map; [B, 1 + n, ...]."""
        start = each(lambda v: v.unsqueeze(1), (mean, cov))
        return states_of(start, self, self.shift.shape[1], _composed, _applied)


def _applied(moments: tuple[Tensor, Tensor | None], by: Affine) -> tuple[Tensor, Tensor | None]:
    mean, cov = moments
    if cov is not None and by.noise is not None:
        cov = by.slope @ cov @ by.slope.mT + by.noise
    return by.slope @ mean + by.shift, cov


def _composed(first: Affine, second: Affine) -> Affine:
    return Affine(second.slope @ first.slope, *_applied((first.shift, first.noise), second))
