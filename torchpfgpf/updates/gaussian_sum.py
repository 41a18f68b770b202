"""Pooling the particles of a bank of filters, and sharing them out among its members again.

Every batch here has the G members of each sequence in a row.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import select
from ..numerics.moments import effective_size, mixture_moments
from ..numerics.trees import each
from ..step.interface import Step, Update
from .importance import WeightedSample
from .joint import Weighed, enough_paths
from .modes import POOR_SUMMARY, cluster
from .splitting import split


class Bank(NamedTuple):
    log_weights: Tensor  # [B G]
    means: Tensor  # [B G, D]
    covs: Tensor  # [B G, D, D]
    log_likelihood: Tensor  # [B G]; this and the rest are the sequence's, once for each member
    nis: Tensor
    ess: Tensor
    joint: Tensor

    @staticmethod
    def of(prior: Tensor, update: Update, count: int) -> "Bank":
        """Members with the log-weights ``prior``, each of which keeps its own ``update``."""
        assert update.ess is not None
        joint = (prior + update.log_likelihood).view(-1, count)
        log_weights = joint.log_softmax(-1)
        ess = 1 / (log_weights.exp().square() / update.ess.view(-1, count)).sum(-1) / count
        whole = joint.logsumexp(-1), update.nis.view(-1, count).amin(-1), ess, torch.zeros_like(ess)
        return Bank(log_weights.flatten(), update.mean, update.cov, *_for_each(count, *whole))


def possible(sample: WeightedSample) -> WeightedSample:
    """A member may rule the observation out altogether, as long as another does not."""
    least = torch.finfo(sample.log_weights.dtype).min / 4
    return sample._replace(log_weights=sample.log_weights.clamp(min=least))


def regrouped(step: Step, sample: WeightedSample, prior: Tensor, count: int) -> Bank:
    """Group the members' particles around the flows that drew them."""
    shape, particles = (len(prior) // count, count), sample.log_weights.shape[1]
    log_weights = possible(sample).log_weights
    pooled = log_weights + prior.unsqueeze(-1) - math.log(particles)
    pooled = pooled.unflatten(0, shape)
    grouped = pooled.unsqueeze(2) + cluster(sample, pooled, count)
    by_member = grouped.flatten(0, 1)
    moments = sample.on_one_turn(step, by_member, *sample.moments(by_member))
    means, covs = (value.unflatten(0, shape).transpose(1, 2) for value in moments)
    masses = grouped.logsumexp(-1).transpose(1, 2)
    if step.dynamics.angles is not None:
        means = step.dynamics.angles.gathered(means, masses.softmax(-1))[0]
    members = (
        masses.logsumexp(-1).log_softmax(-1),
        *mixture_moments(means, covs, masses.softmax(-1)),
    )
    shift = (log_weights.softmax(-1).unsqueeze(1) @ sample.cloud.points).mT
    whole = (
        pooled.flatten(1).logsumexp(-1),
        sample.nis(step, shift).view(shape).amin(-1),
        effective_size(pooled.detach().flatten(1).softmax(-1)) / count,
        prior.new_zeros(shape[0]),
    )
    return Bank(*[value.flatten(0, 1) for value in members], *_for_each(count, *whole))


def torn(step: Step, found: Weighed, prior: Tensor, ordinary: Bank, count: int) -> Bank:
    """Group the ends of the members' paths through f.

    Where too few count for that, each member keeps its own update; or, if that would join modes,
    the bank stays the ``ordinary`` one.
    """
    assert found.update.negentropy is not None
    bank, size = Bank.of(prior, found.update, count), found.states.shape[-1]
    log_weights = (found.weights.clamp(min=1e-30).log() + bank.log_weights.unsqueeze(-1)).view(
        len(prior) // count, -1
    )
    weights, states = log_weights.softmax(-1), found.states.reshape(len(log_weights), -1, size)
    if step.dynamics.angles is not None:
        states = step.dynamics.angles.gathered(states, weights)[0]
    shares, means, covs = (value.flatten(0, 1) for value in split(states, log_weights, count))
    negentropy = (bank.log_weights.exp() * found.update.negentropy).view(-1, count).sum(-1)
    joins, can_split = _for_each(
        count, negentropy > POOR_SUMMARY, effective_size(weights) >= enough_paths(size)
    )
    kept = each(partial(select, joins), ordinary, bank)
    return each(partial(select, can_split), Bank(shares, means, covs, *bank[3:]), kept)


def _for_each(count: int, *values: Tensor) -> list[Tensor]:
    return [value.repeat_interleave(count) for value in values]
