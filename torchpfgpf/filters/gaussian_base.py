"""Filters whose belief is one Gaussian, and the backward passes that smooth and sample it."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Generator, Tensor

from ..loop.arguments import Sequences
from ..loop.call import Finished
from ..loop.chunks import chunk_size
from ..loop.results import Estimate
from ..models.values import difference
from ..numerics.associative import Affine
from ..numerics.linalg import eye, outer, psd_factor, select, symmetric
from ..numerics.sampling import normal
from ..numerics.trees import each, joined
from ..step.interface import Regression
from .smoother import Smoother


class GaussianFilter(Smoother):
    """Each of its steps can return its prediction as a `Regression`."""

    _has_one_gaussian = _unconstrains = True

    def _backward(
        self, run: Finished, data: Sequences, count: int | None, generator: Generator | None
    ) -> tuple[Estimate, Tensor | None]:
        """The Rauch-Tung-Striebel recursion, and draws of the joint Gaussian that it implies."""
        assert run.regression is not None
        means, last = run.beliefs.mean, run.state._belief
        back = _backward(run.regression, means, data.active, self.model.angles)
        offsets, cov = back.carried(torch.zeros_like(last.mean[..., None]), last.cov)
        assert cov is not None and back.noise is not None
        mean, cov = means + offsets[..., 0].flip(1), symmetric(cov).flip(1)
        found = run.estimate(run.beliefs._replace(mean=mean, spread=cov))
        if count is None:
            return found, None
        draws = normal((*mean.shape, count), data.z, generator)
        fresh = back._replace(shift=psd_factor(back.noise) @ draws[:, 1:], noise=None)
        offsets = fresh.carried(psd_factor(last.cov) @ draws[:, 0], None)[0]
        paths, support = mean.unsqueeze(2) + offsets.flip(1).mT, run.state._shape.support
        return found, paths if support is None else support.constrained(paths)


def _backward(
    regression: Regression, means: Tensor, active: Tensor | None, angles: Sequence[int]
) -> Affine:
    """From the last step to the second: the law of the state before it, given its own. Both are
    measured from their filtered ``means`` [B, T, D]. A step that is not ``active`` changes none."""
    moved = difference(means, regression.mean, angles)
    rows = each(lambda v: v.flatten(0, 1), (regression, moved))
    count, size = rows[1].shape
    chunk = chunk_size(count, 4 * size**2, means.device)
    parts = [
        _reversed(*each(lambda v, i=i: v[i : i + chunk], rows)) for i in range(0, count, chunk)
    ]
    found = each(lambda v: v.unflatten(0, means.shape[:2]), joined(parts))
    # After a joint update, a regression is about another point than the filtered mean.
    apart = difference(regression.origin, means.roll(1, 1), angles)
    found = found._replace(shift=found.shift + apart.unsqueeze(-1))
    if active is not None:
        still = Affine(eye(size, means), *[means.new_zeros(())] * 2)
        found = each(partial(select, active), found, still)
    return each(lambda v: v[:, 1:].flip(1), found)


def _reversed(regression: Regression, moved: Tensor) -> Affine:
    _, cov, gain, _ = regression.given(regression.mean, torch.zeros_like(regression.noise))
    gain = regression.factor @ gain
    return Affine(gain, gain @ moved.unsqueeze(-1), outer(regression.factor @ psd_factor(cov)))
