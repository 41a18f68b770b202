"""The yardstick for small models: a bootstrap filter in plain eager PyTorch, with no checks."""

import math

import torch
from small_models import Case
from torch import Tensor


def plain_bootstrap(
    case: Case, z: Tensor, inputs: Tensor | None, count: int = 512
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each step's mean, covariance and log-likelihood."""
    f, h = (v if callable(v) else (lambda x, m=z.new_tensor(v).T: x @ m) for v in (case.f, case.h))  # noqa: B008
    spread = None if callable(case.q) else z.new_tensor(case.q).sqrt()
    r = z.new_tensor(case.r or [1.0])
    peak, grid = -0.5 * (2 * math.pi * r).log().sum(), torch.arange(count).to(z)
    x = z.new_empty(len(z), count, len(case.mean)).normal_()
    x, rows = z.new_tensor(case.mean) + z.new_tensor(case.variance).sqrt() * x, []
    for t in range(z.shape[1]):
        u, seen = (
            () if inputs is None else (inputs[:, t, None].expand(-1, count, -1),),
            z[:, t, None],
        )
        x = f(x, *u) + (case.q(x, *u).sqrt() if spread is None else spread) * torch.randn_like(x)
        if case.r is None:
            log_weights = h(x, *u).log_prob(seen).sum(-1)
        else:
            log_weights = peak - 0.5 * ((seen - h(x, *u)).square() / r).sum(-1)
        weights = log_weights.softmax(-1).unsqueeze(1)
        mean = weights @ x
        centred = x - mean
        rows.append((mean, (centred.mT * weights) @ centred, log_weights.logsumexp(-1)))
        places = (grid + torch.rand_like(seen[..., 0])) / count
        index = torch.searchsorted(weights[:, 0].cumsum(-1), places).clamp(max=count - 1)
        x = x.gather(1, index.unsqueeze(-1).expand_as(x))
    return rows
