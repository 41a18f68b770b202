"""Collecting a scan's updates into tensors with a time axis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, safe_sqrt
from ..numerics.records import traceable
from ..problem.step import METHODS, Regression, Update
from .chunks import STEPS_AT_ONCE
from .state import components_of


@traceable
class Columns(NamedTuple):
    """Each leads with [B, T]."""

    mean: Tensor
    spread: Tensor  # The covariances, or only the variances.
    log_likelihood: Tensor
    nis: Tensor
    ess: Tensor
    negentropy: Tensor
    faults: Tensor
    method: Tensor
    joint: Tensor
    fell_back: Tensor
    components: list[Tensor]

    def moments(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The means, the standard deviations, and the covariances if they were kept."""
        cov = self.spread if self.spread.ndim == 4 else None
        return self.mean, safe_sqrt(self.spread if cov is None else diagonal(cov)), cov


class History:
    def __init__(self, like: Tensor, particles: int, method: str, keep_cov: bool) -> None:
        self.keep_cov = keep_cov
        self.full = like.new_full((len(like),), particles)
        self.zero = torch.zeros_like(self.full)
        self.no_fault = torch.zeros_like(self.full, dtype=torch.long)
        self.method, self.no = self.no_fault + METHODS.index(method), self.no_fault > 0
        self.rows: list[list[Tensor]] = []
        self.blocks: list[list[Tensor]] = []
        self.regressions: list[Regression] = []

    def append(self, update: Update, faults: Tensor | None) -> None:
        row = [
            update.mean,
            update.cov if self.keep_cov else diagonal(update.cov).clone(),
            update.log_likelihood,
            update.nis,
            self.full if update.ess is None else update.ess,
            self.zero if update.negentropy is None else update.negentropy,
            self.no_fault if faults is None else faults,
            self.method if update.method is None else update.method,
            self.zero if update.joint is None else update.joint,
            self.no if update.fell_back is None else update.fell_back,
        ]
        if self.keep_cov and update.carry:
            row += components_of(update.carry) or ()
        self.rows.append(row)
        if update.regression is not None:
            self.regressions.append(update.regression)
        if len(self.rows) == STEPS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if self.rows:
            self.blocks.append([torch.stack(column, 1) for column in zip(*self.rows, strict=True)])
            self.rows = []

    def columns(self) -> Columns:
        self._flush()
        if len(self.blocks) > 1:
            self.blocks = [[torch.cat(column, 1) for column in zip(*self.blocks, strict=True)]]
        parts: list[Any] = [*self.blocks[0][:10], self.blocks[0][10:]]
        found = Columns(*parts)
        # With few particles a flow may have taken more, which the caller does not count.
        ess = found.ess.detach().minimum(self.full.unsqueeze(-1))
        return found._replace(nis=found.nis.detach(), ess=ess)
