"""Collecting a scan's updates into tensors with a time axis."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, safe_sqrt, select, variances
from ..numerics.trees import each
from ..step.interface import METHODS, Belief, Regression, Update
from .beliefs import Ensemble, Gaussians, Mixture, Particles
from .chunks import STEPS_AT_ONCE
from .state import components_of, particles_of


class Series(NamedTuple):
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
    # The weights, means and covariances of a mixture; or the weights, particles and their parents.
    components: list[Tensor]

    def moments(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The means, the standard deviations, and the covariances if they were kept."""
        cov = self.spread if self.spread.ndim == 4 else None
        return self.mean, safe_sqrt(self.spread if cov is None else diagonal(cov)), cov

    def mixture(self, support_key: str | None) -> Mixture | None:
        """Each step's belief, if enough of it was kept."""
        if not self.components:
            has_cov = self.spread.ndim == 4
            return Gaussians.of(self.mean, self.spread, support_key) if has_cov else None
        weights, means, *rest = self.components
        if rest and rest[0].is_floating_point():
            return Gaussians(weights, means, support_key, rest[0])
        return (Particles if rest else Ensemble)(weights, means, support_key)


class Segment(NamedTuple):
    """What some steps in a row gave. All but the last ``belief`` lead with [B, T]."""

    columns: Series
    regression: Regression | None  # Only for smoothing.
    predicted: Series | None  # The beliefs before each observation, if they were asked for.
    belief: Belief

    def held(self, active: Tensor | None, before: Belief) -> "Segment":
        """With each sequence's last belief in the steps that are not ``active`` [B, T]. One that
        has none that is keeps the belief from ``before``."""
        if active is None:
            return self
        belief = each(partial(select, active[:, 0]), self.belief, before)

        def repeated(columns: Series) -> Series:
            last = belief.cov if columns.spread.ndim == 4 else diagonal(belief.cov)
            return columns._replace(
                mean=select(active, columns.mean, belief.mean.unsqueeze(1)),
                spread=select(active, columns.spread, last.unsqueeze(1)),
            )

        predicted = None if self.predicted is None else repeated(self.predicted)
        return Segment(repeated(self.columns), self.regression, predicted, belief)


def in_a_row(segments: list[Segment]) -> Segment:
    """As one. Only filters with one Gaussian make several."""
    if len(segments) == 1:
        return segments[0]
    columns, regression, predicted = each(
        lambda *parts: torch.cat(parts, 1), *(segment[:3] for segment in segments)
    )
    return Segment(columns, regression, predicted, segments[-1].belief)


class History:
    def __init__(
        self, like: Tensor, particles: int, method: str, keep_cov: bool, keep_particles: bool
    ) -> None:
        self.keep_cov, self.keep_particles = keep_cov, keep_particles
        self.full = like.new_full((len(like),), particles)
        self.zero = torch.zeros_like(self.full)
        self.no_fault = torch.zeros_like(self.full, dtype=torch.long)
        self.method, self.no = self.no_fault + METHODS.index(method), self.no_fault > 0
        self.rows: list[list[Tensor]] = []
        self.blocks: list[list[Tensor]] = []
        self.kept: list[Regression] = []

    def append(self, update: Update, faults: Tensor | None) -> None:
        row = [
            update.mean,
            update.cov if self.keep_cov else variances(update.cov).clone(),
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
        if self.keep_particles and update.carry:
            row += particles_of(update.carry) or ()
            row += () if update.parents is None else (update.parents,)
        self.rows.append(row)
        if update.regression is not None:
            self.kept.append(update.regression)
        if len(self.rows) == STEPS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if self.rows:
            self.blocks.append([torch.stack(column, 1) for column in zip(*self.rows, strict=True)])
            self.rows = []

    def regressions(self) -> Regression | None:
        return each(lambda *parts: torch.stack(parts, 1), *self.kept) if self.kept else None

    def columns(self) -> Series:
        self._flush()
        if len(self.blocks) > 1:
            self.blocks = [[torch.cat(column, 1) for column in zip(*self.blocks, strict=True)]]
        parts: list[Any] = [*self.blocks[0][:10], self.blocks[0][10:]]
        found = Series(*parts)
        # With few particles a flow may have taken more, which the caller does not count.
        ess = found.ess.detach().minimum(self.full.unsqueeze(-1))
        return found._replace(nis=found.nis.detach(), ess=ess)
