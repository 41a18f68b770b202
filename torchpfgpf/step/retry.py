"""Taking the sequences of a batch apart, and putting them together again."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import select
from ..numerics.trees import Tree, each, spliced
from .faults import Faults
from .interface import Step


def retry_unless(
    step: Step, found: Tree, accepted: Tensor, again: Callable[..., Tree], *args: Any
) -> Tree:
    """What was ``found`` where it is ``accepted`` [B], and ``again(step, *args)`` elsewhere. Each
    tensor in ``args`` leads with B."""
    control = step.control
    if control.assume(accepted):
        return found
    control.note_hard(wanted := ~accepted)
    if control.all(wanted):
        return again(step, *args)
    if (rows := control.rows(wanted)) is None:
        # The other sequences observe nothing, so that they cannot spoil a gradient.
        part = step._replace(likelihood=step.likelihood.only(wanted), faults=Faults())
        found = each(partial(select, accepted), found, again(part, *args))
        step.faults.include(part.faults, lambda: part.faults.code(wanted) * wanted)
        return found
    part = step.map(pick := partial(torch.index_select, dim=0, index=rows))
    found = spliced(found, rows, again(part, *each(pick, args)))
    none = torch.zeros_like(wanted, dtype=torch.long)
    step.faults.include(part.faults, lambda: none.index_copy(0, rows, part.faults.code(rows)))
    return found
