"""The update of a step in which f bends.

The ordinary update makes the predictive Gaussian before it sees the observation, and so takes all
that a line leaves of f for noise. This one starts from its result, and weighs whole paths from the
last belief through f. Only then is a Gaussian fitted.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from ..flows.flow import Flow
from ..numerics.linalg import all_finite, diagonal, matvec, outer, psd_factor, select
from ..numerics.moments import Rule
from ..problem.batches import amended, each, either, unchanged
from ..problem.faults import Faults
from ..problem.step import Prediction, Regression, Step, Update
from ..proposals.paths import looked_back, many_path_flows, one_path_flow
from . import predict
from .gradient import Gradient
from .nonlinearity import FEW_STATES
from .paths import Weighed, weigh_paths

# One flow will do if this share of its particles count. The moments then have an error of 12% of a
# standard deviation at worst, and Lorenz-63 needs the mixture once in a thousand steps.
_ENOUGH = 1 / 8
# A line has settled once the mean moves by a tenth of a standard deviation. Each round costs a
# call of f, so there are at most so many.
_SETTLED, _ROUNDS = 0.1**2, 6


class Settings(NamedTuple):
    """What the update takes from its filter."""

    observe: Callable[[Step, Prediction], Update]  # The ordinary update.
    flow: Flow
    anchors: int
    particles: int
    gradient: Gradient


def see_through(settings: Settings, step: Step, update: Update, line: Regression) -> Weighed:
    """Improve on the ``update`` of the predictive that the ``line`` through f gives."""
    step.control.note_hard(torch.ones_like(update.nis, dtype=torch.bool))
    is_small = line.mean.shape[-1] <= FEW_STATES
    if not is_small:
        update, line = _relinearised(settings, step, update, line)
    found = weigh_paths(step, update, line, one_path_flow(step, update, line), settings.particles)
    assert found.update.ess is not None and update.ess is not None
    if is_small:
        enough = found.update.ess >= _ENOUGH * settings.particles
        return either(step, enough, unchanged, partial(_by_mixture, settings), found, update, line)
    # As far as the weights went unused, so does their effective size.
    ess = found.update.ess.lerp(update.ess, found.own)
    return found._replace(update=found.update._replace(ess=ess))


def _by_mixture(
    settings: Settings, step: Step, found: Weighed, update: Update, line: Regression
) -> Weighed:
    _, flow, anchors, particles, gradient = settings
    # Only these flows need a derivative of f, which it may not have.
    try:
        paths = many_path_flows(step, line, flow, anchors, particles, gradient == "pathwise")
        other = weigh_paths(step, update, line, paths, particles)
        missing = found.states.shape[1] - particles
        return other._replace(
            states=torch.cat([other.states, found.states[:, :missing]], 1),
            log_weights=pad(other.log_weights, (0, missing), value=-math.inf),
        )
    except (RuntimeError, ValueError, IndexError, TypeError):
        pass
    return found


def _relinearised(
    settings: Settings, step: Step, update: Update, line: Regression, rounds: int = _ROUNDS
) -> tuple[Update, Regression]:
    """Fit the line again where the update puts the last state, until that stays where it is."""
    assert step.draws is not None
    shift, cov, _ = looked_back(line, update.mean, update.cov)
    root, trial = psd_factor(cov), step._replace(faults=Faults(), members=None)
    centre, rule = line.origin + matvec(line.factor, shift), Rule(step.draws.paired, None)
    bend = predict.from_points(trial, centre, line.factor @ root, rule).bend
    assert bend is not None
    slope = torch.linalg.solve_triangular(root, bend.line.slope, upper=False, left=False)
    mean, noise = bend.line.mean - matvec(slope, shift), bend.line.noise
    new = settings.observe(trial, Prediction(mean, outer(slope) + noise, None))
    moved = ((new.mean - update.mean).square() / diagonal(new.cov)).nan_to_num(0.0).mean(-1)
    has_failed, old = ~all_finite(new.cov), (update._replace(regression=None), line)
    again = new, line._replace(mean=mean, slope=slope, noise=noise)
    found = each(partial(select, has_failed), old, again)
    if rounds == 1:
        return found
    settled = has_failed | (moved < _SETTLED)
    return amended(step, found, settled, partial(_relinearised, settings), *found, rounds - 1)
