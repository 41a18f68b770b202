"""Filters whose belief is one Gaussian, and the backward passes that smooth and sample it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..backend.memory import require_memory
from ..backend.precision import precise_backward
from ..loop import arguments
from ..loop.arguments import Sequences
from ..loop.chunks import chunk_size
from ..loop.memory_estimate import check_memory
from ..loop.results import FilterResult, as_given
from ..loop.run import SaveOptions
from ..loop.state import FilterState
from ..models.structure import Structured
from ..models.values import ArrayLike, difference, positive_int
from ..numerics.associative import Affine
from ..numerics.linalg import diagonal, eye, outer, psd_factor, safe_sqrt, select, symmetric
from ..numerics.sampling import normal
from ..numerics.trees import each, joined
from ..step.interface import Regression
from .base import Filter


class GaussianFilter(Filter):
    """A filter that can smooth. Each of its steps can return its prediction as a `Regression`."""

    _has_one_gaussian = True

    @precise_backward
    def smooth(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> FilterResult:
        """Like calling the filter, but each mean and covariance uses all the observations.

        This is the Rauch-Tung-Striebel recursion over the filter's stored moments.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data, generator):
            return as_given(self._smoothed(data, state, generator, parallel, progress)[0], data)

    @precise_backward
    def sample_paths(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int = 1,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Draw whole paths [num_samples, B, T, D] of the state, given all the observations.

        They come from the joint Gaussian whose marginals `smooth` returns, and are differentiable.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        count = positive_int(num_samples, "num_samples")
        numbers = 3 * count * data.z[..., 0].numel() * self.model.state_size
        require_memory(numbers * data.z.element_size(), data.z.device, "lower `num_samples`")
        with arguments.running(data, generator):
            result, back = self._smoothed(data, state, generator, parallel, progress)
            assert back.noise is not None
            draws = normal((*result.mean.shape, count), data.z, generator)
            fresh = back._replace(shift=psd_factor(back.noise) @ draws[:, 1:], noise=None)
            offsets = fresh.carried(psd_factor(result.state.cov) @ draws[:, 0], None)[0]
            paths = result.mean + offsets.flip(1).movedim(-1, 0)
        return paths if len(data.given_shape) == 3 else paths[:, 0]

    def _smoothed(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        parallel: bool | None,
        progress: bool,
    ) -> tuple[FilterResult, Affine]:
        check_memory(self, data.z, kept_matrices=6)
        run = self._run(data, state, generator, SaveOptions(smoothing=True), parallel, progress)
        assert run.regression is not None
        result = run.result()
        back = _backward(run.regression, result.mean, data.active, self.model.angles)
        offsets, cov = back.carried(
            torch.zeros_like(result.state.mean[..., None]), result.state.cov
        )
        assert cov is not None
        mean, cov = result.mean + offsets[..., 0].flip(1), symmetric(cov).flip(1)
        return replace(result, mean=mean, std=safe_sqrt(diagonal(cov)), cov=cov), back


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
