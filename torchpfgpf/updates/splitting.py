"""Fitting a few Gaussians to weighted points, so that parts which f has torn apart stay apart."""

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import eye, log_volume, outer, psd_factor, take, whiten
from ..numerics.moments import effective_size, mixture_moments, weighted_moments
from ..numerics.sampling import systematic
from .importance import NEGLIGIBLE

# The groups are found on so many points, drawn by tempered weights so that a light mode gets some.
_SAMPLE = 128


def split(points: Tensor, log_weights: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The log-weights [B, G], means and covariances of ``count`` Gaussians, which together have the
    moments of ``points`` [B, N, D] under ``log_weights`` [B, N]."""
    membership, shapes = _groups(points, log_weights, count)
    grouped = log_weights.unsqueeze(1) + membership
    weights = grouped.softmax(-1)
    means, covs = weighted_moments(points.unsqueeze(1), weights)
    # A group of one or two points has no width of its own.
    own = effective_size(weights).square().reciprocal()[..., None, None]
    return grouped.logsumexp(-1).log_softmax(-1), means, covs.lerp(shapes, own)


@torch.no_grad()
def _groups(points: Tensor, log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Log-memberships [B, G, N], and the covariances [B, G, D, D] that they come from."""
    size, tempered = points.shape[-1], (tuning.mixture.temper * log_weights).softmax(-1)
    centre, cov = weighted_moments(points, tempered)
    factor = psd_factor(cov)
    white = whiten(factor, points - centre.unsqueeze(1))
    sample = take(white, systematic(tempered, _SAMPLE, torch.full_like(centre[:, :1], 0.5)))

    # Each seed is the point that most lowers the squared distances to the nearest seed.
    apart = torch.cdist(sample, sample).square()
    nearest, distances = torch.full_like(apart[:, :1], torch.inf), []
    for _ in range(count):
        distances.append(take(apart, apart.minimum(nearest).sum(-1).argmin(-1, keepdim=True)))
        nearest = nearest.minimum(distances[-1])
    membership = (-torch.cat(distances, 1) / (nearest.mean(-1, keepdim=True) + 1e-6)).log_softmax(1)

    for left in reversed(range(tuning.policy.rounds)):
        membership = membership.clamp(min=NEGLIGIBLE)
        sizes = membership.logsumexp(-1).exp().clamp(min=1e-3)
        means, covs = weighted_moments(sample.unsqueeze(1), membership.softmax(-1))
        # The groups' mean covariance counts as D points in each, so that none can collapse.
        usual = mixture_moments(torch.zeros_like(means), covs, sizes / _SAMPLE)[1]
        usual = usual + 1e-10 * eye(size, usual)
        roots = psd_factor(covs.lerp(usual.unsqueeze(1), (size / (size + sizes))[..., None, None]))
        offsets = whiten(roots, (sample if left else white).unsqueeze(1) - means.unsqueeze(2))
        fit = sizes.log().unsqueeze(-1) - log_volume(roots) - 0.5 * offsets.square().sum(-1)
        membership = fit.log_softmax(1)
    return membership.clamp(min=NEGLIGIBLE), outer(factor.unsqueeze(1) @ roots)
