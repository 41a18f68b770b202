"""Three ways to push a Gaussian belief through the transition. All are exact if it is linear."""

from torch import Tensor

from ..laws import Law
from ..numerics import derivatives
from ..numerics.linalg import psd_factor
from ..numerics.moments import Rule, unscented_rule
from ..numerics.noise import Noise
from ..numerics.small import product, transposed
from ..problem.draws import Draws
from ..problem.step import Prediction, Regression, Step


def linearised(step: Step, mean: Tensor, cov: Tensor) -> Prediction:
    """The extended Kalman filter's prediction."""
    factor, matrix, noise = _factor(step, cov), step.dynamics.matrix, step.dynamics.noise_matrix
    if matrix is not None:
        centre = product(matrix, mean.unsqueeze(-1)).squeeze(-1)
    else:
        x, value, spread = mean.unsqueeze(1), None, None
        if noise is None:
            value, spread = known_moments(step.transition(x))
        value, slopes = derivatives.linearise(
            lambda x: known_moments(step.transition(x))[0], x, x.shape[-1], value=value
        )
        centre, matrix = value.squeeze(1), slopes.squeeze(1)
        noise = noise if spread is None else _matrix(step, spread, None)
    assert noise is not None
    slope = product(matrix, factor)
    step.faults.suspect("transition", centre)
    step.faults.suspect("transition", slope)
    step.faults.suspect("transition cov", noise)
    regression = Regression(centre, factor, slope, noise.expand_as(cov)) if step.smoothing else None
    return Prediction(centre, product(slope, slope.mT, noise), regression)


def unscented(step: Step, mean: Tensor, cov: Tensor) -> Prediction:
    """The unscented Kalman filter's prediction."""
    if step.dynamics.matrix is not None:
        return linearised(step, mean, cov)
    return _by_rule(step, mean, cov, unscented_rule(mean.shape[-1], mean), may_sample=False)


def sampled(step: Step, mean: Tensor, cov: Tensor, draws: Draws | None) -> Prediction:
    """The moments of f at the balanced ``draws`` and their negatives, plus the noise's known
    moments. Only a transition whose moments are unknown has its noise sampled too.
    """
    if step.dynamics.matrix is not None:
        return linearised(step, mean, cov)
    assert draws is not None
    return _by_rule(step, mean, cov, Rule(draws.paired, None), may_sample=True)


def _by_rule(step: Step, mean: Tensor, cov: Tensor, rule: Rule, may_sample: bool) -> Prediction:
    factor = _factor(step, cov)
    law = step.transition(rule.place(mean, factor))
    moments = law.moments() if may_sample else known_moments(law)
    values, spread = (law.sample(step.generator), None) if moments is None else moments
    step.faults.suspect("transition", values)
    # Measured from one of the values, a coordinate without spread keeps exactly none.
    columns = transposed(values)
    origin = columns.detach()[..., :1]
    shift, centred = rule.centre(columns - origin)
    if spread is not None:
        noise = _matrix(step, spread, rule.weights)
        step.faults.suspect("transition cov", noise)
    elif (score := law.score(values)) is not None:
        # Zero in value, these carry the gradient that the draws lack.
        weighted = centred * (score - score.mean(-1, keepdim=True)).unsqueeze(1)
        shift, noise = shift + weighted.mean(-1, keepdim=True), rule.expect(weighted, centred)
    else:
        noise = cov.new_zeros(())
    centre, regression = (origin + shift).squeeze(-1), None
    if step.smoothing:
        slope, left = rule.regress(centred)
        regression = Regression(centre, factor, slope, left + noise)
    return Prediction(centre, rule.expect(centred, centred) + noise, regression)


def known_moments(law: Law) -> tuple[Tensor, Noise]:
    moments = law.moments()
    if moments is None:
        raise TypeError(
            "this filter needs the transition's mean and covariance, "
            "but `transition` can only be sampled; use PFGPF, GPF or BootstrapFilter"
        )
    return moments


def _factor(step: Step, cov: Tensor) -> Tensor:
    factor = psd_factor(cov)
    step.faults.suspect("overflow", factor)
    return factor


def _matrix(step: Step, noise: Noise, weights: Tensor | None) -> Tensor:
    """The mean covariance [B, D, D] of the process noise; NaN where it is not one."""
    fixed = step.dynamics.noise_matrix
    return noise.average(weights).checked().matrix().squeeze(1) if fixed is None else fixed
