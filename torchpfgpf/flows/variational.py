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
from torch.nn.functional import pad

from .. import tuning
from ..backend.device_sync import table
from ..numerics.linalg import eye, select
from ..numerics.small import log_pivots, product, solve_lower, squared_norms
from ..numerics.trees import each
from ..step.interface import Step
from ..step.scores import Scores
from ..step.sigma_points import few_points
from .affine import AffineMap


class VariationalFit(NamedTuple):
    flow: AffineMap
    points: Tensor  # [B, d, n]; those of the last round
    first: Scores
    gain: Callable[[], Tensor]  # [B]; the nats that its last step promised

    def has_one_mode(self) -> Tensor:
        """Whether [B] it has settled, and its first points led nowhere else."""
        xi, values, slopes = self.first
        is_uphill = ((slopes - xi) * (self.flow.mean - xi)).sum(1) > 0
        is_settled = self.gain() <= xi.shape[1] * tuning.variational.settled
        return (is_uphill & values.isfinite()).all(-1) & is_settled


def natural_gradient_flow(
    step: Step, scores: Callable[[Tensor], Scores], start: AffineMap, rounds: int, fewest: int = 1
) -> VariationalFit:
    """Go on from the flow ``start``, for at least the ``fewest`` rounds, and for no more than so
    many ``rounds`` unless the posterior is far."""
    size, control, most = start.mean.shape[1], step.control, tuning.policy.rounds
    points = few_points(size, start.mean)
    rounds = 2 * most if step.first else min(max(rounds, fewest), most)

    def tried(flow: AffineMap) -> tuple[AffineMap, Scores, Tensor]:
        """With its evidence lower bound [B]."""
        found = scores(product(flow.root, points, flow.mean))
        joint = torch.sub(found.values, squared_norms(found.xi), alpha=0.5).mean(-1)
        bound = joint - flow.log_shrink[:, 0]
        return flow, found, bound.nan_to_num(-math.inf, -math.inf, -math.inf)

    best = tried(start)
    first, pace = best[1], None
    flow, gain = _natural_step(start, first, points, pace)
    for done in range(1, 2 * most):
        goes_on = None
        if done >= fewest:
            limit = tuning.variational.settled if done < rounds else tuning.variational.far
            settled = ~(goes_on := gain() > size * limit)
            if control.all(settled) or (done == rounds and control.assume(settled)):
                break
        # A step that lowers the bound is taken back, and a shorter one tried.
        new = tried(flow)
        is_better = new[2] >= best[2] if goes_on is None else (new[2] >= best[2]) & goes_on
        if pace is None and (control.assume if goes_on is None else control.all)(is_better):
            best = new
        else:
            best = each(partial(select, is_better), new, best)
            pace = torch.ones_like(new[2]) if pace is None else pace
            slower = pace / 4 if goes_on is None else torch.where(goes_on, pace / 4, pace)
            pace = torch.where(is_better, (2 * pace).clamp(max=1), slower)
        flow, gain = _natural_step(best[0], best[1], points, pace)
    return VariationalFit(flow, best[1].xi, first, gain)


def _natural_step(
    flow: AffineMap, found: Scores, points: Tensor, pace: Tensor | None
) -> tuple[AffineMap, Callable[[], Tensor]]:
    """The next flow, with the ``pace`` [B] of a full step; and what gives its promise."""
    size, identity = points.shape[1], eye(points.shape[1], points)
    design, offset, floor = table(_regression, (size,), points)
    scores = product(flow.root.mT, found.slopes - found.xi)
    mean, half = product(scores, design, offset).split([1, size], -1)
    excess, rates = half + half.mT, table(_rates, (), points)
    rates = rates if pace is None else rates * pace.unsqueeze(-1)
    trials = torch.addcmul(floor, rates[..., None, None], excess.unsqueeze(1))
    rate = (rates * (torch.linalg.cholesky_ex(trials.detach())[1] == 0)).amax(-1).view(-1, 1, 1)
    factor = torch.linalg.cholesky_ex(torch.addcmul(identity, rate, excess))[0]
    lower, shrink = solve_lower(factor, identity.expand_as(factor)), log_pivots(factor)
    root, pull = product(flow.root, lower.mT), product(lower, mean * rate)

    move = product(root, pull)
    length, covered = (torch.linalg.vector_norm(v, dim=1, keepdim=True) for v in (move, flow.mean))
    reach = covered + math.sqrt(size)
    share = reach / length.maximum(reach)
    share = share if pace is None else share * pace.sqrt().view(-1, 1, 1)

    def gain() -> Tensor:
        """The Kullback-Leibler divergence [B] of the two, had the curvature allowed the pace."""
        squares = torch.cat([pull, lower], -1).square().sum((1, 2))
        nats = torch.add(shrink[:, 0], squares - size, alpha=0.5)
        return nats / (rate[:, 0, 0] if pace is None else rate[:, 0, 0] / pace).square()

    mean, inverse = torch.addcmul(flow.mean, move, share), product(factor.mT, flow.inverse)
    return AffineMap(mean, root, inverse, flow.log_shrink + shrink), gain


def _regression(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``scores @ design + offset`` is their mean and half of T - I. Also I less the least P."""
    points, identity = few_points(size, like), eye(size, like)
    design = pad(-0.5 * points.mT, (1, 0), value=1.0) / points.shape[2]
    return design, pad(-0.5 * identity, (1, 0)), (1 - tuning.variational.flattest) * identity


def _rates(like: Tensor) -> Tensor:
    """1, 1/2, 1/8, and so on: each is half the square of the last."""
    return 2 * 0.5 ** (2 ** torch.arange(tuning.policy.rounds, device=like.device)).to(like.dtype)
