"""The one loop over time."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..backend.compiler import compiling
from ..backend.device_sync import can_read
from ..backend.generators import default_generator
from ..numerics.linalg import select
from ..numerics.support import Support
from ..numerics.trees import each
from ..step.faults import CODES
from ..step.interface import Belief
from .algorithm import Algorithm
from .arguments import Sequences
from .draw_supply import Among
from .history import History, Segment
from .missing_inputs import are_needed
from .rows import Row, rows
from .speculation import standard_belief
from .step import Outcome
from .stepping import Half, Stepping


class SaveOptions(NamedTuple):
    """What a run is to work out and keep."""

    keep_cov: bool = True
    smoothing: bool = False
    predicting: bool = False
    half: Half | None = None
    particles: bool = False  # Each step's, or its ensemble.
    # Pieces must agree within so many standard deviations; without particles, within its cube.
    tolerance: float = 0.05


class Run:
    """A filter's progress through ``data`` from a ``belief``. It stops at a failure that it sees.

    `stepwise` takes steps in turn. The parallel methods work out many at once, and `take` those.
    ``first`` says whether that is the prior, and ``fresh`` [B] for which sequences.
    """

    def __init__(
        self,
        filter: Algorithm,
        saves: SaveOptions,
        data: Sequences,
        belief: Belief,
        generator: Generator | None,
        first: bool = False,
        fresh: Tensor | None = None,
    ) -> None:
        self.filter, self.saves, self.data, self.generator = filter, saves, data, generator
        self.belief, self.first, self.fresh = belief, first, fresh
        self.segments: list[Segment] = []
        self.done, self.has_failed, self.bar = 0, False, None
        self.alone = 0  # How many of the steps were taken one after another.
        self.is_scanned = False  # Whether an associative scan took any of the others.
        self.among: Among | None = None
        self.support: Support | None = None  # If the beliefs are in its unconstrained coordinates;
        self.starts_constrained = False  # and whether the one before the first step is not yet.
        self.can_shrink = False  # Whether a part of the batch could take the last steps again.
        self.has_looked = False  # Whether the data have been read on the host.
        self.is_blank = True  # Whether it is known that nothing has been observed.

    @property
    def left(self) -> int:
        return 0 if self.has_failed else self.data.z.shape[1] - self.done

    def ahead(self, count: int) -> Sequences:
        """The data of the next ``count`` steps."""
        return self.data.between(self.done, self.done + count)

    def take(self, segment: Segment) -> None:
        """Accept what has been found of the next steps."""
        self.segments.append(segment)
        self.belief, self.first, self.fresh = segment.belief, False, None
        self.done += segment.columns.mean.shape[1]
        self.show(0)

    def show(self, count: int) -> None:
        """Tell the progress bar of so many steps more than have been accepted."""
        bar: Any = self.bar
        if bar is not None:
            bar.update(self.done + count - bar.n)

    def stepping(self, data: Sequences, is_burn_in: bool = False) -> Stepping:
        return Stepping(
            *(self.filter, self.belief.mean.unsqueeze(1), data.z, self.generator),
            *(self.saves.smoothing, self.saves.half, is_burn_in, self.among),
            *(self.support, self.starts_constrained),
        )

    def stepwise(
        self, count: int, is_burn_in: bool = False, stepping: Stepping | None = None
    ) -> None:
        """Take up to ``count`` steps in turn. A burn-in takes no fallback proposals."""
        if not (count and self.left):
            return
        filter, saves, data, belief = self.filter, self.saves, self.ahead(count), self.belief
        stepping = stepping or self.stepping(data, is_burn_in)
        self.can_shrink = stepping.setup.is_planned() and stepping.is_whole and not filter.fused
        keep_cov = saves.keep_cov or self.support is not None
        new_history = partial(
            History, data.z, filter.num_particles, filter._method, keep_cov, saves.particles
        )
        history, predictions = new_history(), new_history() if saves.predicting else None
        belief = standard_belief(belief) if stepping.compiles else belief
        self.has_looked = stepping.reads or (self.data.z.shape[1] > 1 and can_read(data.z))
        with compiling() if stepping.compiles else nullcontext():
            for taken, row in enumerate(rows(data, self.has_looked, stepping.setup.sensors)):
                self.show(taken)
                row = row.unobserved() if saves.half == "predict" else row
                if self.first and not taken:
                    belief, row = self._at_the_start(belief, row)
                row = stepping.with_draws(row)
                if predictions is not None:
                    predictions.append(*self._prediction(stepping, belief, row))
                update, faults = _held(stepping.step(belief, row), belief, row.active)
                if row.gaps is not None:
                    faults = self._with_missing_inputs(faults, belief, row)
                history.append(update, faults)
                belief, self.is_blank = update.belief(), self.is_blank and row.blank
                if faults is not None and stepping.reads and faults.any():
                    self.has_failed = True
                    break
        self.alone += data.z.shape[1]
        predicted = None if predictions is None else predictions.columns()
        self.take(Segment(history.columns(), history.regressions(), predicted, belief))

    def _at_the_start(self, belief: Belief, row: Row) -> tuple[Belief, Row]:
        """Only a call has the generator, so the prior's particles are drawn here."""
        if self.fresh is not None:
            is_matched = self.support is not None and not self.starts_constrained
            draw = self.filter._carry_of if is_matched else self.filter.first_carry
            new = draw(belief, self.generator)
            belief = belief._replace(carry=each(partial(select, self.fresh), new, belief.carry))
        return belief, row._replace(first=True, fresh=self.fresh)

    def _prediction(self, stepping: Stepping, belief: Belief, row: Row) -> Outcome:
        """By the very draws that the step will then take."""
        generator = self.generator or default_generator(row.z.device)
        saved, outcome = generator.get_state(), stepping.step(belief, row.unobserved())
        generator.set_state(saved)
        return _held(outcome, belief, row.active)

    def _with_missing_inputs(self, faults: Tensor | None, belief: Belief, row: Row) -> Tensor:
        assert row.gaps is not None
        if self.support is not None:
            belief = belief._replace(mean=self.support.constrained(belief.mean), cov=0 * belief.cov)
        needed = are_needed(self.filter.model, belief, row.z, row.present, row.gaps)
        faults = torch.where(needed, CODES["inputs"], 0 if faults is None else faults)
        return faults if row.active is None else faults * row.active


def _held(outcome: Outcome, belief: Belief, active: Tensor | None) -> Outcome:
    """A sequence that is not ``active`` [B] has ended, and keeps its ``belief``."""
    if active is None:
        return outcome
    update, faults = outcome
    new = each(partial(select, active), update.belief(), belief)
    update = update._replace(**new._asdict())
    return update, None if faults is None else faults * active
