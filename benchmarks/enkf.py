"""The yardstick for learning dynamics: a differentiable ensemble Kalman filter in plain PyTorch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

MEMBERS = 50


def enkf(
    f: Callable[[Tensor], Tensor],
    process_std: Tensor,
    reading: Callable[[Tensor], tuple[Tensor, Tensor]],
    members: Tensor,
    z: Tensor,
) -> tuple[Tensor, Tensor]:
    """The log-likelihood [B] of ``z`` [B, T, M], and the last ``members`` [B, N, D].

    ``reading`` gives each member's mean and variance of z. The observations are perturbed.
    """
    total = z.new_zeros(len(z))
    for row in z.unbind(1):
        members = f(members) + process_std * torch.randn_like(members)
        means, variances = reading(members)
        centre = means.mean(1, keepdim=True)
        noise = variances.mean(1, keepdim=True) if variances.ndim else variances.expand_as(centre)
        apart = (means - centre).mT / (MEMBERS - 1)
        root = torch.linalg.cholesky(apart @ (means - centre) + torch.diag_embed(noise[:, 0]))
        law = MultivariateNormal(centre[:, 0], scale_tril=root, validate_args=False)
        total = total + law.log_prob(row)
        gain = torch.cholesky_solve(apart @ (members - members.mean(1, keepdim=True)), root)
        members = members + (row[:, None] + noise.sqrt() * torch.randn_like(means) - means) @ gain
    return total, members
