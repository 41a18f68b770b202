"""The first step from a prior that has no moments, and so no Gaussian to start from.

The paths start from the prior itself. A very wide Gaussian only guides some toward the observation.
"""

import math

import torch

from .. import tuning
from ..flows.linearisation import statistical_linearisation
from ..models.prior import DistributionPrior
from ..numerics.linalg import all_finite, psd_factor, select
from ..numerics.moments import Rule
from ..proposals import paths
from ..step import domain
from ..step.draws import DrawPlan
from ..step.faults import Faults
from ..step.interface import Belief, Step, Update
from . import predict
from .joint import weigh_paths

# The guide is so many times as wide as the prior's bulk. It reaches a reading ten thousand away.
_WIDER = 100.0


def from_heavy_prior(step: Step, prior: DistributionPrior, bulk: Belief, particles: int) -> Update:
    """``bulk`` has the prior's quartiles."""
    size, count = bulk.mean.shape[-1], max(particles, tuning.joint.most_paths)
    plan = DrawPlan(members=1, rows=size, pairs=max(count // 2, 2 * size), extra=0, balances=True)
    draws = plan.paired(plan.sets(1, bulk.mean, step.generator))
    step, rule, factor = step._replace(draws=draws), Rule(draws.paired, None), psd_factor(bulk.cov)
    trial = step._replace(faults=Faults(), smoothing=True)
    # A model that is undefined so far out still has the prior's own paths.
    wide = predict.from_points(trial._replace(faults=Faults()), bulk.mean, _WIDER * factor, rule)
    factor = select(all_finite(wide.cov), _WIDER * factor, factor)
    prediction = predict.from_points(trial, bulk.mean, factor, rule)
    regression, predictive = prediction.regression, trial.whitened(prediction)
    assert regression is not None
    if not step.likelihood.blank:
        flow = statistical_linearisation(step.control, step.likelihood, predictive)[0]
        predictive = predictive.moved(flow.mean, flow.root)
    guide = prediction.unobserved()._replace(mean=predictive.mean, cov=predictive.spread()[0])

    drawn = paths.guided(step, regression, guide, prior)
    step.faults.suspect("transition", drawn.after)
    # Here no ordinary update has looked for a fault, or has a likelihood to fall back on.
    log_prob = domain.log_likelihood(step, drawn.after, drawn.log_ratio)
    found = weigh_paths(step, guide, regression, drawn, torch.ones_like(guide.nis), log_prob)
    total = found.log_likelihood.masked_fill(found.ess == 0, math.nan)
    return found.update._replace(log_likelihood=total, ess=found.ess).by("linearised")
