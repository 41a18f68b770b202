"""Collecting the beliefs of a scan into a result."""

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, safe_sqrt
from .arguments import Sequences
from .results import FilterResult
from .state import Components, FilterState, unbatched

_BLOCK = 256


class History:
    def __init__(self, data: Sequences, keep_cov: bool) -> None:
        self.data = data
        self.keep_cov = keep_cov
        self.rows: list[list[Tensor]] = []
        self.blocks: list[list[Tensor]] = []

    def append(self, state: FilterState) -> None:
        self.state = state
        row = [state.mean, diagonal(state.cov).clone(), state.step_log_likelihood, state.ess]
        if self.keep_cov:
            row += [state.cov, *(state.components or ())]
        self.rows.append(row)
        if len(self.rows) == _BLOCK:
            # Many tiny tensors would cost more in bookkeeping than they hold.
            self._flush()

    def _flush(self) -> None:
        if self.rows:
            self.blocks.append([torch.stack(column, 1) for column in zip(*self.rows, strict=True)])
            self.rows = []

    def result(self) -> FilterResult:
        self._flush()
        columns = [torch.cat(column, 1) for column in zip(*self.blocks, strict=True)]
        if self.data.active is not None:
            columns[2] = columns[2] * self.data.active
        state = self.state
        if len(self.data.given_shape) < 3:
            columns, state = [column[0] for column in columns], unbatched(state)
        mean, variance, terms, ess, *rest = columns
        cov = rest[0] if rest else None
        components = Components(*rest[1:]) if rest[1:] else None
        return FilterResult(
            mean, safe_sqrt(variance), cov, terms.sum(-1), terms, ess, state, components
        )
