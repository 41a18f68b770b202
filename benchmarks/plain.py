"""The yardstick for small models: a bootstrap filter in plain eager PyTorch, with no checks."""

import math
from collections.abc import Callable

import torch
from small_models import Case
from torch import Tensor

Part = Callable[[Tensor, int], Tensor]  # Of the particles and the step's number.


def plain_bootstrap(
    case: Case, z: Tensor, inputs: Tensor | None, count: int = 512
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each step's mean, covariance and log-likelihood."""
    f, h = (v if callable(v) else (lambda x, m=z.new_tensor(v).T: x @ m) for v in (case.f, case.h))  # noqa: B008
    spread = None if callable(case.q) else z.new_tensor(case.q).sqrt()
    r = z.new_tensor(case.r or [1.0])
    peak = -0.5 * (2 * math.pi * r).log().sum()

    def given(t: int) -> tuple[Tensor, ...]:
        return () if inputs is None else (inputs[:, t, None].expand(-1, count, -1),)

    def move(x: Tensor, t: int) -> Tensor:
        u = given(t)
        return f(x, *u) + (case.q(x, *u).sqrt() if spread is None else spread) * torch.randn_like(x)

    def score(x: Tensor, t: int) -> Tensor:
        if case.r is None:
            return h(x, *given(t)).log_prob(z[:, t, None]).sum(-1)
        return peak - 0.5 * ((z[:, t, None] - h(x, *given(t))).square() / r).sum(-1)

    x = z.new_empty(len(z), count, len(case.mean)).normal_()
    return bootstrap(
        z.new_tensor(case.mean) + z.new_tensor(case.variance).sqrt() * x, move, score, z
    )


def bootstrap(x: Tensor, move: Part, score: Part, z: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The same from the particles ``x``. A field gets variances in the place of a covariance."""
    rows, count = [], x.shape[1]
    grid = torch.arange(count, dtype=x.dtype, device=x.device)
    for t in range(z.shape[1]):
        x = move(x, t)
        log_weights = score(x, t)
        weights = log_weights.softmax(-1).unsqueeze(1)
        mean = weights @ x
        centred = x - mean
        cov = (
            (centred.mT * weights) @ centred if x.shape[2] <= count else weights @ centred.square()
        )
        rows.append((mean, cov, log_weights.logsumexp(-1)))
        places = (grid + torch.rand_like(z[:, t, :1])) / count
        index = torch.searchsorted(weights[:, 0].cumsum(-1), places).clamp(max=count - 1)
        x = x.gather(1, index.unsqueeze(-1).expand_as(x))
    return rows
