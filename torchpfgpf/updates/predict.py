"""Three ways to push a Gaussian belief through the transition. All are exact if it is linear."""

from torch import Tensor

from ..laws import Law
from ..numerics import derivatives
from ..numerics.moments import Rule, unscented_rule
from ..numerics.noise import Noise
from ..numerics.roots import factor_of
from ..numerics.small import product, scaled_product, transposed
from ..step.domain import Successors, survivors
from ..step.faults import Faults
from ..step.interface import Belief, Nonlinearity, Prediction, Regression, Step
from .gradient import Gradient


def linearised(step: Step, belief: Belief) -> Prediction:
    """The extended Kalman filter's prediction."""
    mean, factor = belief.mean, _factor(step, belief)
    matrix, noise = step.dynamics.matrix, step.dynamics.noise_matrix
    if matrix is not None:
        centre = product(matrix, mean.unsqueeze(-1)).squeeze(-1)
    else:
        x, value, spread = mean.unsqueeze(1), None, None
        if noise is None:
            value, spread = known_moments(step.transition(x))
        value, slopes = derivatives.linearise(
            lambda x: known_moments(step.transition(x))[0],
            x,
            x.shape[-1],
            step.dynamics.derivative,
            value=value,
        )
        centre, matrix = value.squeeze(1), slopes.squeeze(1)
        noise = noise if spread is None else _matrix(step, spread, None)
    assert noise is not None
    slope = product(matrix, factor)
    step.faults.suspect("transition", centre)
    step.faults.suspect("transition", slope)
    step.faults.suspect("transition cov", noise)
    regression = None
    if step.smoothing:
        regression = Regression(mean, centre, factor, slope, noise.expand_as(slope))
    return Prediction(centre, product(slope, slope.mT, noise), slope, noise, regression)


def unscented(step: Step, belief: Belief) -> Prediction:
    """The unscented Kalman filter's prediction."""
    if step.dynamics.matrix is not None:
        return linearised(step, belief)
    mean, factor = belief.mean, _factor(step, belief)
    law = step.transition((rule := unscented_rule(mean.shape[-1], mean)).place(mean, factor))
    return _fitted(step, mean, factor, rule, Successors(law, *known_moments(law), None))


def sampled(step: Step, belief: Belief, gradient: Gradient, count: int | None = None) -> Prediction:
    """The moments of f at the step's balanced draws, or ``count`` of them, plus the noise's known
    moments. Only a transition whose moments are unknown has its noise sampled too."""
    if step.dynamics.matrix is not None:
        return linearised(step, belief)
    assert step.draws is not None
    mean, factor = belief.mean, _factor(step, belief)
    points = step.draws.paired if count is None else step.draws.even(mean.shape[-1], count)
    if gradient == "auto" and (turn := step.counter_turn(factor)) is not None:
        # A rotation up to the second order, so that second derivatives stay right.
        points = product(scaled_product(turn, turn, 0.5, turn), points, points)
    return from_points(step, mean, factor, Rule(points, None))


def from_points(step: Step, mean: Tensor, factor: Tensor, rule: Rule) -> Prediction:
    """The same for N(mean, factor factor'), less the points that leave the transition's domain."""
    x = rule.place(mean, factor)
    found = Successors.of(step, x)
    prediction = _fitted(step._replace(faults=Faults()), mean, factor, rule, found)
    if step.control.is_finite(prediction.cov):
        return prediction
    alive = survivors(step, found)
    return _fitted(step, mean, factor, rule.among(alive), found.only(step, x, alive))


def _fitted(step: Step, mean: Tensor, factor: Tensor, rule: Rule, found: Successors) -> Prediction:
    law, values, spread, _ = found
    step.faults.suspect("transition", values)
    # Measured from one of the values, a coordinate without spread keeps exactly none.
    columns = transposed(values)
    origin = None if step.dynamics.full_rank else columns.detach()[..., :1]
    shift, centred = rule.centre(columns if origin is None else columns - origin)
    if spread is not None:
        noise = _matrix(step, spread, rule.weights)
        step.faults.suspect("transition cov", noise)
    elif (score := law.score(values)) is not None:
        # Zero in value, these carry the gradient that the draws lack.
        weighted = centred * rule.centre(score.unsqueeze(1))[1]
        shift, noise = shift + rule.centre(weighted)[0], rule.expect(weighted, centred)
    else:
        noise = mean.new_zeros(())
    centre = (shift if origin is None else origin + shift).squeeze(-1)
    cov, (slope, left) = rule.expect(centred, centred, noise), rule.regress(centred)
    regression = Regression(mean, centre, factor, slope, noise := left + noise)
    seen = Nonlinearity(regression, None if spread is None else left, law.is_shaped)
    return Prediction(centre, cov, slope, noise, regression if step.smoothing else None, seen)


def known_moments(law: Law) -> tuple[Tensor, Noise]:
    moments = law.bulk()
    if moments is None:
        raise TypeError(
            "this filter needs the transition's mean and covariance, "
            "but `transition` can only be sampled; use PFGPF, GPF or BootstrapFilter"
        )
    return moments


def _factor(step: Step, belief: Belief) -> Tensor:
    factor = factor_of(belief.cov, belief.root, belief.noise, step.control)
    step.faults.suspect("overflow", factor)
    return factor


def _matrix(step: Step, noise: Noise, weights: Tensor | None) -> Tensor:
    """The mean covariance [B, D, D] of the process noise; NaN where it is not one."""
    fixed = step.dynamics.noise_matrix
    return noise.average(weights).checked().matrix().squeeze(1) if fixed is None else fixed
