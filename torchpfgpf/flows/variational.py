"""One flow that is steered by the gradient of the likelihood: Gaussian variational inference.

In the predictive's whitened coordinates the posterior's gradient is ``s = g - xi``, where g is the
likelihood's. Each round takes it at a few points ``xi = mean + root @ eta`` of the current
Gaussian. By Stein's identity its regression on eta is the posterior's expected curvature there. The
round then takes a natural-gradient step (Khan and Lin, 2017) with a rate r:

    T = -E[root' s eta'],   P = I + r (T - I),   mean += r root P^-1 E[root' s],   root *= P^-1/2.

For a linear observation one full step is the exact Daum-Huang flow. No matrix here has a row for
each reading, and nothing is asked of the observation but its log-density.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.frame import Frame
from ..numerics.host import table
from ..numerics.linalg import eye, select
from ..numerics.records import traceable
from ..numerics.small import log_pivots, product, scaled_product, solve_lower, squared_norms
from ..problem.batches import each
from ..problem.points import sparse_points
from ..problem.scores import Scores, scores_at
from ..problem.step import Step
from .affine import AffineMap

# The flow has settled once a step promises fewer nats than the first number for each dimension.
# While it promises the second, the weights could not mend the rest, and it goes on beyond its usual
# rounds. So it does from the prior, which is often wide. The third number is the most in any case.
_SETTLED, _FAR, _LAST_ROUND = 0.1, 2.0, 12
# The rate is the largest of these that at most doubles the width in any direction.
_RATES, _FLATTEST = (1.0, 1 / 2, 1 / 8, 1 / 64, 1 / 4096), 0.25
# A step moves the mean by at most sqrt(d) and so many of the predictive's standard deviations,
# plus the distance that it has come.
_REACH = 3.0


@traceable
class Steered(NamedTuple):
    flow: AffineMap
    probe: Scores  # The last one that was kept.
    enough: Tensor  # [B]; whether it has settled, and its first points led to no other mode


def num_points(size: int) -> int:
    """Of a round. A pair for each dimension gives the curvature, and the rest steady it."""
    return 2 * max(size, 4)


def steer(step: Step, frame: Frame, rounds: int, start: AffineMap | None = None) -> Steered:
    """In usually at most so many ``rounds``, from the predictive or from the flow ``start``."""
    size, control, rounds = frame.size(), step.control, _LAST_ROUND if step.first else rounds
    points = sparse_points(size, num_points(size) // 2, frame.mean)

    def tried(flow: AffineMap) -> tuple[AffineMap, Scores, Tensor]:
        """With its evidence lower bound [B]."""
        found = scores_at(step.likelihood, frame, product(flow.root, points, flow.mean))
        joint = torch.sub(found.values, squared_norms(found.xi), alpha=0.5).mean(-1)
        bound = joint - flow.log_shrink[:, 0]
        return flow, found, bound.nan_to_num(-math.inf, -math.inf, -math.inf)

    best = tried(AffineMap.identity(frame) if start is None else start)
    first, pace = best[1], torch.ones_like(best[2])
    flow, gain = _natural_step(best[0], first, points, pace)
    for done in range(1, _LAST_ROUND):
        settled = ~(gain > size * (_SETTLED if done < rounds else _FAR))
        if control.all(settled) or (done == rounds and control.assume(settled)):
            break
        # A step that lowers the bound is taken back, and a shorter one tried.
        new = tried(flow)
        is_better = (new[2] >= best[2]) & ~settled
        best = new if control.all(is_better) else each(partial(select, is_better), new, best)
        pace = torch.where(is_better, (2 * pace).clamp(max=1), torch.where(settled, pace, pace / 4))
        flow, gain = _natural_step(best[0], best[1], points, pace)
    is_uphill = ((first.slopes - first.xi) * (flow.mean - first.xi)).sum(1) > 0
    has_settled = gain <= size * _SETTLED
    return Steered(flow, best[1], has_settled & is_uphill.all(-1) & first.values.isfinite().all(-1))


def _natural_step(
    flow: AffineMap, found: Scores, points: Tensor, pace: Tensor
) -> tuple[AffineMap, Tensor]:
    """The next flow, with the ``pace`` [B] of a full step; and the nats [B] that it promises."""
    size, identity = points.shape[1], eye(points.shape[1], points)
    scores = product(flow.root.mT, found.slopes - found.xi)
    half = scaled_product(scores, points.mT, -0.5 / points.shape[2])
    excess = half + half.mT - identity
    rates = table(_rates, (), points) * pace.unsqueeze(-1)
    trials = torch.addcmul((1 - _FLATTEST) * identity, rates[..., None, None], excess.unsqueeze(1))
    rate = (rates * (torch.linalg.cholesky_ex(trials.detach())[1] == 0)).amax(-1)[:, None, None]
    factor = torch.linalg.cholesky_ex(torch.addcmul(identity, rate, excess))[0]
    lower, shrink = solve_lower(factor, identity.expand_as(factor)), log_pivots(factor)
    root, pull = product(flow.root, lower.mT), product(lower, scores.mean(-1, keepdim=True)) * rate

    move = product(root, pull)
    length, covered = (torch.linalg.vector_norm(v, dim=1, keepdim=True) for v in (move, flow.mean))
    reach = (covered + math.sqrt(size) + _REACH).minimum(length) * pace.sqrt()[:, None, None]
    mean = torch.addcmul(flow.mean, move, reach / length.clamp(min=torch.finfo(move.dtype).eps))
    # The Kullback-Leibler divergence between the two, as if the curvature had allowed the pace.
    gain = 0.5 * (torch.cat([pull, lower], -1).square().sum((1, 2)) - size) + shrink[:, 0]
    gain = gain * (pace / rate[:, 0, 0]).square()
    inverse = product(factor.mT, flow.inverse)
    return AffineMap(mean, root, inverse, flow.log_shrink + shrink), gain


def _rates(like: Tensor) -> Tensor:
    return like.new_tensor(_RATES)
