"""The first step from a prior that has no moments, and so no Gaussian to start from.

The paths start from the prior itself. A very wide Gaussian only guides some toward the observation.
"""

from ..flows.regression import fit_line
from ..models.prior import DistributionPrior
from ..numerics.linalg import all_finite, psd_factor, select
from ..numerics.moments import Rule
from ..problem import domain
from ..problem.draws import DrawPlan
from ..problem.faults import Faults
from ..problem.step import Belief, Step, Update
from ..proposals.paths import Paths, one_path_flow
from . import ensemble, predict
from .paths import weigh_paths

# It is one step, and its prior's draws are independent, so it takes many.
_FEWEST_PATHS = 4096
# The guide is so many times as wide as the prior's bulk. It reaches a reading ten thousand away.
_WIDER = 100.0


def from_heavy_prior(step: Step, prior: DistributionPrior, bulk: Belief, particles: int) -> Update:
    """``bulk`` has the prior's quartiles."""
    size, count = bulk.mean.shape[-1], max(particles, _FEWEST_PATHS)
    plan = DrawPlan(members=1, rows=size, pairs=max(count // 2, 2 * size), extra=0, balances=True)
    draws = plan.paired(plan.sets(1, bulk.mean, step.generator))
    step, rule, factor = step._replace(draws=draws), Rule(draws.paired, None), psd_factor(bulk.cov)
    trial = step._replace(faults=Faults(), smoothing=True)
    # A model that is undefined so far out still has the prior's own paths.
    wide = predict.from_points(trial._replace(faults=Faults()), bulk.mean, _WIDER * factor, rule)
    factor = select(all_finite(wide.cov), _WIDER * factor, factor)
    prediction = predict.from_points(trial, bulk.mean, factor, rule)
    line, guess = prediction.regression, prediction.unobserved()
    assert line is not None
    frame = trial.frame(prediction.mean, prediction.cov)
    if not step.likelihood.blank and (found := fit_line(step.likelihood, frame)) is not None:
        moved = frame.moved(found.flow.mean, found.flow.root)
        good = all_finite(moved.basis) & all_finite(moved.mean)
        guess = guess._replace(
            mean=select(good, moved.mean, guess.mean), cov=select(good, moved.cov(), guess.cov)
        )

    if prediction.bend is not None:
        paths = one_path_flow(step, guess, line, prior)
    else:  # A simulator's noise cannot be guided.
        before = prior(bulk.mean.new_empty(len(bulk.mean), count, 1)).sample(step.generator)
        _, after, alive = ensemble.propagate(step, before)
        paths = Paths(before, after, alive, after.new_zeros(after.shape[:2]))
    step.faults.suspect("transition", paths.after)
    # Here no ordinary update has looked for a fault, or can be fallen back on.
    log_prob = domain.log_likelihood(step, paths.after, paths.log_ratio)
    return weigh_paths(step, guess, line, paths, particles, log_prob).update
