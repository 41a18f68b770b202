"""A call's data, cut into steps, with what can be known of them in advance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..step.draws import Draws, Sets
from ..step.parts import Sensors
from .arguments import Sequences
from .chunks import STEPS_AT_ONCE
from .missing_inputs import filled


class Row(NamedTuple):
    """All that differs from one step to the next, besides the belief."""

    z: Tensor  # [B, 1, M]; zero where missing
    present: Tensor  # [B, 1, M]
    inputs: Tensor | None  # [B, U]
    active: Tensor | None = None  # [B]; false in the padding. None if that is known to be nowhere.
    complete: bool = False  # Whether it is known that nothing is missing,
    blank: bool = False  # and that everything is.
    gaps: Tensor | None = None  # The inputs as they were given, where some have been filled in.
    draws: Draws | Sets | None = None
    first: bool = False  # Whether the belief may still be the prior,
    fresh: Tensor | None = None  # and for which sequences [B] it is.
    weighs_the_prior: bool = False  # Whether the step starts from draws of that prior.

    def unobserved(self) -> "Row":
        z, present = torch.zeros_like(self.z), torch.zeros_like(self.present)
        return self._replace(z=z, present=present, complete=False, blank=True)


def rows(data: Sequences, reads: bool, sensors: Sensors | None = None) -> Iterator[Row]:
    """``reads`` allows one look on the host at what is missing, which also tells the ``sensors``
    whether all the rest is in their support."""
    batch, steps, size = data.z.shape
    present = ~data.z.isnan()
    counts, has_gaps, has_ended, given = [-1] * steps, [0] * steps, [1] * steps, data.inputs
    if reads:
        seen = present.sum((0, 2))
        none, support = torch.zeros_like(seen), None if sensors is None else sensors.readings
        unknown = none if given is None else given.isnan().sum((0, 2))
        idle = none if data.active is None else (~data.active).sum(0)
        strays = none if support is None else (present & ~support.check(data.z)).sum((0, 2))
        counts, has_gaps, has_ended, outside = torch.stack([seen, unknown, idle, strays]).tolist()
        if sensors is not None:
            sensors.are_inside = support is not None and not any(outside)
    data = data._replace(inputs=filled(given)) if any(has_gaps) else data
    z = torch.where(present, data.z, 0.0)
    columns = [
        _by_step(v, steps) for v in (z.unsqueeze(2), present.unsqueeze(2), data.inputs, data.active)
    ]
    for t, (count, values, mask, inputs, active) in enumerate(zip(counts, *columns, strict=True)):
        gaps = given[:, t] if given is not None and has_gaps[t] else None
        known = count == batch * size, count == 0
        yield Row(values, mask, inputs, active if has_ended[t] else None, *known, gaps)


def _by_step(value: Tensor | None, steps: int) -> Iterator[Any]:
    if value is None:
        yield from [None] * steps
        return
    # Time goes first, so that no stride reveals the length to the compiler. Slices of one tensor
    # would each send a gradient of its whole size back; `split` and `unbind` do not.
    for block in value.transpose(0, 1).split(STEPS_AT_ONCE):
        yield from block.clone(memory_format=torch.contiguous_format).unbind(0)
