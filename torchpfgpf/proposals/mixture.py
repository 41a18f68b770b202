"""A mixture of Gaussians as the proposal, each of which is the image of one flow.

Particles go to the Gaussians that explain the observation best, and a few stay at the predictive,
which bounds the weights. All are weighed against the whole mixture (Owen and Zhou, 2000).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import tuning
from ..flows.flow import LEDH, Flow
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.linalg import eye, take, whitening
from ..numerics.moments import mixture_moments
from ..numerics.sampling import balanced, mirrored, systematic
from ..numerics.small import squared_norms, transposed
from ..step.draws import can_balance
from ..step.interface import Step


class Gaussians(NamedTuple):
    means: Tensor  # [B, K, d]
    roots: Tensor  # [B, K, d, d]; a standard normal row e maps to mean + e @ root
    log_dets: Tensor  # [B, K]


class Mixture(NamedTuple):
    """K Gaussians in whitened coordinates, and particles drawn from them."""

    means: Tensor  # [B, K, d]
    roots: Tensor  # [B, K, d, d]; a standard normal row e maps to mean + e @ root
    log_dets: Tensor  # [B, K]
    inverses: Tensor  # [B, K, d, d]; up to a rotation of e
    shares: Tensor  # [B, K + 1]; of the particles. The last is the predictive's.
    points: Tensor  # [B, N, d]
    sources: Tensor  # [B, N]; which Gaussian drew each point
    run: int  # So many points in a row have one source, and so have those left over.
    chunk: int  # How many points to compare with all the Gaussians at once.

    @staticmethod
    def draw(step: Step, found: Gaussians, wanted: Tensor | None, particles: int) -> "Mixture":
        """Draw in about the shares [B, K] that are ``wanted``, if K is not one."""
        assert step.draws is not None
        (batch, anchors, size), (means, roots, _) = found.means.shape, found
        pairs = max(_guided(particles) // (2 * anchors), 1)
        slots = _guided(particles) // (2 * pairs)
        if wanted is None:
            chosen = torch.zeros(batch, 1, dtype=torch.long, device=means.device)
        else:
            chosen = systematic(wanted, slots, torch.special.ndtr(step.draws.extra[:, 0, -1:]))

        half, kept = step.draws.raw[:, :size].tensor_split([slots * pairs], -1)
        half = balanced(half) if can_balance(slots * pairs, size) else half
        half = half.mT.unflatten(1, (slots, pairs))
        moved = take(means, chosen).unsqueeze(2) + torch.cat([half, -half], 2) @ take(roots, chosen)
        spare = particles - 2 * slots * pairs
        points = torch.cat([moved.flatten(1, 2), mirrored(kept, spare).mT], 1)
        sources = chosen.unsqueeze(-1).expand(-1, -1, 2 * pairs).flatten(1)
        sources = pad(sources, (0, spare), value=anchors)
        even = means.new_full((batch, 1, particles), 1 / particles)
        shares = _by_source(even, sources, 2 * pairs, anchors + 1)[:, 0]
        chunk = step.control.chunk(particles, batch * anchors * size, means)
        return Mixture(*found, whitening(roots), shares, points, sources, 2 * pairs, chunk)

    def at(self, points: Tensor) -> "Mixture":
        return self._replace(points=points)

    def log_ratio(self) -> Tensor:
        batch, count, size = self.means.shape
        matrix = self.inverses.mT.flatten(1, 2)
        shift = -(self.means.unsqueeze(2) @ self.inverses).reshape(batch, -1, 1)
        log_shares = self.shares.log()
        peaks = (log_shares[:, :-1] - self.log_dets).unsqueeze(-1)

        def of_flows(xi: Tensor) -> Tensor:
            white = torch.baddbmm(shift, matrix, xi).unflatten(1, (count, size))
            terms = torch.sub(peaks, white.square_().sum(2), alpha=0.5)
            # Raising the negligible terms to e^-60 of the largest spares exp its slow path.
            top = terms.detach().amax(1, keepdim=True)
            return top[:, 0] + terms.sub_(top).clamp_(min=-60).exp_().sum(1).log()

        xi = transposed(self.points)
        parts = [of_flows(part) for part in xi.split(self.chunk, 2)]
        gain = torch.add(torch.cat(parts, 1), squared_norms(xi), alpha=0.5)
        return torch.logaddexp(gain, log_shares[:, -1:])

    def moments(self) -> tuple[Tensor, Tensor]:
        even = torch.full_like(self.points[:, None, :, 0], 1 / self.points.shape[1])
        mean, cov = self.weighted_moments(even)
        return mean[:, 0], cov[:, 0]

    def width(self, weights: Tensor) -> Tensor:
        """The flows' own covariance [B, G, d, d], averaged by the ``weights`` [B, G, N] of the
        particles that they drew."""
        shares = self.by_source(weights)[..., :-1].clamp(min=1e-12)
        covs = (self.roots.mT @ self.roots).flatten(2)
        return (shares / shares.sum(-1, keepdim=True) @ covs).unflatten(-1, self.roots.shape[2:])

    def by_source(self, weights: Tensor) -> Tensor:
        """``weights`` [B, G, N], summed over the particles of each Gaussian; [B, G, K + 1]."""
        return _by_source(weights, self.sources, self.run, self.shares.shape[1])

    def weighted_moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The moments [B, G, ...] of the Gaussians, each with the ``weights`` [B, G, N] of the
        particles that it drew."""
        (batch, _, size), shares = self.means.shape, self.by_source(weights)
        # The predictive is so wide that one lucky particle from it must not let it in.
        shares = torch.cat([shares[..., :-1], shares[..., -1:] * (shares[..., -1:] > 0.5)], -1)
        means = torch.cat([self.means, weights.new_zeros(batch, 1, size)], 1)
        covs = torch.cat(
            [self.roots.mT @ self.roots, eye(size, weights).expand(batch, 1, -1, -1)], 1
        )
        return mixture_moments(
            means.unsqueeze(1), covs.unsqueeze(1), shares / shares.sum(-1, keepdim=True)
        )


