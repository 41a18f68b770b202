"""Algorithm 1 of the paper: predict by an ensemble, and give each particle its own flow."""

import math

import torch
from torch import Tensor

from ..flows.flow import Flow
from ..numerics.linalg import log_volume, psd_factor, whiten
from ..numerics.moments import weighted_moments
from ..step import domain
from ..step.interface import Belief, Step, Update
from ..updates import ensemble, predict
from ..updates.gradient import Gradient, proposing, warn_if_explosive
from ..updates.kalman import Kalman, kalman_step


def algorithm_1(
    belief: Belief, step: Step, flow: Flow, kalman: Kalman, gradient: Gradient
) -> Update:
    """One step. The belief carries the particles, and the covariance of a Kalman filter."""
    count = belief.carry["particles"].shape[1]

    # Propagate the particles, and fit a Gaussian predictive to them.
    law, before, _ = ensemble.propagate(step, belief.carry["particles"])
    centre, spread = weighted_moments(before, torch.full_like(before[..., 0], 1 / count))
    factor = psd_factor(spread)
    if gradient != "pathwise" and factor.requires_grad:
        warn_if_explosive(factor, "Pass gradient='pathwise', or use the default PFGPF")

    def log_predictive(x: Tensor) -> Tensor:
        white = whiten(factor, x - centre.unsqueeze(1))
        return -0.5 * white.square().sum(-1) - log_volume(factor)

    # Flow under the Kalman filter's prediction, along the paths of the noiseless particles.
    companion, predictive = kalman_step(
        kalman, step, Belief(belief.mean, belief.carry["flow_cov"], {})
    )
    likelihood = step.likelihood
    with proposing(gradient):
        after, log_det = ensemble.migrate(
            step, flow, predictive, before, predict.known_moments(law)[0]
        )
        log_proposal = log_predictive(before) - log_det

    # Weigh, fit a Gaussian posterior, and draw the next step's particles from it.
    log_weights = log_predictive(after) + domain.log_likelihood(step, after) - log_proposal
    after = ensemble.gathered(step, after, log_weights)
    update = ensemble.summary(likelihood, after, log_weights - math.log(count))
    redrawn = ensemble.redraw(update.mean, update.cov, count, step.generator)
    carry = {"particles": redrawn, "flow_cov": companion.cov}
    return update._replace(carry=carry, regression=companion.regression).by("flow")
