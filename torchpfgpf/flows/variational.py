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
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..backend.device_sync import table
from ..numerics.linalg import eye, select
from ..numerics.small import log_pivots, product, scaled_product, solve_lower, squared_norms
from ..numerics.trees import each
from ..step.interface import Step
from ..step.scores import Scores
from ..step.sigma_points import few_points
from .affine import AffineMap


class VariationalFit(NamedTuple):
    flow: AffineMap
    points: Tensor  # [B, d, n]; those of the last round
    has_one_mode: Tensor  # [B]; whether it has settled, and its first points led nowhere else


def natural_gradient_flow(
    step: Step, scores: Callable[[Tensor], Scores], start: AffineMap, rounds: int
) -> VariationalFit:
    """Go on from the flow ``start``, for about so many ``rounds`` unless the posterior is far."""
    size, control, most = start.mean.shape[1], step.control, tuning.policy.rounds
    points, rounds = (
        few_points(size, start.mean),
        2 * most if step.first else min(rounds, most),
    )

    def tried(flow: AffineMap) -> tuple[AffineMap, Scores, Tensor]:
        """With its evidence lower bound [B]."""
        found = scores(product(flow.root, points, flow.mean))
        joint = torch.sub(found.values, squared_norms(found.xi), alpha=0.5).mean(-1)
        bound = joint - flow.log_shrink[:, 0]
        return flow, found, bound.nan_to_num(-math.inf, -math.inf, -math.inf)

    best = tried(start)
    first, pace = best[1], torch.ones_like(best[2])
    flow, gain = _natural_step(start, first, points, pace)
    for done in range(1, 2 * most):
        limit = tuning.variational.settled if done < rounds else tuning.variational.far
        settled = ~(gain > size * limit)
        if control.all(settled) or (done == rounds and control.assume(settled)):
            break
        # A step that lowers the bound is taken back, and a shorter one tried.
        new = tried(flow)
        is_better = (new[2] >= best[2]) & ~settled
        best = new if control.all(is_better) else each(partial(select, is_better), new, best)
        pace = torch.where(is_better, (2 * pace).clamp(max=1), torch.where(settled, pace, pace / 4))
        flow, gain = _natural_step(best[0], best[1], points, pace)
    is_uphill = ((first.slopes - first.xi) * (flow.mean - first.xi)).sum(1) > 0
    is_sound = (is_uphill & first.values.isfinite()).all(-1)
    return VariationalFit(flow, best[1].xi, is_sound & (gain <= size * tuning.variational.settled))


def _natural_step(
    flow: AffineMap, found: Scores, points: Tensor, pace: Tensor
) -> tuple[AffineMap, Tensor]:
    """The next flow, with the ``pace`` [B] of a full step; and the nats [B] that it promises."""
    size, identity = points.shape[1], eye(points.shape[1], points)
    scores = product(flow.root.mT, found.slopes - found.xi)
    half = scaled_product(scores, points.mT, -0.5 / points.shape[2])
    excess = half + half.mT - identity
    rates = table(_rates, (), points) * pace.unsqueeze(-1)
    trials = torch.addcmul(
        (1 - tuning.variational.flattest) * identity, rates[..., None, None], excess.unsqueeze(1)
    )
    rate = (rates * (torch.linalg.cholesky_ex(trials.detach())[1] == 0)).amax(-1)[:, None, None]
    factor = torch.linalg.cholesky_ex(torch.addcmul(identity, rate, excess))[0]
    lower, shrink = solve_lower(factor, identity.expand_as(factor)), log_pivots(factor)
    root, pull = product(flow.root, lower.mT), product(lower, scores.mean(-1, keepdim=True)) * rate

    move = product(root, pull)
    length, covered = (torch.linalg.vector_norm(v, dim=1, keepdim=True) for v in (move, flow.mean))
    reach = (covered + math.sqrt(size)).minimum(length) * pace.sqrt().view(-1, 1, 1)
    mean = torch.addcmul(flow.mean, move, reach / length.clamp(min=torch.finfo(move.dtype).eps))
    # The Kullback-Leibler divergence between the two, as if the curvature had allowed the pace.
    gain = 0.5 * (torch.cat([pull, lower], -1).square().sum((1, 2)) - size) + shrink[:, 0]
    gain = gain * (pace / rate[:, 0, 0]).square()
    inverse = product(factor.mT, flow.inverse)
    return AffineMap(mean, root, inverse, flow.log_shrink + shrink), gain


def _rates(like: Tensor) -> Tensor:
    """1, 1/2, 1/8, and so on: each is half the square of the last."""
    return 2 * 0.5 ** (2 ** torch.arange(tuning.policy.rounds, device=like.device)).to(like.dtype)
