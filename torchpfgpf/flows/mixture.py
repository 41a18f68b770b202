"""The default proposal: a mixture of Gaussians, each the image of one flow.

In a frame where the predictive is N(0, I), draw anchors from N(0, rho^2 I) and give each the
Gaussian N(anchor, (1 - rho^2) I); together they make up the predictive. The flow along an
anchor's path is affine, so it carries that Gaussian to another. The first anchor stands for the
whole predictive instead, which is exact for a linear observation, however far out it falls.
Particles go to the Gaussians that explain the observation best, and a few stay at the
predictive, which bounds the weights. The density of all of them is known exactly.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.chunks import chunk_size
from ..numerics.linalg import eye, select, take
from ..numerics.sampling import balanced_normal, normal, systematic
from ..problem.likelihood import LocalLikelihood
from .flow import Flow

_DEFENSIVE_SHARE = 1 / 16
_EVEN_SHARE = 0.2
_WHOLE_PREDICTIVE_ODDS = 0.25


@dataclass(frozen=True)
class Mixture:
    """K Gaussians in the coordinates of a frame, and particles drawn from them."""

    means: Tensor  # [B, K, d]
    roots: Tensor  # [B, K, d, d]; a standard normal row e maps to mean + e @ root
    inverses: Tensor  # [B, K, d, d]
    log_dets: Tensor  # [B, K]
    shares: Tensor  # [B, K + 1]; of the particles. The last is the predictive's.
    points: Tensor  # [B, N, d]
    sources: Tensor  # [B, N]; which Gaussian drew each point

    def log_prob(self, xi: Tensor) -> Tensor:
        """The log-density [B, N] at ``xi`` [B, N, d], plus ``d / 2 * log(2 pi)``."""
        batch, count, size = self.means.shape
        matrix = self.inverses.transpose(1, 2).flatten(2)
        shift = -(self.means.unsqueeze(2) @ self.inverses).reshape(batch, 1, -1)
        log_shares = self.shares.log()
        peaks = (log_shares[:, :-1] - self.log_dets).unsqueeze(1)
        parts = []
        for part in xi.split(chunk_size(xi.shape[1], batch * count * size, xi.device), 1):
            white = torch.baddbmm(shift, part, matrix).unflatten(-1, (count, size))
            terms = peaks - 0.5 * torch.linalg.vector_norm(white, dim=-1).square()
            # Raising the negligible terms to e^-60 of the largest spares exp its slow path.
            top = terms.detach().amax(-1, keepdim=True)
            parts.append(top.squeeze(-1) + (terms - top).clamp(min=-60).exp().sum(-1).log())
        return torch.logaddexp(torch.cat(parts, 1), log_shares[:, -1:] - 0.5 * xi.square().sum(-1))


def _guided(particles: int) -> int:
    return particles - math.ceil(_DEFENSIVE_SHARE * particles)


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
    if wanted is None and flow.is_local:
        observed = model.observation.observed
        size = model.state_size if observed is None else len(observed)
        # A prior is often far wider than any later predictive, and a mode missed then is lost
        # for good. In many dimensions each anchor costs more, and tiles less.
        counts = (256, min(max(64, particles // 64), 256))
        return AnchorCounts(*(max(1, min(n, n * 16**2 // size**2, most)) for n in counts))
    count = 1 if wanted is None else positive_int(wanted, "num_anchors")
    if count > 1 and not flow.is_local:
        raise ValueError("`num_anchors` is for the LEDH flow; EDH has one anchor")
    if count > most:
        raise ValueError(f"`num_anchors` can be at most {most} with {particles} particles")
    return AnchorCounts(count, count)


def flow_mixture(
    flow: Flow, target: LocalLikelihood, anchors: int, particles: int, generator: Generator | None
) -> Mixture:
    """Run ``anchors`` flows toward ``target``, and draw ``particles`` points from the result."""
    like, size = target.frame.mean, target.frame.size
    batch, identity = len(like), eye(size, like)
    guided = _guided(particles)
    centres, variances = _anchors(batch, anchors, size, like, generator)
    prior_roots = variances.sqrt()[..., None, None] * identity
    prior_log_dets = 0.5 * size * variances.log()
    means, roots, log_dets = centres, prior_roots, prior_log_dets
    if target.can_steer():
        moved = flow.transport(target, torch.zeros_like(centres), prior_roots, centres, variances)
        # A flow that left the model's domain is dropped; its Gaussian stays where it was.
        good = (moved.log_det + moved.anchors.sum(-1) + moved.offsets.sum((-1, -2))).isfinite()
        means, roots = (
            select(good, moved.anchors, centres),
            select(good, moved.offsets, prior_roots),
        )
        log_dets = prior_log_dets + torch.where(good, moved.log_det, 0.0)

    pairs = guided // (2 * anchors)
    slots = 1 if anchors == 1 else guided // (2 * pairs)
    if anchors == 1:
        chosen = torch.zeros(batch, 1, dtype=torch.long, device=like.device)
    else:
        with torch.no_grad():
            # Laplace's estimate of the probability of z under each anchor's own prior.
            evidence = target.likelihood.log_prob(target.frame.points(means)) + log_dets
            evidence = (
                evidence - prior_log_dets - 0.5 * (means - centres).square().sum(-1) / variances
            )
            evidence[:, 0] += math.log(_WHOLE_PREDICTIVE_ODDS * anchors)
            evidence = evidence.nan_to_num(-1e30, -1e30, -1e30).softmax(-1)
            chosen = systematic(
                (1 - _EVEN_SHARE) * evidence + _EVEN_SHARE / anchors, slots, generator
            )

    draws = _paired(batch, slots, pairs, size, like, generator)
    points = (take(means, chosen).unsqueeze(2) + draws @ take(roots, chosen)).flatten(1, 2)
    spare = particles - points.shape[1]
    sources = torch.cat(
        [
            chosen.unsqueeze(-1).expand(-1, -1, 2 * pairs).flatten(1),
            chosen.new_full((batch, spare), anchors),
        ],
        1,
    )
    shares = like.new_zeros(batch, anchors + 1).scatter_add(
        1, sources, like.new_ones(sources.shape)
    )
    points = torch.cat([points, mirrored_normal(batch, spare, size, like, generator)], 1)
    inverses = torch.linalg.inv_ex(roots)[0]
    return Mixture(means, roots, inverses, log_dets, shares / particles, points, sources)


def _anchors(
    batch: int, count: int, size: int, like: Tensor, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """The centres [B, K, d] and variances [B, K] of the anchors' priors."""
    # K Gaussians can tile a volume of only about K times their own, which limits rho.
    variance = max(0.3, count ** (-0.85 / size))
    # In few dimensions it pays to spread them a little wider, so that the tails get some.
    rho = math.sqrt(1 - variance) * (1 + 0.4 / max(size, 2))
    spread = rho * mirrored_normal(batch, count - 1, size, like, generator)
    return (
        torch.cat([like.new_zeros(batch, 1, size), spread], 1),
        torch.cat([like.new_ones(batch, 1), like.new_full((batch, count - 1), variance)], 1),
    )


def _paired(
    batch: int, slots: int, pairs: int, size: int, like: Tensor, generator: Generator | None
) -> Tensor:
    """Normal draws [B, slots, 2 * pairs, size], of which each slot holds both signs."""
    count = slots * pairs
    # Balancing bends the draws' distribution; with ten for each dimension that is slight.
    if count >= 10 * size:
        half = balanced_normal(batch, count, size, like, generator)
    else:
        half = normal((batch, count, size), like, generator)
    half = half.unflatten(1, (slots, pairs))
    return torch.cat([half, -half], 2)


def mirrored_normal(
    batch: int, count: int, size: int, like: Tensor, generator: Generator | None
) -> Tensor:
    """Normal draws [B, count, size] in pairs of opposite sign."""
    half = normal((batch, (count + 1) // 2, size), like, generator)
    return torch.cat([half, -half], 1)[:, :count]
