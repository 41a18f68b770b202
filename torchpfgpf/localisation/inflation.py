"""How much to widen an ensemble after its update, place by place.

An update is a regression that is estimated from N members. At a distance |w| from their mean, its
error adds |w|^2 / N to the variance that is left, as in any regression's prediction interval.

What that does not cover, such as an error of the model, shows as updates that keep going the same
way, since those of an optimal filter are uncorrelated (Mehra, 1970). A gain grows while they do,
and gives back part of the variance that each update takes. Unlike the size of the innovations, this
test is not misled by a wrong level of noise. Both parts vanish as members are added, and wherever
nothing is read.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .analysis import Analysis

# What is left after an update: of the trend, and of the gain.
_TREND, _GAIN = 0.7, 0.995
_SLIGHT = 0.1  # Updates with a smaller |w|^2 say less and less.


class Memory(NamedTuple):
    trend: Tensor  # [B, D, N]; a fading sum of the last means of w
    gain: Tensor  # [B, D]


def inflation(found: Analysis, reduction: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    """The factor [B, D] on the variances, after an update that took the share ``reduction`` [B, D]
    off them."""
    (trend, gain), weights = memory, found.weights
    surprise = weights.square().sum(-1)
    agreement = 2 * (trend * weights).sum(-1) / (_SLIGHT + surprise + trend.square().sum(-1))
    is_read = surprise > 0
    gain = torch.where(is_read, (_GAIN * gain + agreement).clamp(min=0), gain)
    trend = torch.where(is_read.unsqueeze(-1), _TREND * trend + weights, trend)
    added = (1 - found.validated) * surprise + gain * reduction
    return 1 + added / weights.shape[-1], Memory(trend, gain)
