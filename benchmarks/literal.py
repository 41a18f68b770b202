"""The yardstick for speed: the paper's LEDH equations, written out as they are printed.

Eager PyTorch, batched over sequences and particles, with an analytic Jacobian, and one M x M
solve and one D x D ``slogdet`` for each particle and pseudo-time step. Only the flow is here, so
the rest of a filter's step counts against the filters that are compared with it.
"""

import torch
from torch import Tensor


def acoustic(x: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
    """h [..., M] and its Jacobian [..., M, D]."""
    apart = x.unflatten(-1, (-1, 4))[..., None, :, :2] - sensors[:, None]
    distance = apart.norm(dim=-1, keepdim=True)
    slopes = -10 * apart / (distance * (distance + 0.1) ** 2)
    jacobian = torch.cat([slopes, torch.zeros_like(slopes)], -1).flatten(-2)
    return (10 / (distance + 0.1)).sum((-1, -2)), jacobian


def literal_flow(
    particles: Tensor, anchors: Tensor, mean: Tensor, cov: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """Move ``particles`` [B, N, D]. Returns them and the log-determinants [B, N]."""
    grid = torch.linspace(0, 40, 5).to(z)
    sensors = torch.cartesian_prod(grid, grid)
    noise, identity = 0.01 * torch.eye(25).to(z), torch.eye(mean.shape[-1]).to(z)
    eta, bar = particles.unsqueeze(-1), anchors.unsqueeze(-1)
    p, z, mean = cov[:, None], z[:, None, :, None], mean[:, None, :, None]
    sizes = [1.2**j for j in range(29)]
    lam, log_det = 0.0, torch.zeros_like(particles[..., 0])
    for size in sizes:
        eps = size / sum(sizes)
        lam += eps
        value, h = acoustic(bar.squeeze(-1), sensors)
        e = value.unsqueeze(-1) - h @ bar
        ph = p @ h.mT
        a = -0.5 * ph @ torch.linalg.solve(lam * h @ ph + noise, h)
        b = (identity + 2 * lam * a) @ ((identity + lam * a) @ (ph @ ((z - e) / 0.01)) + a @ mean)
        bar = bar + eps * (a @ bar + b)
        eta = eta + eps * (a @ eta + b)
        log_det = log_det + torch.linalg.slogdet(identity + eps * a)[1]
    return eta.squeeze(-1), log_det
