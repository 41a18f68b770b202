"""A step that assumes it is ordinary, for ``fused=True`` and for accelerators.

An ordinary step keeps its first proposal, and has no long loop through pseudo-time. It needs no
branch on the data, so it can be one compiled graph, and it waits for a device only once: to learn
whether the assumption held. If not, the step is taken again eagerly, for as few sequences as need
it. None of this changes a result.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator

from ..backend.cuda_graphs import replays_graphs
from ..backend.generators import as_global, default_generator
from ..numerics.small import LARGEST_SPELLED_OUT
from ..numerics.trees import each, spliced
from ..step.interface import Belief, Regression, Update
from .controls import Eager, Speculative, Verdict
from .rows import Row
from .step import Outcome, Setup, take_step

# What else is to be worked out of an update within the same graph, and under the same assumptions.
Closing = Callable[[Setup, Speculative, Update, Row, Any], Any]


class SpeculativeStep:
    """``splits`` says whether the model can be called on a part of the batch."""

    def __init__(self, setup: Setup, generator: Generator | None, splits: bool) -> None:
        self.setup, self.generator, self.splits = setup, generator, splits
        self.fusion, self.compiles = setup.filter._fusion, setup.filter.fused
        self.failed: tuple[Update, Verdict] | None = None  # An attempt at the step that is due.

    @property
    def is_lean(self) -> bool:
        """Compiled, a small model's long ways cost next to nothing, and one graph serves all."""
        is_free = self.compiles and self.setup.dynamics.size <= LARGEST_SPELLED_OUT
        return not (self.fusion.detour or is_free)

    def __call__(self, belief: Belief, row: Row) -> Outcome:
        fusion = self.fusion
        tries = self.failed is None and not row.first and fusion.speculates()
        if tries and (found := self.attempt(belief, row)) is not None:
            return found, None
        if self.failed is not None and (repaired := self._repaired(belief, row)) is not None:
            return repaired, None
        compiled = fusion.for_loops() if self.compiles and not row.first else None
        if compiled is not None:
            row = row._replace(complete=False)  # With a mask always, the loop compiles once.
        control = Eager(self.splits, compiled)
        update, faults = take_step(self.setup, control, self.generator, belief, row)
        if not row.blank:
            hard = max(control.hard, control.looped if self.compiles else 0)
            fusion.note(hard / len(row.z), self.setup.filter._adapts())
        return self._fitting(update), faults

    def attempt(
        self, belief: Belief, row: Row, closing: Closing | None = None, given: Any = None
    ) -> Any:
        """The ordinary step's update, or what ``closing`` makes of it and of what is ``given``.
        None unless that holds for all the sequences; the generator is then as it was."""
        generator = None
        if not self.setup.is_planned():
            generator = self.generator or default_generator(row.z.device)
        before = None if generator is None else generator.get_state()
        if self.compiles:  # One graph serves all.
            row = Row(row.z, row.present, row.inputs, draws=row.draws)
        args = self.setup, self.is_lean, belief, row, closing, given
        with as_global(generator):
            if self.compiles:
                found = self.fusion.call(ordinary_step, *args, replays=replays_graphs(row.z))
            else:
                found = ordinary_step(*args)
        update, verdict, closed = found
        if verdict.holds:
            self.fusion.was_hard = False
            self.fusion.note_guess(is_wrong=False)
            return update if closing is None else closed
        if generator is not None and before is not None:
            generator.set_state(before)
        self.failed = update, verdict
        return None

    def _repaired(self, belief: Belief, row: Row) -> Update | None:
        """The update that failed, with the few sequences for which it did taken again."""
        assert self.failed is not None
        (update, verdict), self.failed = self.failed, None
        is_sound, was_lean, failures = verdict.failures()
        self.fusion.note_guess(is_wrong=self.is_lean and not was_lean)
        has_own_draws = row.draws is None or len(row.draws.raw) == len(row.z)
        if not (is_sound and self.splits and has_own_draws and self.setup.is_planned()):
            return None
        if 2 * failures > len(row.z):
            return None
        rows = verdict.each.all(1).byte().argsort(stable=True)[:failures]
        parts = each(lambda v: v.index_select(0, rows), (belief, row))
        again, faults = take_step(self.setup, Eager(splits=True), self.generator, *parts)
        # A fault comes again in the step of the whole batch, which can name its sequence.
        return spliced(update, rows, self._fitting(again)) if faults is None else None

    def _fitting(self, update: Update) -> Update:
        return _standard(update) if self.compiles else update


def ordinary_step(
    setup: Setup, is_lean: bool, belief: Belief, row: Row, closing: Closing | None, given: Any
) -> tuple[Update, Verdict, Any]:
    """It reads nothing, and calls the same operators whatever its tensors hold."""
    control = Speculative(is_lean)
    update = take_step(setup, control, None, belief, row)[0]
    if setup.filter.fused:
        # Torch 2.11 cannot hand a tuple that `_replace` made out of a graph.
        regression = None if update.regression is None else Regression(*update.regression)
        update = Update(*_standard(update)._replace(regression=regression))
    results = [update.mean, update.cov, update.log_likelihood]
    if closing is None:
        return update, control.verdict(results), None
    closed = closing(setup, control, update, row, given)
    data = [row.z] if row.inputs is None else [row.z, row.inputs]  # Nothing has looked at them.
    return update, control.verdict(results + data), closed


def _standard(update: Update) -> Update:
    ess = None if update.ess is None else update.ess.detach()
    belief = standard_belief(update.belief())
    return update._replace(nis=update.nis.detach(), ess=ess, **belief._asdict())


def standard_belief(belief: Belief) -> Belief:
    """With one layout of its belief, a filter compiles once."""
    root, noise = (torch.zeros_like(belief.cov) if v is None else v for v in belief[3:])
    whole = belief._replace(root=root, noise=noise)
    return each(lambda v: v.clone(memory_format=torch.contiguous_format), whole)
