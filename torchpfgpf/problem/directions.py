"""Readings whose log-probability changes along one direction of the state alone."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..laws import Density
from ..numerics import derivatives
from ..numerics.frame import Frame
from ..numerics.linalg import diagonal
from .control import Control
from .likelihood import Likelihood

# A reading's gradient is taken at so many points, and must keep its direction to within 6 degrees.
_PROBES, _PARALLEL = 6, 0.995
# Without `elementwise`, each reading may need points of its own, where h computes them all.
_MOST_READINGS = 256
# With more readings than this for each dimension, no single one shapes the posterior.
_PER_DIMENSION = 4
# A direction is exact within so many roundings, and apart from the others by this sine or more.
_ROUNDING, _APART = 100, 0.03


class Directions(NamedTuple):
    likelihood: Likelihood
    frame: Frame
    directions: Tensor  # [B, M, d]; of length one, or zero where a reading says nothing
    hold: Tensor  # [B]; whether each reading keeps to its direction
    declared: bool  # Whether the directions are the observed coordinates'.
    duals: Tensor | None = None  # [B, M, d]; each moves one reading alone, where they are known

    def log_prob(self, control: Control, along: Tensor) -> Tensor:
        """Each reading's log-probability [B, M, G], so far ``along`` its own direction."""
        frame, (batch, count, nodes) = self.frame, along.shape
        if self.declared:
            block = frame.block()
            moves = (along * torch.linalg.vector_norm(block, dim=-1, keepdim=True)).mT
            x = frame.mean.unsqueeze(1).expand(-1, nodes, -1)
            x = x + moves if frame.order is None else x.index_add(-1, frame.order.observed, moves)
            return self.likelihood.terms(x.contiguous()).mT
        if self.duals is not None:
            return self.likelihood.terms(frame.states(self.duals.mT @ along)).mT
        chunk = control.chunk(nodes, batch * count * max(count, frame.mean.shape[-1]), along)
        parts = []
        for part in along.split(chunk, -1):
            xi = (part.mT.unsqueeze(-1) * self.directions.unsqueeze(1)).flatten(1, 2)
            parts.append(
                diagonal(self.likelihood.terms(frame.points(xi)).unflatten(1, (-1, count)))
            )
        return torch.cat(parts, 1).mT


def find_directions(
    control: Control, likelihood: Likelihood, frame: Frame, probes: Tensor
) -> Directions | None:
    """The readings' directions, as they are at some of the ``probes`` [1, d, n].

    Readings that are not independent count as one. None if they are too many to look into.
    """
    batch, size = len(frame.mean), frame.size()
    probes = probes[..., :: probes.shape[-1] // _PROBES].mT.expand(batch, -1, -1).contiguous()
    count = likelihood.terms(frame.mean.unsqueeze(1)).shape[-1]
    present = likelihood.present if count == likelihood.size else None
    seen = 1.0 if present is None else present.mT
    if likelihood.is_elementwise and count == size:
        hold = torch.ones_like(frame.mean[:, 0], dtype=torch.bool)
        return Directions(
            likelihood, frame, normalize(frame.block(), dim=-1, eps=1e-30) * seen, hold, True
        )
    if count > min(_MOST_READINGS, _PER_DIMENSION * size):
        return None

    def telling(xi: Tensor) -> Tensor:
        x = frame.points(xi)
        terms, law = likelihood.terms(x), likelihood.law(x)
        # A flat density, such as a uniform one, shows its direction only by its mean.
        guide = law.guide() if isinstance(law, Density) and count == law.size else None
        return terms if guide is None else terms + 1e-3 * guide[0]

    slopes = derivatives.linearise(telling, probes, count)[1].nan_to_num(0.0, 0.0, 0.0)
    lengths = torch.linalg.vector_norm(slopes, dim=-1, keepdim=True)
    steepest = slopes.take_along_dim(lengths.argmax(1, keepdim=True), 1)
    directions = normalize(steepest[:, 0], dim=-1, eps=1e-30) * seen
    along = (slopes * directions.unsqueeze(1)).sum(-1)
    keeps = (along.abs() >= _PARALLEL * lengths[..., 0]).all(1)
    is_idle = (directions == 0).all(-1)
    hold = (keeps | is_idle).all(-1) & ~is_idle.all(-1)
    duals = None
    if 1 < count <= size:
        astray = (slopes - along.unsqueeze(-1) * directions.unsqueeze(1)).abs().amax((1, 3))
        is_exact = astray <= _ROUNDING * torch.finfo(slopes.dtype).eps * lengths.amax((1, 3))
        duals = _duals(control, directions, is_idle, (is_exact | is_idle).all(-1))
    return Directions(likelihood, frame, directions, hold, False, duals)


def _duals(control: Control, directions: Tensor, is_idle: Tensor, exact: Tensor) -> Tensor | None:
    """Where readings keep ``exact`` [B] directions that are far apart, one point serves for a node
    of each. That saves work, and changes only the rounding."""
    gram = directions @ directions.mT + torch.diag_embed(is_idle.to(directions.dtype))
    factor, failed = torch.linalg.cholesky_ex(gram)
    if not control.all(exact & (failed == 0) & (diagonal(factor).amin(-1) > _APART)):
        return None
    half = torch.linalg.solve_triangular(factor, directions, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
