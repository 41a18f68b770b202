"""What surrounds a filter's own arithmetic in a step: draws, chunks, compiling and checks."""

import operator
from functools import partial, reduce
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from ..inference.heavy import from_heavy_prior
from ..models.prior import DistributionPrior
from ..numerics.ambient import default_generator
from ..numerics.host import can_read, reads_are_free
from ..numerics.linalg import all_finite, select
from ..numerics.small import FEW_NUMBERS
from ..numerics.trees import each, joined, spliced
from ..problem.control import Control
from ..problem.draws import DrawPlan, Draws, Sets
from ..problem.faults import CODES, Faults
from ..problem.likelihood import Likelihood
from ..problem.parts import Dynamics, Sensors
from ..problem.step import Belief, Step, Update
from .algorithm import Algorithm
from .controls import BranchFree, Eager, Rough, Speculative
from .footprint import sequences_at_once
from .rows import Row

# An update, and each sequence's fault [B], which is None where it is known that there is none.
Outcome = tuple[Update, Tensor | None]
Half = Literal["predict", "update"]  # Of a step.
# The size of a larger batch, and the rows of it whose draws the sequences are to get.
Among = tuple[int, Tensor]


class Stepper:
    """Takes the steps of one call, for states ``like`` [B, 1, D] and the data ``z`` [B, T, M]."""

    def __init__(
        self,
        owner: Algorithm,
        like: Tensor,
        z: Tensor,
        generator: Generator | None,
        smoothing: bool,
        half: Half | None = None,
    ) -> None:
        self.owner, self.generator, self.smoothing = owner, generator, smoothing
        model, self.steps_left = owner.model, z.shape[1]
        self.stock: list[Draws | Sets] = []
        self.from_prior = False  # Whether the step weighs draws of a prior that has no moments.
        self.is_rough = False  # Whether the steps only warm a guess up.
        self.among: Among | None = None
        self.dynamics = Dynamics(model, like, half == "update", owner._is_dense)
        self.sensors = Sensors(model.observation, like, z, owner._is_dense)
        self.plans = [
            owner._draw_plan(self.dynamics, self.sensors, first) for first in (False, True)
        ]
        self.reads = reads_are_free(like) or (
            can_read(like) and (owner.fused or owner._stops_early())
        )
        self.waits = self.reads and not reads_are_free(like)  # Whether a read stalls a device.
        speculates = (self.waits or (owner.fused and self.reads)) and half != "predict"
        speculates &= owner._is_dense
        self.fusion = owner._fusion if speculates else None
        self.compiles = speculates and owner.fused
        self.batch, self.chunk = len(like), sequences_at_once(owner, z)
        self.splits = model._batch != len(like)  # Whether sequences can be run apart.
        for function in () if self.splits else model._functions():
            function.batch = len(like)
        self.chunk = self.chunk if self.splits else self.batch
        # Whether all that a step draws is its plan, so that it needs no generator of its own.
        self.is_planned = not self.dynamics.may_draw and (
            self.plans[0] is not None or not owner._draws_unplanned()
        )

    def __call__(self, belief: Belief, row: Row, first: bool, fresh: Tensor | None) -> Outcome:
        """``fresh`` [B] says which sequences are at their prior, if any may be."""
        owner = self.owner
        is_heavy = owner.model.prior._is_heavy and owner._weighs_the_prior
        if fresh is None or not is_heavy or owner._carries_the_prior:
            return self._in_chunks(belief, row, first)
        found = self._in_chunks(belief, row, first, from_prior=True)
        if not can_read(fresh) or fresh.all():
            return found
        return each(partial(select, fresh), found, self._in_chunks(belief, row, first))

    def peek(self, belief: Belief, row: Row, first: bool, fresh: Tensor | None) -> Outcome:
        """The step's prediction, by the very draws that the step will then take."""
        generator = self.generator or default_generator(row.z.device)
        saved = generator.get_state(), list(self.stock), self.steps_left
        outcome = self(belief, row.unobserved(), first, fresh)
        generator.set_state(saved[0])
        self.stock, self.steps_left = saved[1:]
        return outcome

    def _in_chunks(
        self, belief: Belief, row: Row, first: bool, from_prior: bool = False
    ) -> Outcome:
        self.from_prior = from_prior
        batch = row.z.shape[0]
        if self.chunk == batch:
            return self._step(belief, row, first)
        updates, codes = [], []
        for start in range(0, batch, self.chunk):
            cut = partial(torch.narrow, dim=0, start=start, length=min(self.chunk, batch - start))
            update, code = self._step(*each(cut, (belief, row)), first)
            updates.append(update)
            codes.append(code)
        update = joined(updates)
        if all(code is None for code in codes):
            return update, None
        none = [torch.zeros_like(part.nis, dtype=torch.long) for part in updates]
        return update, torch.cat([z if c is None else c for c, z in zip(codes, none, strict=True)])

    def _step(self, belief: Belief, row: Row, first: bool) -> Outcome:
        draws, fusion = self._draws(row.z, first), self.fusion
        if self.is_rough:
            return self._eagerly(belief, row, draws, first, Rough(self.splits))
        if fusion is None:
            return self._eagerly(
                belief, row, draws, first, Eager(self.splits) if self.reads else BranchFree()
            )
        if not first and fusion.hopes():
            update, holds = self._attempt(belief, row, draws, None)
            if holds is None:
                return update, None
            if self.is_planned and (mended := self._mended(update, holds, belief, row, draws)):
                return mended, None
        control = Eager(self.splits, fusion.for_loops() if self.compiles and not first else None)
        if control.compiled is not None:
            row = row._replace(complete=False)  # With a mask always, the loop compiles once.
        update, faults = self._eagerly(belief, row, draws, first, control)
        if not row.blank:
            hard = max(control.hard, control.looped if self.compiles else 0)
            fusion.note(hard / len(row.z), self.owner._adapts())
        return _standard(update), faults

    def _attempt(
        self, belief: Belief, row: Row, draws: Draws | Sets | None, is_plain: Tensor | None
    ) -> tuple[Update, Tensor | None]:
        assert self.fusion is not None
        generator = None if self.is_planned else self.generator or default_generator(row.z.device)
        # With a mask always, the graph compiles once.
        present = None if row.complete and not self.compiles else row.present
        fixed = self.owner, self.dynamics, self.sensors, self.smoothing, self.plans[0]
        given = draws, row.z, present, row.inputs, row.blank and not self.compiles, is_plain
        call: Any = self.fusion.call if self.compiles else operator.call
        return self.fusion.attempt(
            generator, partial(call, _ordinary_step, *fixed, *given, *belief)
        )

    def venture(self, belief: Belief, row: Row, is_plain: Tensor) -> Update | None:
        """The step of an unread ``row``, if it is ordinary and ``is_plain`` [B]."""
        if self.fusion is None or not self.fusion.hopes() or self.chunk < self.batch:
            return None
        update, holds = self._attempt(belief, row, draws := self._draws(row.z, False), is_plain)
        if holds is None:
            return update
        self.stock, self.fusion.is_ordinary = [] if draws is None else [draws], False
        return None

    def _mended(
        self, update: Update, holds: Tensor, belief: Belief, row: Row, draws: Draws | Sets | None
    ) -> Update | None:
        """The compiled ``update``, with the few sequences for which it fails taken again."""
        rows = (~holds).nonzero()[:, 0]
        if (
            not self.splits
            or 2 * len(rows) > len(holds)
            or (draws is not None and len(draws.raw) != len(holds))
        ):
            return None
        parts = each(lambda v: v.index_select(0, rows), (belief, row, draws))
        again, faults = self._eagerly(*parts, False, Eager(splits=True))
        # A fault comes again in the step of the whole batch, which can name its sequence.
        return spliced(update, rows, _standard(again)) if faults is None else None

    def _eagerly(
        self, belief: Belief, row: Row, draws: Draws | Sets | None, first: bool, control: Control
    ) -> Outcome:
        present = None if row.complete else row.present
        likelihood = Likelihood(self.sensors, row.z, present, row.inputs, row.blank)
        step = Step(
            self.dynamics,
            likelihood,
            self.generator,
            _paired(self.plans[int(first)], draws),
            Faults(),
            control,
            first,
            self.smoothing,
        )
        owner, prior = self.owner, self.owner.model.prior
        if self.from_prior:
            assert isinstance(prior, DistributionPrior)
            update = from_heavy_prior(step, prior, belief, owner.num_particles)
            carry = owner._carry_of(Belief(update.mean, update.cov, {}), self.generator)
            update = update._replace(carry=carry)
        else:
            update = owner._advance(belief, step)
        return update, self._faults(update, step)

    def _draws(self, like: Tensor, first: bool) -> Draws | Sets | None:
        plan = self.plans[int(first)]
        if plan is None:
            return None
        if not self.stock:
            # Nothing else may draw in between, or the order would differ from that of `step`.
            ahead = self.is_planned and not first and self.chunk == self.batch
            count, rows = self.among or (len(like), None)
            room = FEW_NUMBERS // (2 * count * plan.numbers)  # They come in pairs.
            steps = max(min(self.steps_left, room), 1) if ahead else 1
            sets = plan.sets(steps, like if rows is None else like.new_empty(count), self.generator)
            if rows is not None:
                sets = each(lambda v: v.unflatten(0, (steps, count))[:, rows].flatten(0, 1), sets)
            # What no two steps can share is paired in the graph, if there is one, for far less.
            block = sets if self.compiles and room < 2 else plan.paired(sets)
            parts = [part.split(len(like) * plan.members) for part in block]
            self.stock = [type(block)(*one) for one in zip(*parts, strict=True)][::-1]
        self.steps_left -= 1
        return self.stock.pop()

    def _faults(self, update: Update, step: Step) -> Tensor | None:
        mean, cov, log_likelihood, *_ = update
        holds = self.reads and all(map(step.control.all, step.faults.required))
        if holds and all(map(step.control.is_finite, (mean, cov, log_likelihood))):
            return None
        is_finite = all_finite(mean) & all_finite(cov) & log_likelihood.isfinite()
        code = step.faults.code(mean)
        is_sound = reduce(torch.logical_and, step.faults.required, is_finite)
        return code.masked_fill(code == 0, CODES["overflow"]).masked_fill(is_sound, 0)


