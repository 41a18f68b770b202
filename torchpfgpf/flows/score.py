"""Flows that steer by the gradient and the curvature of ``log_prob`` itself.

A mean and a variance can mislead a flow, or be missing. So each of a mixture's Gaussians goes on by
Newton steps toward the Gaussian that is nearest to its own posterior, in Kullback and Leibler's
sense. The curvature is the gradient's regression on a few points, and needs no second derivative.
A step is kept only if it brings the two closer, so no Gaussian ends further off than it began.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import derivatives
from ..numerics.host import table
from ..numerics.linalg import diagonal, eye, select, symmetric
from ..numerics.records import traceable
from ..problem.batches import each
from ..problem.control import Control
from ..problem.local import LocalLikelihood
from ..problem.points import few_points

# Enough to find a sharp likelihood unaided, and to mend what a mean and a variance have found.
_ROUNDS, _ROUNDS_AFTER_A_FLOW = 12, 5
# A Gaussian stays once a step promises fewer nats than this for each dimension.
_SETTLED = 0.02
# A step goes by the largest of these shares that at most doubles the width in any direction.
_RATES, _FLATTEST = (1.0, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024), 0.25
# The nearest Gaussian errs on the narrow side, which a proposal must not.
_WIDENING = 1.1


@traceable
class Correction(NamedTuple):
    """A Gaussian ``mean + e @ root`` becomes ``mean + (shift + e @ stretch) @ root``."""

    shift: Tensor  # [B, K, 1, d]
    stretch: Tensor  # [B, K, d, d]; lower-triangular

    def log_det(self) -> Tensor:
        return diagonal(self.stretch).log().sum(-1)


@torch.no_grad()
def corrected(
    control: Control,
    target: LocalLikelihood,
    means: Tensor,
    roots: Tensor,
    centres: Tensor,
    variances: Tensor,
) -> Correction | None:
    """For Gaussians [B, K, ...] of the priors N(centres, variances I); None without a gradient."""
    size, likelihood = means.shape[-1], target.likelihood
    points, identity = few_points(size, means), eye(size, means)

    def log_joint(xi: Tensor) -> Tensor:
        rows = xi.unflatten(1, (means.shape[1], -1)) - centres.unsqueeze(2)
        log_prior = -0.5 * rows.square().sum(-1) / variances.unsqueeze(-1)
        return likelihood.log_prob(target.frame.points(xi)) + log_prior.flatten(1)

    def tried(change: Correction) -> tuple[Tensor, Tensor, Tensor]:
        """The fit [B, K], and the slope and the precision in the Gaussian's own coordinates."""
        xi = means.unsqueeze(2) + (change.shift + points @ change.stretch) @ roots
        values, slopes = derivatives.slopes(log_joint, xi.flatten(1, 2))
        fit = values.view(xi.shape[:3]).mean(-1) + change.log_det()
        slopes = slopes.reshape(xi.shape).nan_to_num(0.0, 0.0, 0.0) @ (change.stretch @ roots).mT
        precision = symmetric(points.mT @ slopes) / -len(points)
        return fit.nan_to_num(-torch.inf, -torch.inf, -torch.inf), slopes.mean(2, True), precision

    best = Correction(torch.zeros_like(means).unsqueeze(2), identity.expand_as(roots))
    try:
        found, pace = tried(best), torch.ones_like(variances)
        has_moved = settled = pace < 0
        for _ in range(_ROUNDS_AFTER_A_FLOW if target.can_steer() else _ROUNDS):
            step, promise = _newton(found[1], found[2], pace)
            settled = settled | ~(promise > _SETTLED * size)
            if control.all(settled):
                break
            trial = Correction(best.shift + step.shift @ best.stretch, step.stretch @ best.stretch)
            new = tried(trial)
            better = (new[0] > found[0]) & ~settled
            best, found = each(partial(select, better), (trial, new), (best, found))
            pace, has_moved = (
                torch.where(better, 2 * pace, pace / 4).clamp(max=1),
                has_moved | better,
            )
        return best._replace(stretch=select(has_moved, _WIDENING * best.stretch, best.stretch))
    except (ValueError, IndexError, RuntimeError, TypeError):
        pass
    return None


def _rates(like: Tensor) -> Tensor:
    return like.new_tensor(_RATES)


def _newton(slope: Tensor, precision: Tensor, pace: Tensor) -> tuple[Correction, Tensor]:
    """A step, and about how many nats [B, K] it would gain."""
    identity = eye(slope.shape[-1], slope)
    excess = precision - identity
    rates = table(_rates, (), slope) * pace.unsqueeze(-1)
    trials = (1 - _FLATTEST) * identity + rates[..., None, None] * excess.unsqueeze(2)
    is_proper = torch.linalg.cholesky_ex(trials)[1] == 0
    rate = (rates * is_proper).amax(-1)[..., None, None]
    factor = torch.linalg.cholesky_ex(identity + rate * excess)[0]
    stretch = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    half = rate * slope @ stretch.mT
    shrink = diagonal(factor).log().sum(-1) + 0.5 * (stretch.square().sum((-1, -2)) - len(identity))
    reach = pace[..., None, None].sqrt()
    return Correction(reach * half @ stretch, stretch), 0.5 * half.square().sum((-1, -2)) + shrink
