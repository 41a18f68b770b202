"""The default proposal: a mixture of Gaussians, each the image of one flow.

In a frame where the predictive is N(0, I), draw anchors from N(0, rho^2 I) and give each the
Gaussian N(anchor, (1 - rho^2) I); together they make up the predictive. The flow along an
anchor's path is affine, so it carries that Gaussian to another. The first anchor stands for the
whole predictive instead, which is exact for a linear observation, however far out it falls.
Particles go to the Gaussians that explain the observation best, and a few stay at the
predictive, which bounds the weights. The density of all of them is known exactly.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..flows.flow import Flow
from ..flows.score import corrected
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.frame import Frame
from ..numerics.linalg import eye, select, take, whitening
from ..numerics.moments import mixture_moments, or_least
from ..numerics.records import traceable
from ..numerics.sampling import balanced, mirrored, systematic
from ..numerics.small import squared_norms, transposed
from ..problem.control import Control
from ..problem.draws import Draws, can_balance
from ..problem.local import LocalLikelihood
from ..problem.step import Step
from .gaussian import guided_count

# So many of the particles go evenly to all the flows, since their evidence is only an estimate.
_EVEN_SHARE = 0.2
# The odds, before the observation, of the first anchor against all the others together.
_WHOLE_PREDICTIVE_ODDS = 0.25
# To overlap well, each of K Gaussians has K to minus this power of the predictive's determinant.
# Below the second share of its variance, too few of them would be near the observation.
_TILING, _NARROWEST = 0.85, 0.3
# The anchors are spread wider by this over d, but at most a fifth, so that the tails get some.
_OUTREACH = 0.4
# A prior is often far wider than any later predictive, and a mode missed then is lost for good, so
# the first step has the most anchors. Later ones have the fewest, or one for as many particles.
_MOST_ANCHORS, _FEWEST_ANCHORS = 256, 64
# In more dimensions than this each anchor costs more and tiles less, so their number falls.
_TILED_DIMENSIONS = 16


class Gaussians(NamedTuple):
    means: Tensor  # [B, K, d]
    roots: Tensor  # [B, K, d, d]; a standard normal row e maps to mean + e @ root
    log_dets: Tensor  # [B, K]


@traceable
class Mixture(NamedTuple):
    """K Gaussians in the coordinates of a frame, and particles drawn from them."""

    means: Tensor  # [B, K, d]
    roots: Tensor  # [B, K, d, d]; a standard normal row e maps to mean + e @ root
    inverses: Tensor  # [B, K, d, d]; up to a rotation of e
    log_dets: Tensor  # [B, K]
    shares: Tensor  # [B, K + 1]; of the particles. The last is the predictive's.
    points: Tensor  # [B, N, d]
    sources: Tensor  # [B, N]; which Gaussian drew each point
    run: int  # So many points in a row have one source, and so have those left over.
    chunk: int  # How many points to compare with all the Gaussians at once.

    def at(self, points: Tensor) -> "Mixture":
        """The same proposal, with other ``points`` [B, N, d]."""
        return self._replace(points=points)

    def log_ratio(self) -> Tensor:
        """The mixture's log-density [B, N] at its points, less the predictive's."""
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
        """The mean [B, d] and the covariance of the particles that the flows moved."""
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
    most = guided_count(positive_int(particles, "num_particles", 3)) // 2
    if wanted is None and flow.is_local:
        observed = model.observation.observed
        size = model.state_size if observed is None else len(observed)
        later = min(max(_FEWEST_ANCHORS, particles // _FEWEST_ANCHORS), _MOST_ANCHORS)
        counts = (
            n * _TILED_DIMENSIONS**2 // max(size, _TILED_DIMENSIONS) ** 2
            for n in (_MOST_ANCHORS, later)
        )
        return AnchorCounts(*(max(1, min(n, most)) for n in counts))
    count = 1 if wanted is None else positive_int(wanted, "num_anchors")
    if count > 1 and not flow.is_local:
        raise ValueError("`num_anchors` is for the LEDH flow; EDH has one anchor")
    if count > most:
        raise ValueError(f"`num_anchors` can be at most {most} with {particles} particles")
    return AnchorCounts(count, count)


def flow_mixture(step: Step, flow: Flow, frame: Frame, anchors: int, particles: int) -> Mixture:
    """Run ``anchors`` flows from the predictive ``frame``, and draw from the result."""
    target, draws, size = LocalLikelihood(step.likelihood, frame), step.draws, frame.size()
    assert draws is not None
    centres, variances = _anchors(anchors, draws.extra[:, :size])
    found = flowed(step.control, flow.among(anchors, step.first), target, centres, variances)
    if anchors == 1:
        return drawn(step.control, found, None, draws, particles)
    with torch.no_grad():
        # Laplace's estimate of the probability of z under each anchor's own prior.
        evidence = step.likelihood.log_prob(frame.points(found.means)) + found.log_dets
        distance = (found.means - centres).square().sum(-1) / variances
        evidence = evidence - 0.5 * (size * variances.log() + distance)
        evidence[:, 0] += math.log(_WHOLE_PREDICTIVE_ODDS * anchors)
    return drawn(step.control, found, shares_by(evidence), draws, particles)


def shares_by(evidence: Tensor) -> Tensor:
    """Shares [B, K] of the particles, for a log-``evidence`` that may be NaN."""
    shares = or_least(evidence).softmax(-1)
    return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / shares.shape[1]


def flowed(
    control: Control, flow: Flow, target: LocalLikelihood, centres: Tensor, variances: Tensor
) -> Gaussians:
    """The images of the priors N(centres, variances I); [B, K, d] and [B, K]."""
    size = centres.shape[-1]
    means, roots = centres, variances.sqrt()[..., None, None] * eye(size, centres)
    log_dets = 0.5 * size * variances.log()
    if target.can_steer():
        moved = flow.transport(control, target, torch.zeros_like(means), roots, means, variances)
        # A flow that left the model's domain is dropped; its Gaussian stays where it was.
        good = (moved.log_det + moved.anchors.sum(-1) + moved.offsets.sum((-1, -2))).isfinite()
        means, roots = select(good, moved.anchors, means), select(good, moved.offsets, roots)
        log_dets = log_dets + torch.where(good, moved.log_det, 0.0)
    if flow.settles and not target.likelihood.sensors.is_gaussian:
        change = corrected(control, target, means, roots, centres, variances)
        if change is not None:
            means, roots = means + (change.shift @ roots)[:, :, 0], change.stretch @ roots
            log_dets = log_dets + change.log_det()
    return Gaussians(means, roots, log_dets)


def drawn(
    control: Control, found: Gaussians, wanted: Tensor | None, draws: Draws, particles: int
) -> Mixture:
    """Draw from the Gaussians, in about the shares [B, K] that are ``wanted`` if K is not one."""
    (batch, anchors, size), (means, roots, log_dets) = found.means.shape, found
    like, guided = means, guided_count(particles)
    pairs = max(guided // (2 * anchors), 1)
    slots = guided // (2 * pairs)
    if wanted is None:
        chosen = torch.zeros(batch, 1, dtype=torch.long, device=like.device)
    else:
        chosen = systematic(wanted, slots, torch.special.ndtr(draws.extra[:, 0, -1:]))

    half, kept = draws.raw[:, :size].tensor_split([slots * pairs], -1)
    half = (balanced(half) if can_balance(slots * pairs, size) else half).mT.unflatten(
        1, (slots, pairs)
    )
    paired = torch.cat([half, -half], 2)
    points = (take(means, chosen).unsqueeze(2) + paired @ take(roots, chosen)).flatten(1, 2)
    spare = particles - points.shape[1]
    sources = torch.cat(
        [
            chosen.unsqueeze(-1).expand(-1, -1, 2 * pairs).flatten(1),
            chosen.new_full((batch, spare), anchors),
        ],
        1,
    )
    shares = _by_source(like.new_ones(batch, 1, particles), sources, 2 * pairs, anchors + 1)[:, 0]
    points = torch.cat([points, mirrored(kept, spare).mT], 1)
    inverses = whitening(roots)
    chunk = control.chunk(particles, batch * anchors * size, like)
    return Mixture(
        means, roots, inverses, log_dets, shares / particles, points, sources, 2 * pairs, chunk
    )


def _anchors(count: int, draws: Tensor) -> tuple[Tensor, Tensor]:
    """The anchors' priors, from ``draws`` [B, d, n]: centres [B, K, d] and variances [B, K]."""
    batch, size, _ = draws.shape
    variance = max(_NARROWEST, count ** (-_TILING / size))
    rho = math.sqrt(1 - variance) * (1 + _OUTREACH / max(size, 2))
    spread = rho * mirrored(draws, count - 1).mT
    return (
        torch.cat([draws.new_zeros(batch, 1, size), spread], 1),
        torch.cat([draws.new_ones(batch, 1), draws.new_full((batch, count - 1), variance)], 1),
    )
