"""Single-index readings: those whose log-density changes along one direction of the state alone."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .. import tuning
from ..laws import Density
from ..numerics import derivatives
from ..numerics.linalg import diagonal
from ..numerics.whitening import WhitenedGaussian
from .control import Control
from .likelihood import Likelihood
from .sigma_points import few_points


class Directions(NamedTuple):
    likelihood: Likelihood
    predictive: WhitenedGaussian
    rows: Tensor  # [B, M, d]; of length one, or zero where a reading says nothing
    hold: Tensor  # [B]; whether each reading keeps to its direction
    declared: bool  # Whether the directions are the observed coordinates'.

    def log_prob(self, control: Control, along: Tensor) -> Tensor:
        """Each reading's log-density [B, M, G], so far ``along`` its own direction."""
        predictive, (batch, count, nodes) = self.predictive, along.shape
        if self.declared:
            moves = (along * torch.linalg.vector_norm(predictive.block(), dim=-1, keepdim=True)).mT
            x = predictive.mean.unsqueeze(1).expand(-1, nodes, -1)
            x = (
                x + moves
                if predictive.order is None
                else x.index_add(-1, predictive.order.observed, moves)
            )
            return self.likelihood.terms(x.contiguous()).mT
        chunk = control.chunk(nodes, batch * count * max(count, predictive.mean.shape[-1]), along)
        ways, parts = (self.rows @ predictive.basis.mT).unsqueeze(1), []
        for part in along.split(chunk, -1):
            x = torch.addcmul(predictive.mean[:, None, None], part.mT.unsqueeze(-1), ways).flatten(
                1, 2
            )
            parts.append(diagonal(self.likelihood.terms(x).unflatten(1, (-1, count))))
        return torch.cat(parts, 1).mT


@torch.no_grad()
def find_directions(likelihood: Likelihood, predictive: WhitenedGaussian) -> Directions | None:
    """Readings that are not independent count as one. None if they cannot be looked into."""
    if not likelihood.sensors.takes_far_states:
        return None
    batch, size = len(predictive.mean), predictive.size()
    count = likelihood.terms(predictive.mean.unsqueeze(1)).shape[-1]
    present = likelihood.present if count == likelihood.size else None
    seen = 1.0 if present is None else present.mT
    if likelihood.sensors.elementwise and count == size:
        rows = normalize(predictive.block(), dim=-1, eps=1e-30) * seen
        return Directions(likelihood, predictive, rows, torch.ones_like(rows[:, 0, 0]) > 0, True)
    if count > min(tuning.sites.most_readings, tuning.policy.readings_per_dimension * size):
        return None

    def telling(xi: Tensor) -> Tensor:
        x = predictive.points(xi)
        terms, law = likelihood.terms(x), likelihood.law(x)
        # A flat density, such as a uniform one, shows its direction only by its mean.
        guide = law.guide() if isinstance(law, Density) and count == law.size else None
        return terms if guide is None else terms + 1e-3 * guide[0]

    points = few_points(size, predictive.mean)[..., :: size // tuning.policy.few + 1].mT.expand(
        batch, -1, -1
    )
    mode = derivatives.common_mode([likelihood.sensors.derivative, "reverse"])
    slopes = derivatives.linearise(telling, points.contiguous(), count, mode)[1]
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    lengths = torch.linalg.vector_norm(slopes, dim=-1, keepdim=True)
    steepest = slopes.take_along_dim(lengths.argmax(1, keepdim=True), 1)
    rows = normalize(steepest[:, 0], dim=-1, eps=1e-30) * seen
    along = (slopes * rows.unsqueeze(1)).sum(-1)
    keeps = (along.abs() >= tuning.sites.parallel * lengths[..., 0]).all(1)
    is_idle = (rows == 0).all(-1)
    return Directions(
        likelihood, predictive, rows, (keeps | is_idle).all(-1) & ~is_idle.all(-1), False
    )
