"""Telling the separate modes of a weighted sample apart."""

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import eye, log_volume, psd_factor, select, take, whiten
from ..numerics.moments import or_least, weighted_moments
from ..numerics.small import product
from ..proposals.mixture import Mixture
from ..step.control import Control
from .importance import NEGLIGIBLE, WeightedSample

# However far a flow is from the others, that makes up for at most so many nats of its weight.
_MOST_NATS = 20.0
# So many nats from its Gaussian is a posterior of two equal modes, 11 of their widths apart.
POOR_SUMMARY = 1.0


@torch.no_grad()
def one_labelling(control: Control, sample: WeightedSample, blocks: int) -> Tensor | None:
    """A log-mask [B, N] of the particles that order the state's ``blocks`` as its strongest mode.

    Where the observation cannot tell the blocks apart, every mode comes again in each of their
    orders, and one Gaussian across those would sit where there is no mass. So a particle is left
    out if it lies outside the strongest mode, and would be nearer to it in another order.
    """
    mixture, predictive = sample.cloud, sample.predictive
    if blocks == 1 or not isinstance(mixture, Mixture):
        return None
    weights = sample.log_weights.softmax(-1)
    # Distances count the observed coordinates, each in units that all the blocks share.
    spread = predictive.basis.square().sum(-1).unflatten(-1, (blocks, -1)).mean(1)
    if predictive.order is not None:
        hidden = predictive.order.back.view(blocks, -1).amin(0) >= predictive.size()
        spread = spread.masked_fill(hidden, 0.0)
    scale = spread.rsqrt().nan_to_num(0.0, 0.0)[:, None, None]
    points = predictive.points(mixture.points).unflatten(-1, (blocks, -1))

    def others(centre: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """The particles in another order than a mode at ``centre`` [B, 1, d], and how far each
        is from that; the mode ends at 1."""
        white = (mixture.points - centre) @ inverse
        reach = white.square().sum(-1) / (tuning.mixture.mode_size * (predictive.size() + 2))
        centre = predictive.points(centre).unflatten(-1, (blocks, -1))
        origin = centre.mean(2, keepdim=True)
        reordered = _has_better_order((points - origin) * scale, ((centre - origin) * scale)[:, 0])
        return (reach > 1) & reordered, reach

    def around_heaviest(among: Tensor) -> tuple[Tensor, ...]:
        best = mixture.by_source(among.unsqueeze(1))[:, 0, :-1].argmax(-1, keepdim=True)
        found = others(take(mixture.means, best), take(mixture.inverses, best)[:, 0])
        return *found, take(mixture.roots, best)[:, 0]

    found = around_heaviest(weights)
    lost = (weights * found[0]).sum(-1)
    if not control.all(lost <= 0.5):
        # The heaviest flow need not be in the heaviest order, which may be spread over many.
        rival = around_heaviest(weights * found[0])
        is_heavier = (lost > 0.5) & ((weights * rival[0]).sum(-1) < lost)
        found = tuple(select(is_heavier, *pair) for pair in zip(rival, found, strict=True))
    left_out, reach, root = found
    if not control.all(is_slight := lost * weights.shape[1] <= 1):
        # Where a flow lands within its mode is chance, so look again from the whole mode.
        kept = (weights * (~left_out & (reach < tuning.mixture.mode_size))).clamp(min=1e-30)
        mean, cov = weighted_moments(mixture.points, kept / kept.sum(-1, keepdim=True))
        inverse = whiten(
            psd_factor(cov + root.mT @ root), eye(predictive.size(), cov).expand_as(cov)
        )
        left_out = select(is_slight, left_out, others(mean.unsqueeze(1), inverse)[0])
    # If most of the weight is on particles that no flow drew, no flow has found the mode.
    unguided = (weights * (mixture.sources == mixture.means.shape[1])).sum(-1, keepdim=True)
    return NEGLIGIBLE * (left_out & (unguided < 0.5)).to(weights.dtype)


def _has_better_order(points: Tensor, reference: Tensor) -> Tensor:
    """Whether reordering the blocks of ``points`` [B, N, C, k] brings them nearer to ``reference``
    [B, C, k]. That is so if some cycle of moves gains, which Floyd and Warshall's search finds."""
    fit = reference.unsqueeze(1) @ points.movedim(1, -1)  # [B, C, C, N]
    gain = fit - fit.diagonal(0, 1, 2).mT.unsqueeze(2)
    for via in range(reference.shape[1]):
        gain = gain.maximum(gain[:, :, via, None] + gain[:, None, via])
    return gain.diagonal(0, 1, 2).mT.amax(1) > 0


@torch.no_grad()
def cluster(sample: WeightedSample, log_weights: Tensor, count: int) -> Tensor:
    """Share the particles of a bank of filters out among ``count`` groups.

    ``sample`` leads with B * G and ``log_weights`` is [B, G, N]. Each group grows from one of the
    flows' Gaussians: first the heaviest, then the one that the chosen ones explain worst for its
    weight. Returns log-memberships [B, G, count, N].
    """
    mixture, predictive = sample.cloud, sample.predictive
    assert isinstance(mixture, Mixture)
    batch, members, particles = log_weights.shape
    anchors = mixture.means.shape[1]
    weights = log_weights.flatten(1).softmax(-1).reshape(-1, particles)
    shares = mixture.by_source(weights.unsqueeze(1))[:, 0, :-1]
    log_shares = shares.reshape(batch, -1).log()
    centres = predictive.points(mixture.means).reshape(batch, members * anchors, -1)
    points = predictive.points(mixture.points).reshape(batch, members * particles, -1)
    roots = mixture.roots.reshape(batch, members * anchors, predictive.size(), predictive.size())
    rest = predictive.basis[..., :0] if predictive.rest is None else predictive.rest
    basis, rest = (v.unflatten(0, (batch, members)) for v in (predictive.basis, rest))
    distance = torch.full_like(log_shares, 2 * _MOST_NATS)
    fits = []
    for _ in range(count):
        seed = (log_shares + 0.5 * distance).argmax(-1, keepdim=True)
        spread = take(basis, seed // anchors) @ take(roots, seed).mT
        spread = torch.cat([spread, take(rest, seed // anchors)], -1)[:, 0]
        factor, centre = psd_factor(spread @ spread.mT), take(centres, seed)
        squares = whiten(factor, torch.cat([centres, points], 1) - centre).square().sum(-1)
        distance = distance.minimum(squares[:, : members * anchors])
        fits.append(-0.5 * squares[:, members * anchors :] - log_volume(factor))
    # Soft shares keep the groups of one mode overlapping, so that their sum stays smooth.
    membership = or_least(torch.stack(fits, 1)).log_softmax(1).clamp(min=NEGLIGIBLE)
    return membership.unflatten(-1, (members, particles)).transpose(1, 2)


def negentropy_by_moments(centred: Tensor, weights: Tensor, mean: Tensor) -> Tensor:
    """How far [B] some coordinate of the columns ``mean + centred`` [B, D, N] is from Gaussian.

    Kurtosis exceeds squared skewness by at least one, and by just that only on two points. For two
    equal modes the result is their distance from a Gaussian in nats.
    """
    squares, weights = centred * centred, weights.unsqueeze(-1)
    second, weighted = product(squares, weights), squares * weights.mT
    third, fourth = ((weighted * v).sum(-1, keepdim=True) / second for v in (centred, squares))
    excess = torch.addcmul(fourth, third, third, value=-1) / second - 1
    # A coordinate that varies only by rounding may well have just two values.
    varies = second > (1000 * torch.finfo(mean.dtype).eps * mean).square()
    return -0.5 * excess.where(varies, 2.0).amin((1, 2)).clamp(min=1e-6).log()
