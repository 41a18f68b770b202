"""The Gaussian of weighted paths through the transition, and what the smoother needs of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import matvec, outer, psd_factor, symmetric, take, whiten
from ..numerics.moments import effective_size, mixture_moments, normalised, weighted_moments
from ..numerics.records import traceable
from ..problem import domain
from ..problem.faults import Faults
from ..problem.step import Regression, Step, Update
from ..proposals.paths import Paths, looked_back
from .modes import two_point_gap

# The paths alone give the moments once so many count for each number in them. With fewer, their
# noise in the covariance outweighs what they mend, and without process noise it piles up.
_PATHS_PER_MOMENT = 4


@traceable
class Weighed(NamedTuple):
    update: Update
    states: Tensor  # [B, n, D]
    log_weights: Tensor  # [B, n]; the weights' sum is one
    own: Tensor  # [B]; the share in the update of the one that was to be improved on


def enough_paths(size: int) -> float:
    """The effective number of points that give a Gaussian of this ``size`` by themselves."""
    return _PATHS_PER_MOMENT * size * (size + 3) / 2


def weigh_paths(
    step: Step,
    update: Update,
    line: Regression,
    paths: Paths,
    particles: int,
    log_prob: Tensor | None = None,
) -> Weighed:
    """Fit a Gaussian to the ``paths``. As far as too few of them count, keep the ``update``.

    With the observation's ``log_prob`` given, the update is only a guess: it steadies the moments,
    but has no likelihood, and a sequence without any weight fails.
    """
    before, after, alive, log_ratio = paths
    _, count, size = after.shape
    is_guess = log_prob is not None
    if log_prob is None:
        log_prob = domain.where_defined(step._replace(faults=Faults()), after)[0]
    log_weights = log_prob - log_ratio
    if alive is not None:
        kept = ((-log_ratio).softmax(-1) * alive).sum(-1, keepdim=True).clamp(min=0.5)
        log_weights = (log_weights - kept.log()).masked_fill(~alive, -math.inf)
    least = torch.finfo(after.dtype).min / 4
    log_weights = log_weights.nan_to_num(least, least, least)
    weights, log_total = normalised(log_weights)
    is_lost = log_total < least / 2
    ess = effective_size(weights).masked_fill(is_lost, 0.0)
    own = (1 - (ess / enough_paths(size)).square()).clamp(min=0).square()

    mean, cov = update.mean, update.cov
    if (angles := step.dynamics.angles) is not None:
        before, after = (angles.gathered(points, weights)[0] for points in (before, after))
        mean = angles.near(mean, (weights.unsqueeze(1) @ after)[:, 0])
    if step.smoothing:
        mean, cov = _with_last_state(line, update, mean)
    found = weighted_moments(torch.cat([after, before], -1) if step.smoothing else after, weights)
    means, covs = (torch.stack(pair, 1) for pair in zip(found, (mean, cov), strict=True))
    mean, cov = mixture_moments(means, covs, torch.stack([1 - own, own], 1))

    with torch.no_grad():
        best = weights.argmax(-1, keepdim=True)
        start = whiten(line.factor, take(before, best) - line.origin.unsqueeze(1))
        nis = step.likelihood.misfit(take(after, best)) + start.square().sum((1, 2))
        negentropy = two_point_gap(after, weights) * (1 - own)
    log_likelihood = log_total.masked_fill(is_lost, math.nan if is_guess else 0.0) - math.log(count)
    if not is_guess:
        log_likelihood = log_likelihood.lerp(update.log_likelihood, own)
        nis = nis.fmin(update.nis)
    new = Update(
        mean[:, :size],
        cov[:, :size, :size],
        log_likelihood,
        nis,
        ess.clamp(1, particles),
        regression=_as_regression(mean, cov) if step.smoothing else None,
        negentropy=negentropy
        if update.negentropy is None
        else negentropy.maximum(update.negentropy),
    )
    return Weighed(new, after, log_weights.log_softmax(-1), own)


def _with_last_state(line: Regression, update: Update, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of the state and the last one together, as the ``line`` has them."""
    shift, cov, gain = looked_back(line, update.mean, update.cov)
    cross, last = line.factor @ gain @ update.cov, symmetric(line.factor @ cov @ line.factor.mT)
    return (
        torch.cat([mean, line.origin + matvec(line.factor, shift)], -1),
        torch.cat([torch.cat([update.cov, cross.mT], -1), torch.cat([cross, last], -1)], -2),
    )


def _as_regression(mean: Tensor, cov: Tensor) -> Regression:
    """Such moments as the smoother takes them."""
    size = mean.shape[-1] // 2
    last, state = psd_factor(cov.roll((size, size), (-2, -1))).split(size, 1)
    slope, noise = state.split(size, 2)
    return Regression(mean[:, size:], mean[:, :size], last[..., :size], slope, outer(noise))
