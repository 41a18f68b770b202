"""One step of any filter: from a belief and a row of data to an update. It keeps nothing."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..models.prior import DistributionPrior
from ..numerics.linalg import all_finite
from ..step.control import Control
from ..step.draws import DrawPlan, Sets
from ..step.faults import CODES, Faults
from ..step.interface import Belief, Step, Update
from ..step.likelihood import Likelihood
from ..step.parts import Dynamics, Sensors
from ..updates.heavy_prior import from_heavy_prior
from .algorithm import Algorithm
from .rows import Row

# An update, and each sequence's fault [B], which is None where it is known that there is none.
Outcome = tuple[Update, Tensor | None]


class Setup(NamedTuple):
    """What all the steps of a call share."""

    filter: Algorithm
    dynamics: Dynamics
    sensors: Sensors
    first_plan: DrawPlan | None
    later_plan: DrawPlan | None
    smoothing: bool

    def plan(self, first: bool) -> DrawPlan | None:
        return self.first_plan if first else self.later_plan

    def is_planned(self) -> bool:
        """Whether a step draws nothing but its plan, and so needs no generator."""
        if self.dynamics.may_draw:
            return False
        return self.later_plan is not None or not self.filter._draws_unplanned()


def take_step(
    setup: Setup, control: Control, generator: Generator | None, belief: Belief, row: Row
) -> Outcome:
    filter, draws = setup.filter, row.draws
    if isinstance(draws, Sets):
        plan = setup.plan(row.first)
        assert plan is not None
        draws = plan.paired(draws)
    present = None if row.complete else row.present
    likelihood = Likelihood(setup.sensors, row.z, present, row.inputs, row.blank)
    step = Step(
        setup.dynamics, likelihood, generator, draws, Faults(), control, row.first, setup.smoothing
    )
    if row.weighs_the_prior:
        prior = filter.model.prior
        assert isinstance(prior, DistributionPrior)
        update = from_heavy_prior(step, prior, belief, filter.num_particles)
        carry = filter._carry_of(Belief(update.mean, update.cov, {}), generator)
        update = update._replace(carry=carry)
    else:
        update = filter.advance(belief, step)
    return update, _fault_codes(update, step)


def _fault_codes(update: Update, step: Step) -> Tensor | None:
    mean, cov, log_likelihood = update.mean, update.cov, update.log_likelihood
    control, required = step.control, step.faults.required
    holds = all(control.assume(flags) for flags in required)
    if holds and all(control.is_finite(value) for value in (mean, cov, log_likelihood)):
        return None
    is_finite = all_finite(mean) & all_finite(cov) & log_likelihood.isfinite()
    code = step.faults.code(mean)
    is_sound = reduce(torch.logical_and, required, is_finite)
    return code.masked_fill(code == 0, CODES["overflow"]).masked_fill(is_sound, 0)
