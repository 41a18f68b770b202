"""Taking the sequences of a batch apart, and putting them together again."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import select
from ..numerics.trees import Tree, each, spliced
from .faults import Faults
from .step import Step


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
