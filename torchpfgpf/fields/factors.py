"""For each reading, the Gaussian factor that stands in for its likelihood."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import pad

from ..laws import Density, GaussianLaw, TorchLaw
from ..models.functions import traits_of
from ..numerics.linalg import safe_sqrt
from ..numerics.noise import LOG_2PI
from ..numerics.trees import each
from ..problem.step import Step
from . import lines
from .quadrature import Tilted
from .sensor import Sensor, sensors_at

# A factor may widen nothing, and its root must have a derivative. In the predictive's precisions.
_FLATTEST = 1e-6
# A mean and a variance tell little of any other reading than a Gaussian one, so many standard
# deviations away from the members.
_FURTHEST = 4.0


class Factors(NamedTuple):
    """``log f(w) = level + pull * u - u^2 / 2``, with ``u = rows @ w - offset``.

    u is zero at the mean that the reading alone would give. Each of M readings has P factors.
    """

    rows: Tensor  # [B, M, P, N]
    offset: Tensor  # [B, M, P]
    pull: Tensor
    level: Tensor
    is_gaussian: bool  # Whether they are the readings' likelihoods, as an EnKF takes them to be.


def of_moments(step: Step, members: Tensor) -> Factors:
    """Those of an ensemble Kalman filter, which knows only each reading's mean and variance."""
    return _joined([_kalman(step, sensor) for sensor in sensors_at(step, members)])


def of_likelihoods(step: Step, members: Tensor) -> Factors:
    """Those that give each reading's own posterior its mean and variance."""
    found, observation = [], step.likelihood.sensors.observation
    is_curved = not all(traits.is_affine for traits in traits_of(observation))
    for sensor in sensors_at(step, members):
        law = sensor.law
        if observation.elementwise and (is_curved or not _is_additive(law)):
            found.append(_matched(*lines.by_state(step, sensor, members), sensor.present))
        elif _is_additive(law) or (isinstance(law, GaussianLaw) and not law.noise.is_diagonal):
            found.append(_kalman(step, sensor))
        else:
            found.append(_matched(*lines.by_parameters(step, sensor, members), sensor.present))
    joined = _joined(found)
    step.faults.suspect("impossible", joined.level)
    return joined


def _is_additive(law: GaussianLaw | Density) -> bool:
    """Whether it is a mean plus Gaussian noise that is the same for all the members."""
    if isinstance(law, GaussianLaw):
        return law.noise.cov.shape[1] == 1
    if not isinstance(law, TorchLaw) or type(law.distribution) is not Normal:
        return False
    return law.distribution.scale.stride(0 if law.is_flat else 1) == 0


def _kalman(step: Step, sensor: Sensor) -> Factors:
    law, z, present, difference = sensor
    if (guide := law.guide()) is None:
        raise TypeError(
            "the EnKF needs each reading's mean and variance, which this observation has not; "
            "use LocalFlowFilter"
        )
    means, whitener = guide[0], guide[1].average().whitener(present)
    step.faults.suspect("observation", means)
    step.faults.require("observation cov", whitener.is_valid())
    apart = difference(means, means[:, :1])
    centre = apart.mean(1, keepdim=True)
    rows = whitener((apart - centre) / math.sqrt(means.shape[1] - 1)).mT
    innovation = whitener(difference(z, means[:, :1] + centre))[:, 0]
    signal, wider = rows.square().sum(-1), innovation.new_ones(())
    if not _is_additive(law):
        # The K-factor of Sakov and Sandery (2017): more noise, where a reading would pull too far.
        wider = (innovation.abs() * safe_sqrt(signal) / _FURTHEST - signal).clamp(min=1)
        rows, innovation = rows * wider.rsqrt().unsqueeze(-1), innovation * wider.rsqrt()
    pull = innovation / (1 + signal / wider)
    pivots = whitener.factor if whitener.is_diagonal else whitener.factor.diagonal(0, -2, -1)
    level = -(pivots.log() * present + LOG_2PI / 2 * present)[:, 0] - (pull.square() + wider.log()) / 2
    parts = each(lambda value: value.unsqueeze(2), (rows, innovation - pull, pull, level))
    return Factors(*parts, is_gaussian=True)


def _matched(scores: Tensor, found: Tilted, present: Tensor) -> Factors:
    """From rows [B, M, P, N] of length 1, and the posteriors [B, M, P] along them."""
    log_mass, mean, variance = found
    precision = (1 / variance.clamp(min=_FLATTEST**2) - 1).clamp(min=_FLATTEST)
    root, seen = precision.sqrt(), present.mT
    level = log_mass + (mean.square() + precision.log1p()) / 2
    parts = root, root * mean, mean / root, level
    root, offset, pull, level = (torch.where(seen, value, 0.0) for value in parts)
    return Factors(scores * root.unsqueeze(-1), offset, pull, level, is_gaussian=False)


def _joined(found: list[Factors]) -> Factors:
    if len(found) == 1:
        return found[0]
    most = max(part.pull.shape[2] for part in found)

    def padded(value: Tensor) -> Tensor:
        return pad(value, (0, 0) * (value.ndim - 3) + (0, most - value.shape[2]))

    joined = each(lambda *parts: torch.cat([*map(padded, parts)], 1), *found)
    return joined._replace(is_gaussian=all(part.is_gaussian for part in found))
