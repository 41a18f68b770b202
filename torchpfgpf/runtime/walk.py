"""The loop over time, which gets through a call's data stretch by stretch."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..numerics.host import can_read
from ..numerics.linalg import select
from ..numerics.trees import each
from ..problem.faults import CODES
from ..problem.step import Belief, Update
from .algorithm import Algorithm
from .arguments import Sequences
from .fusion import compiling
from .history import History, Stretch
from .rows import rows
from .slots import are_needed
from .stepping import Among, Half, Outcome, Stepper, standard_belief


class Wanted(NamedTuple):
    keep_cov: bool = True
    smoothing: bool = False
    predicting: bool = False
    half: Half | None = None
    # Pieces must agree within so many standard deviations; without particles, within its cube.
    tolerance: float = 0.05


class Walk:
    """Takes ``data`` from a ``belief``, and stops at a failure if it can see one.

    ``first`` says whether that is the prior, and ``fresh`` [B] for which sequences.
    """

    def __init__(
        self,
        owner: Algorithm,
        wanted: Wanted,
        data: Sequences,
        belief: Belief,
        generator: Generator | None,
        first: bool = False,
        fresh: Tensor | None = None,
    ) -> None:
        self.owner, self.wanted, self.data, self.generator = owner, wanted, data, generator
        self.belief, self.first, self.fresh = belief, first, fresh
        self.stretches: list[Stretch] = []
        self.done, self.has_failed, self.bar = 0, False, None
        self.num_steps: Tensor | None = None  # [B]; so far, if there is just one more to take.
        self.alone = 0  # How many of the steps were taken one after another.
        self.among: Among | None = None
        self.can_shrink = False  # Whether a part of the batch could take the last steps again.
        self.has_looked = False  # Whether the data have been read on the host.
        self.is_blank = True  # Whether it is known that nothing has been observed.

    @property
    def left(self) -> int:
        return 0 if self.has_failed else self.data.z.shape[1] - self.done

    def ahead(self, count: int) -> Sequences:
        """The data of the next ``count`` steps."""
        return self.data.between(self.done, self.done + count)

    def take(self, stretch: Stretch) -> None:
        """Accept what has been found of the next steps."""
        self.stretches.append(stretch)
        self.belief, self.first, self.fresh = stretch.belief, False, None
        self.done += stretch.columns.mean.shape[1]
        self.show(0)

    def show(self, count: int) -> None:
        """Tell the progress bar of so many steps more than have been accepted."""
        bar: Any = self.bar
        if bar is not None:
            bar.update(self.done + count - bar.n)

    def stepwise(self, count: int, is_rough: bool = False) -> None:
        """Take up to ``count`` steps in turn; if ``is_rough``, by the usual way alone."""
        if not (count and self.left):
            return
        owner, data, belief = self.owner, self.ahead(count), self.belief
        (keep_cov, smoothing, predicting, half, _), first, fresh = (
            self.wanted,
            self.first,
            self.fresh,
        )
        stepper = Stepper(owner, belief.mean.unsqueeze(1), data.z, self.generator, smoothing, half)
        stepper.is_rough, stepper.among = is_rough, self.among
        self.can_shrink = stepper.is_planned and stepper.chunk == stepper.batch and not owner.fused
        history = History(data.z, owner.num_particles, owner._method, keep_cov)
        ahead = (
            History(data.z, owner.num_particles, owner._method, keep_cov) if predicting else None
        )
        if stepper.compiles:
            belief = standard_belief(belief)
        with compiling() if stepper.compiles else nullcontext():
            if (lone := self._ventured(stepper, belief)) is not None:
                history.append(lone, None)
                belief, self.is_blank = lone.belief(), False
            else:
                self.has_looked = stepper.reads or (self.data.z.shape[1] > 1 and can_read(data.z))
            for taken, row in enumerate(() if lone else rows(data, self.has_looked)):
                self.show(taken)
                row = row.unobserved() if half == "predict" else row
                if fresh is not None:
                    new = owner._first_carry(belief, self.generator)
                    belief = belief._replace(carry=each(partial(select, fresh), new, belief.carry))
                if ahead is not None:
                    found = stepper.peek(belief, row, first, fresh)
                    ahead.append(*_held(found, belief, row.active))
                update, faults = _held(stepper(belief, row, first, fresh), belief, row.active)
                if row.gaps is not None:
                    needed = are_needed(owner.model, belief, row.z, row.present, row.gaps)
                    faults = torch.where(needed, CODES["inputs"], 0 if faults is None else faults)
                    faults = faults if row.active is None else faults * row.active
                belief = update.belief()
                first, fresh, self.is_blank = False, None, self.is_blank and row.blank
                history.append(update, faults)
                if faults is not None and stepper.reads and faults.any():
                    self.has_failed = True
                    break
        self.alone += data.z.shape[1]
        predicted = None if ahead is None else ahead.columns()
        self.take(Stretch(history.columns(), history.regressions(), predicted, belief))

    def _ventured(self, stepper: Stepper, belief: Belief) -> Update | None:
        """An online step on an accelerator, without the reads that surround a run; unless there is
        something for those to find."""
        if not stepper.waits or self.num_steps is None or self.first or self.wanted.predicting:
            return None
        row, count = next(rows(self.data, False)), self.num_steps.max()
        is_plain = (count & (count + 1) > 0).expand(len(row.z))  # Else an audit is due.
        if row.inputs is not None:
            is_plain = is_plain & ~row.inputs.isnan().any(-1)
        return stepper.venture(belief, row, is_plain)


def _held(outcome: Outcome, belief: Belief, active: Tensor | None) -> Outcome:
    """A sequence that is not ``active`` [B] has ended, and keeps its ``belief``."""
    if active is None:
        return outcome
    update, faults = outcome
    new = each(partial(select, active), update.belief(), belief)
    update = update._replace(**new._asdict())
    return update, None if faults is None else faults * active
