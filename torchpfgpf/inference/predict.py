"""Three ways to push a Gaussian belief through the transition. All are exact if it is linear."""

import torch
from torch import Tensor

from ..laws import Law
from ..numerics import derivatives
from ..numerics.linalg import psd_factor
from ..numerics.moments import random_rule, unscented_rule
from ..numerics.noise import Noise
from ..problem.step import Prediction, Step


def linearised(step: Step, mean: Tensor, cov: Tensor) -> Prediction:
    """The extended Kalman filter's prediction."""
    transition, x = step.model.transition, mean.unsqueeze(1)

    def moments(x: Tensor) -> tuple[Tensor, Noise]:
        return known_moments(transition(x, step.inputs, step.generator))

    centre, noise = moments(x)
    matrix = transition.matrix(x)
    if matrix is None:
        matrix = derivatives.jacobian(lambda x: moments(x)[0], x, centre)[:, 0]
    factor = psd_factor(cov)
    return _checked(step, centre[:, 0], factor, matrix @ factor, torch.zeros_like(cov), noise)


def unscented(step: Step, mean: Tensor, cov: Tensor) -> Prediction:
    """The unscented Kalman filter's prediction."""
    return _by_rule(step, mean, cov, None)


def sampled(step: Step, mean: Tensor, cov: Tensor, count: int) -> Prediction:
    """The moments of f at about ``count`` balanced draws, plus the noise's known moments.

    Only a transition whose moments are unknown has its noise sampled too.
    """
    return _by_rule(step, mean, cov, count)


def _by_rule(step: Step, mean: Tensor, cov: Tensor, count: int | None) -> Prediction:
    transition = step.model.transition
    if transition.matrix(mean) is not None:
        return linearised(step, mean, cov)
    batch, size = mean.shape
    if count is None:
        rule = unscented_rule(batch, size, mean)
    else:
        rule = random_rule(batch, size, count, mean, step.generator)
    factor = psd_factor(cov)
    x = torch.baddbmm(mean.unsqueeze(1), rule.points, factor.mT)
    law = transition(x, step.inputs, step.generator)
    moments = known_moments(law) if count is None else law.moments()
    values, noise = (law.sample(step.generator), None) if moments is None else moments
    # Measured from one of the values, a coordinate without spread keeps exactly none.
    origin = values[:, :1].detach()
    shift, slope, left = rule.regress(values - origin)
    if noise is not None:
        noise = noise.average(rule.weights)
    elif (score := law.score(values)) is not None:
        centred = values - origin - shift.unsqueeze(1)
        weighted = (rule.weights * score).unsqueeze(-1) * centred
        spread = rule.weights.unsqueeze(-1) * centred
        baseline = (rule.weights * score).sum(-1)[:, None, None] * (spread.mT @ centred)
        shift, left = shift + weighted.sum(1), left + weighted.mT @ centred - baseline
    return _checked(step, origin[:, 0] + shift, factor, slope, left, noise)


def known_moments(law: Law) -> tuple[Tensor, Noise]:
    moments = law.moments()
    if moments is None:
        raise TypeError(
            "this filter needs the transition's mean and covariance, "
            "but `transition` can only be sampled; use PFGPF, GPF or BootstrapFilter"
        )
    return moments


def _checked(
    step: Step, mean: Tensor, factor: Tensor, slope: Tensor, left: Tensor, noise: Noise | None
) -> Prediction:
    step.faults.require_finite("overflow", factor)
    step.faults.require_finite("transition", mean.detach() + slope.detach().sum(-1))
    if noise is not None:
        with torch.no_grad():
            step.faults.require_finite(
                "transition cov", noise.cov if noise.trusted else noise.factor()
            )
        left = left + noise.matrix()[:, 0]
    return Prediction(mean, factor, slope, left)
