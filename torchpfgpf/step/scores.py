"""The likelihood's gradient at a few points, and how particles should follow the parameters.

Write a particle as ``x = mean + basis @ xi``. If ``x`` is held still under autograd, the gradient
comes from the predictive's density, and explodes where that is thin. If ``xi`` is, it comes from
the likelihood's gradient, and explodes where that is sharp. Any movement of the particles gives the
same expectation, and that of the posterior itself gives no noise. For a Gaussian posterior it is
affine: a partially non-centred parametrisation (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..backend.device_sync import Checks, constant
from ..backend.internals import in_transform
from ..numerics import derivatives
from ..numerics.linalg import all_finite, eye
from ..numerics.roots import clear_factor
from ..numerics.small import product, scaled_product, solve_lower
from ..numerics.whitening import Centring, WhitenedGaussian
from .faults import Faults
from .likelihood import Likelihood

# Following the likelihood's parameters adds as much noise as it takes away where the line explains
# about 0.85 of the points' spread. A neural decoder's posterior can be at 0.7, and two sharp modes'
# near 0. So it fades from 1 down to this.
_LEAST_EXPLAINED = 0.75


class Scores(NamedTuple):
    xi: Tensor  # [B, d, n]
    values: Tensor  # [B, n]; the log-likelihood there
    slopes: Tensor  # [B, d, n]; its gradient by xi

    def are_finite(self) -> Tensor:
        return all_finite(self.values + self.slopes.sum(1))

    def centring(self, checks: Checks) -> tuple[Centring, Tensor | None]:
        """That of the Gaussian which fits the posterior's gradient ``s = slopes - xi``; and whether
        [B] there is one, unless that is known.

        A Gaussian has ``xi = mean - cov @ s``, so both come from a regression on s. A likelihood
        that ends has a jump, which no gradient feels; there they are zero, and x is held.
        """
        _, size, count = self.xi.shape
        slopes, holds = self.slopes, None
        if not (checks.skips_finite(self.values) and checks.skips_finite(slopes)):
            slopes, holds = slopes.nan_to_num(0.0, 0.0, 0.0), self.are_finite()
        both = torch.cat([self.xi - slopes.detach(), self.xi], 1)
        centre = both.mean(-1, keepdim=True)
        both = both - centre
        moments = product(both, both.mT)
        gram, spread = moments[:, :size, :size], moments[:, size:, size:]
        factor, is_clear = clear_factor(gram, checks)
        lower = solve_lower(factor, eye(size, gram).expand_as(factor))
        fit = product(product(lower, both[:, :size]).mT, lower)  # [B, n, d]; the line's slopes
        cov = product(fit.mT, both[:, size:].mT)
        if holds is not None or not is_clear:
            holds = all_finite(cov) if holds is None else all_finite(cov) & holds
            cov, centre, fit = (
                torch.where(holds.view(-1, 1, 1), v, 0.0) for v in (cov, centre, fit)
            )
        mean = scaled_product(cov.mT, centre[:, :size], -1, centre[:, size:])
        if not slopes.requires_grad:
            return Centring(cov, mean), holds
        # The likelihood's parameters change its gradient, here as a line in s too. The line's value
        # at the mean shifts the posterior, and its slope stretches it. That is mostly noise unless
        # the posterior is near a Gaussian. This R^2 is 1 just for that, in any coordinates.
        cross = moments[:, :size, size:]
        explained, total = (v.sum((1, 2), keepdim=True) for v in (cross * cross.mT, gram * spread))
        trust = (explained / total - _LEAST_EXPLAINED) / (1 - _LEAST_EXPLAINED)
        trust = trust.clamp(0, 1).nan_to_num(0.0)
        at_the_mean = scaled_product(fit, centre[:, :size], -1, constant(_share, count, fit))
        line = torch.cat([at_the_mean, 0.5 * fit], -1) * trust
        pull, bend = product(derivatives.first_order_change(slopes), line).split([1, size], -1)
        shift = scaled_product(bend.mT, mean, -1, product(cov, pull))
        return Centring(cov, mean, torch.cat([shift, bend.mT], -1)), holds


def _share(count: int, like: Tensor) -> Tensor:
    return like.new_full((1, 1, 1), 1 / count)


def scores_at(likelihood: Likelihood, predictive: WhitenedGaussian, xi: Tensor) -> Scores:
    """With a slope of zero where there is none."""
    found = scores_by_state(likelihood, predictive, xi)[0]
    return found._replace(slopes=found.slopes.nan_to_num(0.0, 0.0, 0.0))


def scores_by_state(
    likelihood: Likelihood, predictive: WhitenedGaussian, xi: Tensor, faults: Faults | None = None
) -> tuple[Scores, Tensor]:
    """With the gradient [B, n, D] by the state itself."""
    # The caller's checkpoint would answer this backward pass by running all the steps again.
    is_plain = not (torch.compiler.is_compiling() or in_transform())
    with saved_tensors_hooks(Tensor.detach, Tensor.detach) if is_plain else nullcontext():
        values, by_state = derivatives.slopes(
            lambda x: likelihood.log_prob(x, faults),
            predictive.states(xi),
            likelihood.sensors.derivative,
        )
    return Scores(xi, values, product(predictive.basis.mT, by_state.mT)), by_state