def _by_source(weights: Tensor, sources: Tensor, run: int, count: int) -> Tensor:
    # Not scatter_add, whose order is not fixed on CUDA: a seed would not repeat.
    runs = pad(weights, (0, -weights.shape[-1] % run)).unflatten(-1, (-1, run)).sum(-1)
    is_source = sources[:, ::run, None] == torch.arange(count, device=sources.device)
    return runs @ is_source.to(runs.dtype)


class AnchorCounts(NamedTuple):
    first: int
    later: int

    def at(self, is_first: bool) -> int:
        return self.first if is_first else self.later


def anchor_counts(
    model: StateSpaceModel, flow: Flow, wanted: int | None, particles: int
) -> AnchorCounts:
    """Check the caller's number of anchors, or choose one."""
    most = _guided(positive_int(particles, "num_particles", 3)) // 2
    if wanted is None and isinstance(flow, LEDH):
        first, usual, many = (
            tuning.mixture.first_anchors,
            tuning.mixture.anchors,
            tuning.mixture.many,
        )
        later = min(max(usual, particles // usual), first)
        counts = (n * many**2 // max(model._num_observed, many) ** 2 for n in (first, later))
        return AnchorCounts(*(max(1, min(n, most)) for n in counts))
    count = 1 if wanted is None else positive_int(wanted, "num_anchors")
    if count > 1 and not isinstance(flow, LEDH):
        raise ValueError("`num_anchors` is for the LEDH flow; EDH has one anchor")
    if count > most:
        raise ValueError(f"`num_anchors` can be at most {most} with {particles} particles")
    return AnchorCounts(count, count)


def _guided(particles: int) -> int:
    """How many particles the flows may move."""
    return particles - math.ceil(tuning.gaussian.defensive * particles)
