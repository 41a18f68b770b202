"""Brute-force answers for the random models, in plain PyTorch. They are kept on disk."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import random_models
import torch
from random_models import Drawn, drawn
from torch import Tensor

SEQUENCES, STEPS = 4, 20
# A step draws blocks of paths until so many count, which leaves an error of 0.01 deviations.
BLOCK, ENOUGH, MOST_BLOCKS = 2**14, 10_000, 64


class Answer(NamedTuple):
    z: Tensor  # [B, T, M]
    mean: Tensor  # [B, T, D]
    std: Tensor
    log_likelihood: Tensor  # [B, T]
    ess: Tensor


def _step(case: Drawn, mean: Tensor, cov: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    """Weigh paths from N(mean, cov) through the transition, and only then fit a Gaussian."""
    root, states, terms = torch.linalg.cholesky(cov), [], []
    for blocks in range(1, MOST_BLOCKS + 1):
        e, w = torch.randn(2, BLOCK, len(mean), dtype=torch.float32).double()
        states.append(case.f(mean + e @ root.T) + case.jolts * w)
        terms.append(case.law(states[-1]).log_prob(z).sum(-1))
        if blocks.bit_count() == 1:
            weights = torch.cat(terms).softmax(0)
            if (ess := 1 / weights.square().sum()) >= ENOUGH:
                break
    x = torch.cat(states)
    centred = x - (mean := weights @ x)
    total = torch.cat(terms).logsumexp(0) - mean.new_tensor(len(x)).log()
    return mean, centred.T * weights @ centred, total, ess


def _gaussian_limit(case: Drawn) -> Answer:
    x, rows = case.start + case.spread * torch.randn(SEQUENCES, len(case.start)), []
    beliefs = [(case.start, case.spread**2 * torch.eye(len(case.start)))] * SEQUENCES
    for _ in range(STEPS):
        x = case.f(x) + case.jolts * torch.randn_like(x)
        z = case.law(x).sample()
        found = [_step(case, *belief, row) for belief, row in zip(beliefs, z, strict=True)]
        beliefs = [parts[:2] for parts in found]
        mean, cov, total, ess = map(torch.stack, zip(*found, strict=True))
        rows.append((z, mean, cov.diagonal(0, 1, 2).sqrt(), total, ess))
    return Answer(*(torch.stack(column, 1) for column in zip(*rows, strict=True)))


def gaussian_limit(number: int, folder: str) -> Answer:
    """Data from a model, and what a Gaussian belief makes of them with countless particles."""
    sources = b"".join(Path(name).read_bytes() for name in (__file__, random_models.__file__))
    path = Path(folder) / f"brute-{hashlib.sha256(sources).hexdigest()[:8]}" / f"{number}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(number)
        torch.save(tuple(_gaussian_limit(drawn(number))), part := path.with_suffix(".part"))
        part.replace(path)
    return Answer(*torch.load(path))
