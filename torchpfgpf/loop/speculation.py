"""A step that assumes it is ordinary, for ``fused=True`` and for accelerators.

An ordinary step keeps its first proposal, and has no long loop through pseudo-time. It needs no
branch on the data, so it can be one compiled graph, and it waits for a device only once: to learn
whether the assumption held. If not, the step is taken again eagerly, for as few sequences as need
it. None of this changes a result.
"""

import torch
from torch import Generator, Tensor

from ..backend.generators import as_global, default_generator
from ..numerics.trees import each, spliced
from ..step.interface import Belief, Regression, Update
from .controls import Eager, Speculative
from .rows import Row
from .step import Outcome, Setup, take_step


class SpeculativeStep:
    """``splits`` says whether the model can be called on a part of the batch."""

    def __init__(self, setup: Setup, generator: Generator | None, splits: bool) -> None:
        self.setup, self.generator, self.splits = setup, generator, splits
        self.fusion, self.compiles = setup.filter._fusion, setup.filter.fused

    def __call__(self, belief: Belief, row: Row) -> Outcome:
        fusion = self.fusion
        if not row.first and fusion.speculates():
            update, holds = self.attempt(belief, row, None)
            if holds is None:
                return update, None
            if (repaired := self._repaired(update, holds, belief, row)) is not None:
                return repaired, None
        compiled = fusion.for_loops() if self.compiles and not row.first else None
        if compiled is not None:
            row = row._replace(complete=False)  # With a mask always, the loop compiles once.
        control = Eager(self.splits, compiled)
        update, faults = take_step(self.setup, control, self.generator, belief, row)
        if not row.blank:
            hard = max(control.hard, control.looped if self.compiles else 0)
            fusion.note(hard / len(row.z), self.setup.filter._adapts())
        return _standard(update), faults

    def attempt(
        self, belief: Belief, row: Row, is_plain: Tensor | None
    ) -> tuple[Update, Tensor | None]:
        """The ordinary step, which must also be ``is_plain`` [B]. Unless it holds for all the
        sequences, also those [B] for which it does; the generator is then as it was."""
        generator = None
        if not self.setup.is_planned():
            generator = self.generator or default_generator(row.z.device)
        before = None if generator is None else generator.get_state()
        with as_global(generator):
            if self.compiles:
                row = Row(row.z, row.present, row.inputs, draws=row.draws)  # One graph serves all.
                found = self.fusion.call(_ordinary_step, self.setup, belief, row, is_plain)
            else:
                found = _ordinary_step(self.setup, belief, row, is_plain)
        update, holds, for_each = found
        if holds:
            self.fusion.was_hard = False
            return update, None
        if generator is not None and before is not None:
            generator.set_state(before)
        return update, for_each

    def _repaired(self, update: Update, holds: Tensor, belief: Belief, row: Row) -> Update | None:
        """The ``update``, with the few sequences for which it fails taken again."""
        has_own_draws = row.draws is None or len(row.draws.raw) == len(holds)
        if not (self.splits and has_own_draws and self.setup.is_planned()):
            return None
        if 2 * len(rows := (~holds).nonzero()[:, 0]) > len(holds):
            return None
        parts = each(lambda v: v.index_select(0, rows), (belief, row))
        again, faults = take_step(self.setup, Eager(splits=True), self.generator, *parts)
        # A fault comes again in the step of the whole batch, which can name its sequence.
        return spliced(update, rows, _standard(again)) if faults is None else None


def _ordinary_step(
    setup: Setup, belief: Belief, row: Row, is_plain: Tensor | None
) -> tuple[Update, Tensor, Tensor]:
    """With whether it holds for all the sequences, and for each [B]. It does where nothing was
    hard, as long as nothing went wrong anywhere."""
    control = Speculative()
    update = _standard(take_step(setup, control, None, belief, row)[0])
    holds = (update.mean.sum() + update.cov.sum() + update.log_likelihood.sum()).isfinite()
    for flags in control.assumed + ([] if is_plain is None else [is_plain]):
        holds = holds & (flags if len(flags) == len(row.z) else flags.all())
    # Torch 2.11 cannot hand a tuple that `_replace` made out of a graph.
    regression = None if update.regression is None else Regression(*update.regression)
    update = Update(*update._replace(regression=regression))
    return update, holds.all(), holds.expand(len(row.z))


def _standard(update: Update) -> Update:
    ess = None if update.ess is None else update.ess.detach()
    belief = standard_belief(update.belief())
    return update._replace(nis=update.nis.detach(), ess=ess, **belief._asdict())


def standard_belief(belief: Belief) -> Belief:
    """With one layout of its belief, a filter compiles once."""
    root, noise = (torch.zeros_like(belief.cov) if v is None else v for v in belief[3:])
    whole = belief._replace(root=root, noise=noise)
    return each(lambda v: v.clone(memory_format=torch.contiguous_format), whole)
