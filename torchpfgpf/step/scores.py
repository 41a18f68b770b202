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

from ..backend.internals import in_transform
from ..numerics import derivatives
from ..numerics.linalg import all_finite, eye, psd_factor
from ..numerics.small import product, scaled_product, solve_lower
from ..numerics.whitening import Centring, WhitenedGaussian
from .faults import Faults
from .likelihood import Likelihood

# The mean eigenvalue of Cov(xi) Cov(s) is 1 for draws of a Gaussian posterior. It is about 10 at
# the sigma points of a widened one, and in the thousands across two sharp modes.
_WIDEST = 12.0


class Scores(NamedTuple):
    xi: Tensor  # [B, d, n]
    values: Tensor  # [B, n]; the log-likelihood there
    slopes: Tensor  # [B, d, n]; its gradient by xi, and zero where it has none

    def centring(self) -> Centring:
        """That of the Gaussian which fits the posterior's gradient ``s = slopes - xi``.

        A Gaussian has ``xi = mean - cov @ s``, so both come from a regression on s. A likelihood
        that ends has a jump, which no gradient feels; there they are zero, and x is held.
        """
        size = self.xi.shape[1]
        both = torch.cat([self.xi - self.slopes.detach(), self.xi], 1)
        centre = both.mean(-1, keepdim=True)
        both = both - centre
        gram, cross = product(both[:, :size], both.mT).split(size, -1)
        lower = solve_lower(factor := psd_factor(gram), eye(size, gram).expand_as(factor))
        cov = product(lower.mT, product(lower, cross))
        holds = all_finite(self.values) & all_finite(cov)
        cov, centre = _where(holds, cov), _where(holds, centre)
        mean = scaled_product(cov.mT, centre[:, :size], -1, centre[:, size:])
        if not self.slopes.requires_grad:
            return Centring(cov, mean)
        # The likelihood's parameters change its gradient, here as a line in s too. The line's value
        # at the mean shifts the posterior, and its slope stretches it. Across separate modes a
        # stretch is all noise, so it fades where the points lie far wider than s says they should.
        fit = _where(holds, product(product(lower, both[:, :size]).mT, lower))
        width = (gram * product(both[:, size:], both[:, size:].mT)).sum((1, 2), keepdim=True)
        trust = (_WIDEST * size * both.shape[2] ** 2 / width).clamp(max=1).nan_to_num(0.0)
        change = derivatives.first_order_change(self.slopes) * trust
        bend = product(change, fit)
        pull = scaled_product(bend, centre[:, :size], -1, change.mean(-1, keepdim=True))
        shift = scaled_product(bend.mT, mean, -0.5, product(cov, pull))
        return Centring(cov, mean, torch.cat([shift, 0.5 * bend.mT], -1))


def _where(holds: Tensor, value: Tensor) -> Tensor:
    return torch.where(holds.view(-1, 1, 1), value, 0.0)


def scores_at(likelihood: Likelihood, predictive: WhitenedGaussian, xi: Tensor) -> Scores:
    return scores_by_state(likelihood, predictive, xi)[0]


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
    slopes = product(predictive.basis.mT, by_state.mT)
    if slopes.requires_grad:  # A point without a slope counts as one without a value.
        values = values + 0 * slopes.detach().sum(1)
    return Scores(xi, values, slopes.nan_to_num(0.0, 0.0, 0.0)), by_state
