"""How much it matters that f is not linear.

The ordinary update takes the residual of f's linear regression for noise. That does harm only in a
coordinate where the residual is both a large part of that noise, and a part of the posterior.
In a few dimensions, noise that is not Gaussian matters always.
"""

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import diagonal
from ..step.interface import Nonlinearity, Step, Update


def share(
    step: Step, found: Nonlinearity, update: Update, may_join: bool
) -> tuple[Tensor, Tensor | None] | None:
    """The joint update's share [B], and the inflation [B, D, D] that stands in for the rest of it.
    Both are continuous in the model. None where both are known to be zero."""
    assert found.residual is not None
    joint, noise = tuning.joint, found.regression.noise
    is_shaped = found.is_shaped and noise.shape[-1] <= tuning.policy.few
    excess = diagonal(torch.sub(found.residual, noise, alpha=joint.of_noise))
    if not is_shaped and step.control.skips(excess, 0):
        return None
    # Each is 1 where the residual begins to matter.
    residual, floor = diagonal(found.residual), torch.finfo(noise.dtype).tiny
    in_noise = residual / (joint.of_noise * diagonal(noise)).clamp(min=floor)
    in_posterior = residual / (joint.of_posterior * diagonal(update.cov)).clamp(min=floor)

    part = (in_noise.minimum(in_posterior).amax(-1) - 1) / (joint.ramp - 1)
    part = part.nan_to_num(0.0).clamp(int(may_join and is_shaped), int(may_join))
    if step.first:  # No earlier step has left an error that could repeat.
        return part, None
    times = step.likelihood.where_seen((in_noise.amax(-1) - 1).clamp(0, 1) * (1 - part))
    times = times / in_posterior.amax(-1).clamp(min=1 / joint.inflation)
    return part, (found.residual + found.residual.mT) * (0.5 * times).view(-1, 1, 1)
