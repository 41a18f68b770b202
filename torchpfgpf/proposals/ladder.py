"""Finding out whether one flow is enough for a sequence, and which.

Each sequence stops at the first of these that holds for it:

1. A line explains h over the predictive to within the noise. Take that line's flow.
2. The likelihood is so broad that a net of points resolves it, and one Gaussian covers what
   they find. Take the flow to that Gaussian.
3. h bends but never folds back, so it hides no second mode, and a flow that is fitted again where
   it lands comes to give even weights. Take that flow.
4. One affine flow is not enough.

No particle is drawn here, so whatever the choice is, it leaves the weights unbiased.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..flows.regression import Line, fit_line
from ..numerics.frame import Frame
from ..numerics.linalg import select
from ..numerics.records import traceable
from ..numerics.small import squared_norms
from ..problem.batches import amended, each
from ..problem.step import Step
from .gaussian import AffineMap
from .rehearsal import Rehearsal, cast_net, rehearse

# Up to this many dimensions, a hundred points can measure a posterior's moments.
_DENSE = 3
# If so many of the net's points count, a mode is at least 0.15 of the predictive's width, and
# another like it could not slip through.
_RESOLVED = 12.0
# With fewer effective points than this, a rehearsal's moments say nothing.
_FEWEST_POINTS = 4.0
# One flow will do if no more than this many of its particles count as one. Over a broad posterior
# in few dimensions the evenly spread draws make up for more.
_INFLATION, _BROAD_INFLATION = 2.0, 4.0
# In many dimensions the rehearsal misses much of what non-Gaussian noise does to the weights.
_UNSEEN_INFLATION = 1.4
# A flow that has not settled after so many rehearsals seldom does.
_ROUNDS = 4


@traceable
class Choice(NamedTuple):
    flow: AffineMap
    nis: Tensor  # [B]
    enough: Tensor  # [B]

    def or_else(self, other: "Choice") -> "Choice":
        """This choice where it is enough, and the ``other`` elsewhere."""
        return each(lambda mine, theirs: select(self.enough, mine, theirs), self, other)


def one_flow(step: Step, frame: Frame) -> Choice:
    """A single flow for each sequence, and whether it is enough."""
    control, likelihood = step.control, step.likelihood
    if step.first and likelihood.sensors.declares_slopes:
        # Only the mixture uses them, but a mistake in them should not wait for a hard step.
        likelihood.linearise(frame.mean.unsqueeze(1))
    # The pilot goes further out than any particle, and h may refuse that. If the cause is another,
    # the mixture raises it again.
    try:
        choice = _climb(step, frame)
    except (ValueError, IndexError):
        choice = None
    if choice is not None and control.assume(choice.enough):
        return choice
    # What was not enough may be NaN, and must not reach a gradient.
    zero = frame.mean.new_zeros(len(frame.mean))
    none = Choice(AffineMap.identity(frame), zero, zero > 0)
    return none if choice is None else choice.or_else(none)


def _climb(step: Step, frame: Frame) -> Choice | None:
    control, likelihood = step.control, step.likelihood
    is_dense, line, choice = frame.size() <= _DENSE, None, None
    if likelihood.sensors.is_gaussian:
        line = fit_line(likelihood, frame)
    if line is not None and line.is_whole:
        choice = Choice(line.flow, line.nis, line.explains())
        if control.all(choice.enough):
            return choice

    if is_dense:
        found = cast_net(likelihood, frame)
        flow = found.matched()
        broad = (found.ess >= _RESOLVED) & (found.inflation(flow) <= _BROAD_INFLATION)
        other = Choice(flow, _surprise(flow, found), broad)
        choice = other if choice is None else choice.or_else(other)
        if control.all(choice.enough):
            return choice

    rounds = control.rounds(_ROUNDS, usual=0 if is_dense else 1)
    if rounds and (line := line or fit_line(likelihood, frame)) is not None:
        if choice is None:
            return _settled(step, frame, line, rounds)
        return amended(step, choice, choice.enough, _settled, frame, line, rounds)
    return choice


def _settled(step: Step, frame: Frame, line: Line, rounds: int) -> Choice:
    """Rehearse the ``line``'s flow, and fit it again where it lands, until it is enough."""
    hopeful = line.never_folds()
    choice = Choice(line.flow, line.nis, torch.zeros_like(hopeful))
    return amended(step, choice, ~hopeful, _rehearsed, frame, line, choice, rounds)


def _rehearsed(step: Step, frame: Frame, line: Line, choice: Choice, rounds: int) -> Choice:
    found = rehearse(step.likelihood, frame, choice.flow)
    is_blind = frame.size() > _DENSE and not line.is_whole
    is_over = found.inflation(choice.flow) <= (_UNSEEN_INFLATION if is_blind else _INFLATION)
    choice = choice._replace(enough=is_over)
    if rounds == 1:
        return choice
    if is_blind:  # Where the line is not at fault, another will do no better.
        is_over = is_over | line.fits()
    elif not line.is_whole:
        is_over = is_over | ~(found.ess >= _FEWEST_POINTS)
    return amended(step, choice, is_over, _refitted, frame, line, choice, found, rounds - 1)


def _refitted(
    step: Step, frame: Frame, line: Line, choice: Choice, found: Rehearsal, rounds: int
) -> Choice:
    if frame.size() <= _DENSE and not line.is_whole:
        # The mean and the variance have done what they can; the likelihood knows more.
        flow = found.corrected(choice.flow)
        choice = choice._replace(flow=flow, nis=_surprise(flow, found))
    elif (again := fit_line(step.likelihood, frame, choice.flow)) is not None:
        choice = choice._replace(flow=again.flow, nis=again.nis)
    return _rehearsed(step, frame, line, choice, rounds)


def _surprise(flow: AffineMap, found: Rehearsal) -> Tensor:
    return squared_norms(flow.mean).squeeze(1) + found.misfit
