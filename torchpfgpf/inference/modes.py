"""Telling the separate modes of a weighted sample apart."""

import math

import torch
from torch import Tensor

from ..flows.mixture import Mixture
from ..numerics.linalg import log_volume, psd_factor, take, whiten
from .importance import NEGLIGIBLE, WeightedSample

_RARELY_FOUND = 0.25
_FEWEST_ANCHORS = 16
_MOST_SURPRISE = 20.0


@torch.no_grad()
def resolved_modes(sample: WeightedSample) -> Tensor:
    """A log-mask [B, N] that keeps the strongest mode alone where the others are guesswork.

    If few of the flows reach the strongest mode, and it is too small for particles to find
    unaided, the modes that were found are a chance selection from many. One Gaussian across
    them would sit where there is no mass. With enough particles nothing is masked.
    """
    mixture = sample.cloud
    if not isinstance(mixture, Mixture) or mixture.means.shape[1] < _FEWEST_ANCHORS:
        return torch.zeros_like(sample.log_weights)
    _, count, size = mixture.means.shape
    weights = sample.log_weights.softmax(-1)
    shares = torch.zeros_like(mixture.shares).scatter_add(1, mixture.sources, weights)
    best = shares[:, :-1].argmax(-1, keepdim=True)
    white = (mixture.means - take(mixture.means, best)) @ take(mixture.inverses, best)[:, 0]
    near = white.square().sum(-1) < 10 * size + 20
    rare = near.sum(-1) <= _RARELY_FOUND * count
    small = take(mixture.log_dets, best)[:, 0] < -math.log(weights.shape[1])
    lock = rare & small & (shares[:, -1] < 0.5)
    kept = torch.cat([near, torch.zeros_like(near[:, :1])], 1).gather(1, mixture.sources)
    return torch.zeros_like(weights).masked_fill(lock.unsqueeze(-1) & ~kept, NEGLIGIBLE)


@torch.no_grad()
def cluster(sample: WeightedSample, log_weights: Tensor, count: int) -> Tensor:
    """Share the particles of a bank of filters out among ``count`` groups.

    ``sample`` leads with B * G and ``log_weights`` is [B, G, N]. Each group grows from one of the
    flows' Gaussians: first the heaviest, then the one that the chosen ones explain worst for its
    weight. Returns log-memberships [B, G, count, N].
    """
    mixture, frame = sample.cloud, sample.frame
    assert isinstance(mixture, Mixture)
    batch, members, particles = log_weights.shape
    anchors = mixture.means.shape[1]
    weights = log_weights.flatten(1).softmax(-1).reshape(-1, particles)
    shares = torch.zeros_like(mixture.shares).scatter_add(1, mixture.sources, weights)[:, :-1]
    log_shares = shares.reshape(batch, -1).log()
    centres = frame.points(mixture.means).reshape(batch, members * anchors, -1)
    points = frame.points(mixture.points).reshape(batch, members * particles, -1)
    roots = mixture.roots.reshape(batch, members * anchors, frame.size, frame.size)
    rest = frame.basis[..., :0] if frame.rest is None else frame.rest
    basis, rest = (v.unflatten(0, (batch, members)) for v in (frame.basis, rest))
    distance = torch.full_like(log_shares, 2 * _MOST_SURPRISE)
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
    membership = (
        torch.stack(fits, 1).nan_to_num(-1e30, -1e30, -1e30).log_softmax(1).clamp(min=NEGLIGIBLE)
    )
    return membership.unflatten(-1, (members, particles)).transpose(1, 2)
