"""Weighing a few fixed points, to see where the posterior is and how well a flow would do."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..numerics.frame import Frame
from ..numerics.linalg import eye
from ..numerics.moments import effective_size
from ..numerics.small import cholesky, log_pivots, product, solve_lower, squared_norms
from ..problem.domain import revived
from ..problem.likelihood import Likelihood
from ..problem.points import WIDE, net, sigma_points
from .gaussian import DEFENSIVE_SHARE, AffineMap, blended_moments, log_ratio

# A proposal that is too wide costs little, and one that is too narrow much. So the covariance that
# the net measures is multiplied by this, and gains a share of the predictive's.
_WIDENING, _MARGIN = 1.4, 0.02


class Rehearsal(NamedTuple):
    xi: Tensor  # [B, d, n]
    log_ratio: Tensor  # [B, n]; the points' log-density, less the predictive's
    weights: Tensor  # [B, n]
    ess: Tensor  # [B]
    misfit: Tensor | float  # [B]; the least squared standardised residual, under Gaussian noise

    def inflation(self, flow: AffineMap) -> Tensor:
        """How many of the ``flow``'s particles would count as one; [B].

        That is their mean squared weight, which these points estimate by importance sampling.
        Far points count for more, as they do in a variance: a small, distant mode matters.
        """
        eta = flow.back(self.xi)
        odds = (self.log_ratio - log_ratio(flow.log_gain(self.xi, eta), DEFENSIVE_SHARE)).exp()
        _, size, count = eta.shape
        terms = self.weights * self.weights * odds
        return torch.addcmul(terms, terms, squared_norms(eta), value=1 / size).sum(-1) * (count / 2)

    def matched(self) -> AffineMap:
        """The flow to a Gaussian with the points' moments, and a little more width."""
        weighted, identity = self.xi * self.weights.unsqueeze(1), eye(self.xi.shape[1], self.xi)
        mean = weighted.sum(-1, keepdim=True)
        cov = torch.add(_MARGIN * identity, product(weighted, (self.xi - mean).mT), alpha=_WIDENING)
        root = cholesky(cov)
        inverse = solve_lower(root, identity.expand_as(root))
        return AffineMap(mean, root, inverse, log_pivots(inverse))

    def corrected(self, flow: AffineMap) -> AffineMap:
        """The ``flow``, moved toward the points' moments as far as they can be trusted."""
        shift, cov = blended_moments(flow.back(self.xi), self.weights, self.ess)
        root = cholesky(cov)
        return AffineMap(
            product(flow.root, shift, flow.mean),
            product(flow.root, root),
            solve_lower(root, flow.inverse),
            flow.log_shrink - log_pivots(root),
        )


def cast_net(likelihood: Likelihood, frame: Frame) -> Rehearsal:
    """Weigh the net, which lies over the whole predictive."""
    return _weighed(likelihood, frame, *net(frame.size(), frame.mean))


def rehearse(likelihood: Likelihood, frame: Frame, flow: AffineMap) -> Rehearsal:
    """Weigh three equal parts: the flow's images of the inner and outer points, and the inner."""
    points = sigma_points(frame.size(), frame.mean)
    moved = product(flow.root, points.points, flow.mean)
    xi = torch.cat([moved, points.inner.expand(len(moved), -1, -1)], 2)
    eta = flow.back(xi)
    gain = flow.log_gain(xi, eta)
    wide = torch.add(gain, squared_norms(eta), alpha=0.5 - 0.5 / WIDE**2)
    cover = softplus(torch.logaddexp(gain, wide - frame.size() * math.log(WIDE))) - math.log(3)
    return _weighed(likelihood, frame, xi, cover)


def _weighed(likelihood: Likelihood, frame: Frame, xi: Tensor, cover: Tensor) -> Rehearsal:
    x = frame.states(xi)
    log_prob, misfits = likelihood.evaluate(x)
    if log_prob.requires_grad:
        alive = log_prob.isfinite()
        log_prob = likelihood.log_prob(revived(x, alive)).masked_fill(~alive, -math.inf)
    log_prob = log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)
    weights = (log_prob - cover).softmax(-1)
    misfit = 0.0 if misfits is None else misfits.amin(-1)
    return Rehearsal(xi, cover, weights, effective_size(weights), misfit)
