"""Filters whose belief is one Gaussian, and the backward pass that smooths it."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..models.values import ArrayLike
from ..numerics.linalg import (
    diagonal,
    matvec,
    outer,
    psd_factor,
    safe_sqrt,
    select,
    whiten,
)
from ..problem.step import Prediction
from . import arguments, stepping
from .base import Filter
from .history import History
from .results import FilterResult


class GaussianFilter(Filter):
    """A filter that can smooth. Each of its steps returns the `Prediction` that it made."""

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
            stepping.check_memory(self, data, kept_matrices=3)
            history = History(data, keep_cov=False)
            steps = []
            for state, prediction in self._scan(data, None, generator, progress):
                assert prediction is not None
                history.append(state)
                steps.append((state.mean, state.cov, prediction))
            means, covs = [steps[-1][0]], [steps[-1][1]]
            for t in reversed(range(1, len(steps))):
                mean, cov = _backward(steps[t - 1][0], steps[t][2], means[-1], covs[-1])
                if data.active is not None:
                    mean = select(data.active[:, t], mean, steps[t - 1][0])
                    cov = select(data.active[:, t], cov, steps[t - 1][1])
                means.append(mean)
                covs.append(cov)
            mean, cov = torch.stack(means[::-1], 1), torch.stack(covs[::-1], 1)
            if len(data.given_shape) < 3:
                mean, cov = mean[0], cov[0]
            return replace(history.result(), mean=mean, std=safe_sqrt(diagonal(cov)), cov=cov)


def _backward(
    mean: Tensor, prediction: Prediction, next_mean: Tensor, next_cov: Tensor
) -> tuple[Tensor, Tensor]:
    root = psd_factor(prediction.cov)
    white_cross = whiten(root, prediction.factor @ prediction.slope.mT)
    gain = white_cross @ whiten(root, torch.diag_embed(torch.ones_like(mean))).mT
    # Joseph's form: a sum of covariances, where the textbook has a difference.
    spread = gain @ psd_factor(prediction.noise + next_cov)
    cov = outer(prediction.factor - gain @ prediction.slope) + outer(spread)
    return mean + matvec(gain, next_mean - prediction.mean), cov
