"""Wrapping the one step as a call needs: speculative or compiled, in chunks, from a heavy prior."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read, reads_are_free
from ..numerics.linalg import select
from ..numerics.support import Support
from ..numerics.trees import each, joined
from ..step.interface import Belief
from ..step.parts import Dynamics, Sensors
from .algorithm import Algorithm
from .controls import BranchFree, BurnIn, Eager
from .draw_supply import Among, DrawSupply
from .memory_estimate import sequences_at_once
from .rows import Row
from .speculation import SpeculativeStep
from .step import Outcome, Setup, take_step

Half = Literal["predict", "update"]  # Of a step.
StepFunction = Callable[[Belief, Row], Outcome]


class Stepping:
    """How one call takes its steps, for states ``like`` [B, 1, D] and the data ``z`` [B, T, M].

    Attributes:
        step: takes one, from a row that has its `with_draws`.
        reads: whether a step may branch on its data.
    """

    def __init__(
        self,
        filter: Algorithm,
        like: Tensor,
        z: Tensor,
        generator: Generator | None,
        smoothing: bool,
        half: Half | None,
        is_burn_in: bool,
        among: Among | None,
        support: Support | None,
        starts_constrained: bool,
    ) -> None:
        model, batch = filter.model, len(like)
        dynamics = Dynamics(model, like, half == "update", filter._is_dense, support)
        dynamics.starts_constrained = starts_constrained
        sensors = Sensors(model.observation, like, z, filter._is_dense, support)
        first, later = (filter._draw_plan(dynamics, sensors, flag) for flag in (True, False))
        self.setup = setup = Setup(filter, dynamics, sensors, first, later, smoothing)

        splits = model._batch != batch  # Whether sequences can be run apart.
        for function in () if splits else model._functions():
            function.batch = batch
        chunk = sequences_at_once(filter, z) if splits else batch
        self.is_whole = chunk == batch

        is_free = reads_are_free(like)
        self.reads = is_free or (can_read(like) and (filter.fused or filter._stops_early()))
        speculates = self.reads and (filter.fused or not is_free)
        speculates = speculates and half != "predict" and filter._is_dense
        self.compiles = speculates and filter.fused
        steps = z.shape[1] if self.is_whole else 1
        self.supply = DrawSupply(setup, generator, steps, among, self.compiles)

        self.speculation: SpeculativeStep | None = None
        self.step: StepFunction
        if speculates and not is_burn_in:
            self.step = self.speculation = SpeculativeStep(setup, generator, splits)
        else:
            control = (
                BurnIn(splits) if is_burn_in else Eager(splits) if self.reads else BranchFree()
            )
            self.step = partial(take_step, setup, control, generator)
        if not self.is_whole:
            self.step = partial(_in_chunks, self.step, self.supply, chunk)
        weighs = filter._weighs_the_prior and not filter._carries_the_prior
        if model.prior._is_heavy and weighs and (support is None or starts_constrained):
            self.step = partial(_from_heavy_prior, self.step)

    def with_draws(self, row: Row) -> Row:
        """Chunks draw their own, so that the whole batch's are never held together."""
        return row._replace(draws=self.supply.take(row.z, row.first)) if self.is_whole else row


def _in_chunks(
    step: StepFunction, supply: DrawSupply, size: int, belief: Belief, row: Row
) -> Outcome:
    batch, outcomes = len(row.z), []
    for start in range(0, batch, size):
        cut = partial(torch.narrow, dim=0, start=start, length=min(size, batch - start))
        own, part = each(cut, (belief, row))
        outcomes.append(step(own, part._replace(draws=supply.take(part.z, row.first))))
    update = joined([update for update, _ in outcomes])
    if all(codes is None for _, codes in outcomes):
        return update, None
    parts = [torch.zeros_like(v.nis, dtype=torch.long) if c is None else c for v, c in outcomes]
    return update, torch.cat(parts)


def _from_heavy_prior(step: StepFunction, belief: Belief, row: Row) -> Outcome:
    """A prior without moments has no Gaussian to start from, so its own draws are weighed."""
    if row.fresh is None:
        return step(belief, row)
    found = step(belief, row._replace(weighs_the_prior=True))
    if not can_read(row.fresh) or row.fresh.all():
        return found
    return each(partial(select, row.fresh), found, step(belief, row))
