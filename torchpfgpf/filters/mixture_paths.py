"""Drawing paths backward through a Gaussian sum, by each Gaussian's linearised transition.

Given the next state, a path picks a Gaussian by how likely that one was to lead there, and draws
from its conditional distribution. The transition's density is not needed.
"""

import torch
from torch import Generator, Tensor

from ..loop.beliefs import Gaussians
from ..loop.call import Finished
from ..models.values import difference
from ..numerics.linalg import log_volume, psd_factor, select
from ..numerics.sampling import normal, resampled
from ..numerics.trees import each


@torch.no_grad()
def backward_paths(
    run: Finished, active: Tensor | None, count: int, generator: Generator | None
) -> Tensor:
    """[B, T, count, D]. A step that is not ``active`` [B, T] repeats the state."""
    weights, means, covs = run.beliefs.components
    parts = weights[:, 0].shape
    found = [Gaussians(weights[:, -1], means[:, -1], None, covs[:, -1]).draws(count, generator)]
    for step in range(weights.shape[1] - 1, 0, -1):
        line = each(lambda v, t=step: v[:, t].flatten(0, 1), run.regression)
        assert line is not None
        _, cov, gain, lower = line.given(line.mean, torch.zeros_like(line.noise))
        after = found[-1].repeat_interleave(parts[1], 0)
        gaps = difference(after, line.mean.unsqueeze(1), run.model.angles)
        logs = (log_volume(lower) - (gaps @ lower.mT).square().sum(-1) / 2).unflatten(0, parts)
        chances = (logs + weights[:, step - 1, :, None].log()).softmax(1).mT
        chosen = resampled(chances.flatten(0, 1), 1, generator).view(parts[0], 1, count, 1)
        e = gaps @ gain.mT + normal(gaps.shape, gaps, generator) @ psd_factor(cov).mT
        before = (line.origin.unsqueeze(1) + e @ line.factor.mT).unflatten(0, parts)
        before = before.take_along_dim(chosen, 1)[:, 0]
        found.append(before if active is None else select(active[:, step], before, found[-1]))
    paths, support = torch.stack(found[::-1], 1), run.state._shape.support
    return paths if support is None else support.constrained(paths)
