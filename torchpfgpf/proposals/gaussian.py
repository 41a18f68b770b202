"""One Gaussian as the proposal: the predictive's image under an affine flow."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..flows.affine import AffineMap
from ..numerics.linalg import all_finite, diagonal, inverse_factor, select
from ..numerics.moments import effective_size, or_least, weighted_moments
from ..numerics.small import cholesky, product, solve_lower, transposed
from ..numerics.trees import each
from ..numerics.whitening import WhitenedGaussian
from ..step.draws import can_balance
from ..step.interface import Step, Update
from .cloud import defended, defensive


class GaussianCloud(NamedTuple):
    flow: AffineMap
    share: float  # Of the particles, those that stayed at the predictive.
    points: Tensor  # [B, N, d]
    xi: Tensor  # [B, d, N]; the same as columns, which is how they are stored
    eta: Tensor  # [B, d, N]; where the flow would have had to take them from

    @staticmethod
    def draw(step: Step, flow: AffineMap, count: int) -> "GaussianCloud":
        """Few particles can spare none for the predictive. They have the flow's own moments, so
        that even weights give those back exactly."""
        assert step.draws is not None
        size = flow.root.shape[1]
        if not can_balance(count // 2, size):
            xi = product(flow.root, eta := step.draws.even(size, count), flow.mean)
            return GaussianCloud(flow, 0.0, xi.mT, xi, eta)
        normals = step.draws.particles(size, count)
        is_moved, share = defensive(normals, tuning.gaussian.defensive)
        xi = torch.where(is_moved, product(flow.root, normals, flow.mean), normals)
        return GaussianCloud(flow, share, xi.mT, xi, flow.back(xi))

    def at(self, points: Tensor) -> "GaussianCloud":
        xi = transposed(points)
        return GaussianCloud(self.flow, self.share, xi.mT, xi, self.flow.back(xi))

    def log_ratio(self) -> Tensor:
        return defended(self.flow.log_ratio(self.xi, self.eta), self.share)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.flow.moments()

    def matched_eta(self) -> Tensor:
        """``eta``, standardised so that it gives the flow's own moments back if the flow is exact.

        The particles that stayed behind upset the balance of the draws, and a filter with a long
        memory would add that noise up.
        """
        _, size, count = self.eta.shape
        if not self.share or (size <= tuning.policy.few and count >= tuning.gaussian.plenty):
            return self.eta
        own = self.flow.log_ratio(self.xi, self.eta)
        mean, cov = weighted_moments(self.eta.mT, (own - defended(own, self.share)).softmax(-1))
        return solve_lower(cholesky(cov), self.eta - mean.unsqueeze(-1))


def matched(step: Step, predictive: WhitenedGaussian, last: Update) -> AffineMap:
    """The flow to the moments that the ``last`` particles found, a little wider. This is adaptive
    importance sampling by moment matching (Oh and Berger, 1992)."""
    block = predictive.block()
    lower = inverse_factor(block)
    cov = product(product(lower, predictive.seen(predictive.seen(last.cov), -2)), lower.mT)
    cov = cov + torch.diag_embed(diagonal(block) == 0)
    flow = AffineMap.to(
        product(lower, predictive.seen(last.mean - predictive.mean).unsqueeze(-1)), cov
    )
    return flow.widened().where(all_finite(flow.log_shrink), step.control, predictive)


@torch.no_grad()
def clipped_weight_pmc(step: Step, predictive: WhitenedGaussian, count: int) -> AffineMap:
    """Match again and again, with the largest weights clipped to one value, so that some always
    count (Koblents and Míguez, 2015). Each round cuts the volume to about their share of it."""
    flow = AffineMap.identity(predictive)
    is_done = torch.zeros_like(flow.mean[:, 0, 0], dtype=torch.bool)
    for _ in range(2 * tuning.policy.rounds):
        cloud = GaussianCloud.draw(step, flow, count)
        found = step.likelihood.log_prob(predictive.states(cloud.xi)) - cloud.log_ratio()
        largest = found.nan_to_num(-math.inf, -math.inf, -math.inf).topk(math.isqrt(count)).values
        clip = largest.nan_to_num(neginf=math.inf).amin(-1, keepdim=True)
        found = or_least(found)
        mean, cov = weighted_moments(cloud.points, found.minimum(clip).softmax(-1))
        cov = cov + flow.moments()[1] * count ** (-2 / predictive.size())  # A particle's own cell.
        flow = each(partial(select, is_done), flow, AffineMap.to(mean.unsqueeze(-1), cov).widened())
        is_done = is_done | (effective_size(found.softmax(-1)) >= tuning.policy.resolved * count)
        if step.control.all(is_done):
            break
    return flow
