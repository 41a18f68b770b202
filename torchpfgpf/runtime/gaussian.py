"""Filters whose belief is one Gaussian, and the backward pass that smooths it."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..flows.through import looked_back
from ..models.values import ArrayLike
from ..numerics.angles import Angles
from ..numerics.linalg import (
    diagonal,
    matvec,
    outer,
    psd_factor,
    safe_sqrt,
    select,
)
from ..problem.step import Regression
from . import arguments
from .base import Filter
from .results import FilterResult, as_given


class GaussianFilter(Filter):
    """A filter that can smooth. Each of its steps can return its prediction as a `Regression`."""

    def smooth(
        self,
        z: ArrayLike,
        inputs: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        progress: bool = False,
    ) -> FilterResult:
        """Like calling the filter, but each mean and covariance uses all the observations.

        This is the Rauch-Tung-Striebel recursion over the filter's stored moments.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data.z, generator, data.given_shape):
            arguments.check_memory(self, data, kept_matrices=4)
            run = self._run(data, None, generator, smoothing=True, progress=progress)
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
            return as_given(replace(result, mean=mean, std=safe_sqrt(diagonal(cov)), cov=cov), data)


def _backward(line: Regression, next_mean: Tensor, next_cov: Tensor) -> tuple[Tensor, Tensor]:
    shift, cov, _ = looked_back(line, next_mean, next_cov)
    return line.origin + matvec(line.factor, shift), outer(line.factor @ psd_factor(cov))
