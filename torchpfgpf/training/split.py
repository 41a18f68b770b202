"""A split-data likelihood (Rydén, 1994), which leads a search most of the way at little cost.

A recording is cut into short segments, which run once, as one batch. Each starts from the belief
that the filter had there at the first parameters, so no gradient passes between them.
"""

import torch
from torch import Generator, Tensor

from ..filters.base import Filter
from ..loop.arguments import Sequences
from ..loop.history import Series

_LENGTH = 24
LEAST_STEPS = 6 * _LENGTH


class Split:
    """Of ``data`` after its first few steps. A run of the ``filter`` gave the ``columns``."""

    def __init__(self, filter: Filter, data: Sequences, columns: Series) -> None:
        self.filter, steps = filter, data.z.shape[1]
        last = (steps - 1) % _LENGTH  # Of the steps that are left out.
        self.mean, self.cov = (v[:, last:-1:_LENGTH].flatten(0, 1).clone() for v in columns[:2])
        self.given = data.between(last + 1, steps).cut(_LENGTH).as_given()

    def __call__(self, generator: Generator) -> Tensor:
        steps = self.mean.new_ones(len(self.mean), dtype=torch.long)
        start = self.filter._state_of(self.mean, self.cov, steps, generator)
        run = self.filter(*self.given, generator, state=start, keep_cov=False, parallel=False)
        return run.log_likelihood.sum()
