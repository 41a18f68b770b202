"""The likelihood's gradient at a few points, and how particles should follow the parameters.

Write a particle as ``x = mean + basis @ xi``. If ``x`` is held still under autograd, the gradient
comes from the predictive's density, and explodes where that is thin. If ``xi`` is, it comes from
the likelihood's gradient, and explodes where that is sharp. Each blend of the two has the same
expectation. The best is a partially non-centred parametrisation (Papaspiliopoulos, Roberts and
Sköld, 2007), which holds ``x`` in each direction as far as the likelihood pins it there.
"""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..numerics import derivatives
from ..numerics.frame import Centring, Frame
from ..numerics.host import in_transform
from ..numerics.linalg import all_finite, eye, psd_factor, select
from ..numerics.records import traceable
from ..numerics.small import product, solve_lower
from .likelihood import Likelihood


@traceable
class Scores(NamedTuple):
    xi: Tensor  # [B, d, n]
    values: Tensor  # [B, n]; the log-likelihood there
    slopes: Tensor  # [B, d, n]; its gradient by xi, and zero where it has none

    def centring(self) -> Centring:
        """The regression of the likelihood's gradient on the posterior's, as a control variate.

        Where the likelihood ends, it has a jump that no gradient feels, so there x is held.
        """
        size = self.xi.shape[1]
        both = torch.cat([self.slopes - self.xi, self.slopes], 1)
        centre = both.mean(-1, keepdim=True)
        both = both - centre
        gram, cross = product(both[:, :size], both.mT).split(size, -1)
        lower = solve_lower(factor := psd_factor(gram), eye(size, gram).expand_as(factor))
        held = product(lower.mT, product(lower, cross))
        mean = centre[:, size:] - product(held.mT, centre[:, :size])
        holds = all_finite(self.values) & all_finite(held)
        return Centring(
            select(holds, held, eye(size, held)), select(holds, mean, torch.zeros_like(mean))
        )


def scores_at(likelihood: Likelihood, frame: Frame, xi: Tensor) -> Scores:
    # The caller's checkpoint would answer this backward pass by running all the steps again.
    is_plain = not (torch.is_grad_enabled() or torch.compiler.is_compiling() or in_transform())
    with saved_tensors_hooks(Tensor.detach, Tensor.detach) if is_plain else nullcontext():
        values, slopes = derivatives.slopes(
            likelihood.log_prob, frame.states(xi), likelihood.sensors.derivative
        )
    return Scores(xi, values, product(frame.basis.mT, slopes.mT).nan_to_num(0.0, 0.0, 0.0))
