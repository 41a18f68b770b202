"""The logarithm of a distance from a bound, as a Gaussian, even where that distance can be zero.

Each of K distributions becomes the lognormal with its mean and variance. Together they sample a
prediction, to whose logarithms a Gaussian is then fitted. Values at the bound would stretch that
without limit. So where there are some, the logarithms are moved and scaled until that Gaussian has
the mean and variance of the distances themselves. Nothing here has units.
"""

import math

import torch
from torch import Tensor

from .linalg import safe_sqrt

# A value is at the bound if its logarithm is lower than the rest's mean by so many of their
# standard deviations, and by so much more. No lognormal's points, nor sigma points, go there.
_DEVIATIONS, _MARGIN = 3.0, 2.0
_PILED_UP = 0.02  # With this share at the bound, the logarithms' own moments count for nothing.
_REACH = 5.0  # In standard deviations; further from a bound, a Gaussian does not feel it.


def least(like: Tensor) -> float:
    """The distance that stands for zero. Its square is still a number."""
    return torch.finfo(like.dtype).tiny ** 0.5 * 4


def _censored(mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of max(N(``mean``, ``std``^2), 0)."""
    is_near = mean.abs() < _REACH * std
    score = mean.where(is_near, 0.0) / std.where(is_near, 1.0)
    inside = torch.special.ndtr(score)
    first = score * inside + (-score.square() / 2).exp() / math.sqrt(math.tau)
    spread = safe_sqrt(inside + first * (score - first))
    return torch.where(is_near, std * first, mean), std * spread.where(is_near, mean > 0)


def _log_variance(ratio: Tensor) -> Tensor:
    return ratio.clamp(-1e9, 1e9).square().log1p()


def logarithm(means: Tensor, stds: Tensor, clips: bool) -> tuple[Tensor, Tensor]:
    """Its means and standard deviations, from the distances' [..., K, D]. If it ``clips``, those
    are Gaussians, whose negative part counts as zero."""
    means, stds = _censored(means, stds) if clips else (means, stds)
    means = means.clamp(min=least(means))
    variances = _log_variance(stds / means)
    centres = means.log() - variances / 2
    if means.shape[-2] == 1:
        return centres, safe_sqrt(variances)
    is_defined = (centres + variances).isfinite()
    shares = is_defined / is_defined.sum(-2, keepdim=True).to(means.dtype)

    def average(values: Tensor) -> Tensor:
        return (values.where(is_defined, 0.0) * shares).sum(-2, keepdim=True)

    mean = average(means)
    wanted = average((means / mean - 1).square() + (stds / mean).clamp(max=1e9).square()).log1p()
    middle = mean.log() - wanted / 2
    floor = middle - _DEVIATIONS * safe_sqrt(wanted) - _MARGIN
    at_bound = (floor - centres).clamp(0, 1)
    centres, variances = centres.maximum(floor), variances * (1 - at_bound)
    weight = (average(at_bound) / _PILED_UP).clamp(max=1)
    offsets = centres - (own := average(centres))
    spread = average(offsets.square() + variances)
    change = weight * (safe_sqrt(wanted / spread.where(weight * spread > 0, 1.0)) - 1)
    return centres + weight * (middle - own) + change * offsets, safe_sqrt(variances) * (1 + change)
