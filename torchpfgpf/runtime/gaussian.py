"""Filters whose belief is one Gaussian, and the backward passes that smooth and sample it."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..numerics.angles import Angles
from ..numerics.linalg import (
    diagonal,
    matvec,
    outer,
    psd_factor,
    safe_sqrt,
    select,
)
from ..numerics.memory import require_memory
from ..numerics.sampling import normal
from ..problem.step import Regression
from . import arguments
from .arguments import Sequences
from .base import Filter
from .footprint import check_memory
from .results import FilterResult, as_given
from .state import FilterState


class GaussianFilter(Filter):
    """A filter that can smooth. Each of its steps can return its prediction as a `Regression`."""

    _keeps_a_root = True

    def smooth(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        progress: bool = False,
    ) -> FilterResult:
        """Like calling the filter, but each mean and covariance uses all the observations.

        This is the Rauch-Tung-Striebel recursion over the filter's stored moments.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data, generator):
            return as_given(self._smoothed(data, state, generator, progress)[0], data)

    def sample_paths(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int = 1,
        state: FilterState | None = None,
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
            result, regressions = self._smoothed(data, state, generator, progress)
            draws = normal((*result.mean.shape[:2], count, result.mean.shape[2]), data.z, generator)
            offsets = [draws[:, -1] @ psd_factor(result.state.cov).mT]
            for t, fresh in reversed(list(enumerate(draws[:, :-1].unbind(1), 1))):
                earlier = _offsets_before(regressions[t], offsets[-1], fresh)
                if data.active is not None:
                    earlier = select(data.active[:, t], earlier, offsets[-1])
                offsets.append(earlier)
            paths = result.mean + torch.stack(offsets[::-1], 2).transpose(0, 1)
        return paths if len(data.given_shape) == 3 else paths[:, 0]

    def _smoothed(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        progress: bool,
    ) -> tuple[FilterResult, list[Regression]]:
        check_memory(self, data.z, kept_matrices=4)
        run = self._run(data, state, generator, smoothing=True, progress=progress)
        result = run.result()
        means, covs = list(result.mean.unbind(1)), list(run.columns.spread.unbind(1))
        angles = Angles.of(self.model.angles, result.mean)
        for t in reversed(range(1, len(means))):
            regression = run.regressions[t]
            later = means[t] if angles is None else angles.near(means[t], regression.mean)
            mean, cov = _backward(regression, later, covs[t])
            if data.active is not None:
                mean = select(data.active[:, t], mean, means[t - 1])
                cov = select(data.active[:, t], cov, covs[t - 1])
            means[t - 1], covs[t - 1] = mean, cov
        mean, cov = torch.stack(means, 1), torch.stack(covs, 1)
        return replace(result, mean=mean, std=safe_sqrt(diagonal(cov)), cov=cov), run.regressions


def _backward(regression: Regression, next_mean: Tensor, next_cov: Tensor) -> tuple[Tensor, Tensor]:
    shift, cov, _, _ = regression.given(next_mean, next_cov)
    return regression.origin + matvec(regression.factor, shift), outer(
        regression.factor @ psd_factor(cov)
    )


def _offsets_before(regression: Regression, offsets: Tensor, draws: Tensor) -> Tensor:
    """Where paths were [B, S, D], from the smoothed mean, a step before they are at ``offsets``."""
    _, cov, gain, _ = regression.given(regression.mean, torch.zeros_like(regression.noise))
    return (offsets @ gain.mT + draws @ psd_factor(cov).mT) @ regression.factor.mT