def _ordinary_step(
    owner: Algorithm,
    dynamics: Dynamics,
    sensors: Sensors,
    smoothing: bool,
    plan: DrawPlan | None,
    draws: Draws | Sets | None,
    z: Tensor,
    present: Tensor | None,
    inputs: Tensor | None,
    blank: bool,
    is_plain: Tensor | None,
    *belief: Any,
) -> tuple[Update, Tensor, Tensor]:
    """A step that reads nothing, and whether it holds for all the sequences and for each [B].

    It does where nothing was hard, as long as nothing went wrong anywhere.
    """
    control, faults = Speculative(), Faults()
    likelihood = Likelihood(sensors, z, present, inputs, blank)
    step = Step(dynamics, likelihood, None, _paired(plan, draws), faults, control, False, smoothing)
    update = _standard(owner._advance(Belief(*belief), step))
    holds = (update.mean.sum() + update.cov.sum() + update.log_likelihood.sum()).isfinite()
    for flags in control.assumed + faults.required + ([] if is_plain is None else [is_plain]):
        holds = holds & (flags if len(flags) == len(z) else flags.all())
    return update, holds.all(), holds.expand(len(z))


def _paired(plan: DrawPlan | None, draws: Draws | Sets | None) -> Draws | None:
    if not isinstance(draws, Sets):
        return draws
    assert plan is not None
    return plan.paired(draws)


def _standard(update: Update) -> Update:
    """With one layout of its belief, a filter compiles once."""
    ess = None if update.ess is None else update.ess.detach()
    belief = standard_belief(update.belief())
    return update._replace(nis=update.nis.detach(), ess=ess, **belief._asdict())


def standard_belief(belief: Belief) -> Belief:
    root, noise = (torch.zeros_like(belief.cov) if v is None else v for v in belief[3:])
    return each(standard_copy, belief._replace(root=root, noise=noise))


def standard_copy(value: Tensor) -> Tensor:
    return value.clone(memory_format=torch.contiguous_format)
