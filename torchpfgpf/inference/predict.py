"""Three ways to push a Gaussian belief through the transition. All are exact if it is linear."""

from torch import Tensor

from ..laws import Law, TorchLaw
from ..numerics import derivatives
from ..numerics.linalg import diagonal, psd_factor
from ..numerics.moments import Rule, unscented_rule
from ..numerics.noise import Noise
from ..numerics.small import product, scaled_product, transposed
from ..problem.batches import amended
from ..problem.domain import Successors, survivors
from ..problem.draws import Draws
from ..problem.faults import Faults
from ..problem.points import sparse_points
from ..problem.step import Nonlinearity, Prediction, Regression, Step
from .gradient import Gradient
from .nonlinearity import FEW_STATES, is_faint

# A thousandth of a Gaussian spills over an edge that is so many standard deviations away.
_REACH = 3.0
# The few points are at least one for so many particles, so that they too converge. A line takes up
# a pair for each state, and one more for every ten states shows what is odd in f.
_SPARSE, _SPARE = 16, 10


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
    regression = (
        Regression(mean, centre, factor, slope, noise.expand_as(cov)) if step.smoothing else None
    )
    return Prediction(centre, product(slope, slope.mT, noise), regression)


def unscented(step: Step, mean: Tensor, cov: Tensor) -> Prediction:
    """The unscented Kalman filter's prediction."""
    if step.dynamics.matrix is not None:
        return linearised(step, mean, cov)
    factor, rule = _factor(step, cov), unscented_rule(mean.shape[-1], mean)
    law = step.transition(rule.place(mean, factor))
    return _fitted(step, mean, factor, rule, Successors(law, *known_moments(law), None), False)


def sampled(
    step: Step, mean: Tensor, cov: Tensor, draws: Draws | None, gradient: Gradient
) -> Prediction:
    """The moments of f at the balanced ``draws`` and their negatives, plus the noise's known
    moments. Only a transition whose moments are unknown has its noise sampled too.
    """
    if step.dynamics.matrix is not None:
        return linearised(step, mean, cov)
    assert draws is not None
    factor, (size, count) = _factor(step, cov), draws.paired.shape[1:]
    turn = step.counter_turn(factor) if gradient == "auto" else None
    pairs = max(size + -(-size // _SPARE), count // (2 * _SPARSE))
    if size <= FEW_STATES or 4 * pairs > count or step.first or step.dynamics.precision is None:
        return _from_draws(step, mean, factor, turn)
    # Where f is nearly a line, a few points tell as much as all of them. A network is then most
    # of a step's cost.
    rule = Rule(_turned(sparse_points(size, pairs, mean), turn), None, 1 - size / pairs)
    found = from_points(step._replace(faults=Faults()), mean, factor, rule)
    assert found.bend is not None
    stands = is_faint(step, found.bend)
    if not step.control.rounds(1, usual=0) and step.control.assume(stands):
        return found
    return amended(step, found, stands, _from_draws, mean, factor, turn)


def _from_draws(step: Step, mean: Tensor, factor: Tensor, turn: Tensor | None) -> Prediction:
    assert step.draws is not None
    return from_points(step, mean, factor, Rule(_turned(step.draws.paired, turn), None))


def _turned(points: Tensor, turn: Tensor | None) -> Tensor:
    """A rotation up to the second order, so that second derivatives stay right."""
    if turn is None:
        return points
    return product(scaled_product(turn, turn, 0.5, turn), points, points)


def from_points(step: Step, mean: Tensor, factor: Tensor, rule: Rule) -> Prediction:
    """The same for N(mean, factor factor'), less the points that leave the transition's domain."""
    x = rule.place(mean, factor)
    found = Successors.of(step, x)
    prediction = _fitted(step._replace(faults=Faults()), mean, factor, rule, found)
    if step.control.is_finite(prediction.cov):
        return prediction
    alive = survivors(step, found)
    return _fitted(step, mean, factor, rule.among(alive), found.only(step, x, alive))


def _fitted(
    step: Step, mean: Tensor, factor: Tensor, rule: Rule, found: Successors, bends: bool = True
) -> Prediction:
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
    if not (bends or step.smoothing):
        return Prediction(centre, rule.expect(centred, centred) + noise, None)
    slope, left = rule.regress(centred)
    line = Regression(mean, centre, factor, slope, left + noise)
    cov = product(slope, slope.mT, line.noise)
    bend = None if spread is None else Nonlinearity(line, left, _spills(law, line.mean, cov))
    return Prediction(line.mean, cov, line if step.smoothing else None, bend)


def _spills(law: Law, mean: Tensor, cov: Tensor) -> Tensor | None:
    if not isinstance(law, TorchLaw) or (support := law.bounds()) is None:
        return None
    reach = _REACH * diagonal(cov).sqrt()
    return ~(support.check(mean - reach) & support.check(mean + reach)).all(-1)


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
