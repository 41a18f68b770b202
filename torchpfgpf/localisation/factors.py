"""For each reading, the Gaussian factor that stands in for its likelihood."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..laws import GaussianLaw, TorchLaw
from ..models.functions import traits_of
from ..numerics.linalg import safe_sqrt
from ..numerics.noise import LOG_2PI, Noise
from ..numerics.trees import each
from ..step.interface import Step
from .analysis import Factors, cavities
from .lines import Lines, by_parameters, by_state
from .neighbourhoods import Neighbourhoods
from .sensor import Sensor, sensors_at

# A factor may widen nothing, and its root must have a derivative. In the predictive's precisions.
_FLATTEST = 1e-6
# A mean and a variance tell little of any other reading than a Gaussian one, so many standard
# deviations away from the members.
_FURTHEST = 4.0
# With fewer members, the error of sampling hides what a second round would gain.
_MANY = 40


def of_moments(step: Step, members: Tensor, near: Neighbourhoods) -> Factors:
    """Those of an ensemble Kalman filter, which knows only each reading's mean and variance."""
    return _joined([_kalman(step, sensor) for sensor in sensors_at(step, members)])


def of_likelihoods(step: Step, members: Tensor, near: Neighbourhoods) -> Factors:
    """Those that give each reading's own posterior its mean and variance. With enough members
    they are matched once more, given the readings nearby: a round of expectation propagation."""
    parts = [_lines(step, sensor, members) for sensor in sensors_at(step, members)]
    found = _joined([v if isinstance(v, Factors) else _matched(v, None, step) for v in parts])
    if members.shape[1] >= _MANY and not found.is_gaussian:
        sizes = [part.rows.shape[1] for part in parts]
        own = zip(*(v.split(sizes, 1) for v in cavities(found, near, step.control)), strict=True)
        pairs = zip(parts, own, strict=True)
        found = _joined([v if isinstance(v, Factors) else _matched(v, w, step) for v, w in pairs])
    step.faults.suspect("impossible", found.level)
    return found


def _lines(step: Step, sensor: Sensor, members: Tensor) -> Lines | Factors:
    """Gaussian readings need none, and have their factors at once."""
    law, observation = sensor.law, step.likelihood.sensors.observation
    is_affine = all(traits.is_affine for traits in traits_of(observation))
    is_correlated = isinstance(law, GaussianLaw) and not law.noise.is_diagonal
    if is_correlated or (law.is_additive and (is_affine or not observation.elementwise)):
        return _kalman(step, sensor)
    return (by_state if observation.elementwise else by_parameters)(step, sensor, members)


def _kalman(step: Step, sensor: Sensor) -> Factors:
    law, z, present, difference = sensor
    if (guide := law.guide()) is None:
        raise TypeError(
            "the EnKF needs each reading's mean and variance, which this observation has not; "
            "use LocalFlowFilter"
        )
    means, noise = guide[0], guide[1].average()
    if isinstance(law, TorchLaw) and noise.is_diagonal and not law.is_gaussian:
        # A saturated reading has no variance at any member.
        digits, miss = torch.finfo(z.dtype), (z - means.mean(1, keepdim=True)).detach()
        noise = Noise(noise.cov + digits.eps * miss.square() + digits.tiny**0.5)
    whitener = noise.whitener(present)
    step.faults.suspect("observation", means)
    step.faults.require("observation cov", whitener.is_valid())
    apart = difference(means, means[:, :1])
    centre = apart.mean(1, keepdim=True)
    rows = whitener((apart - centre) / math.sqrt(means.shape[1] - 1)).mT
    innovation = whitener(difference(z, means[:, :1] + centre))[:, 0]
    signal, wider = rows.square().sum(-1), innovation.new_ones(())
    if not law.is_additive:
        # The K-factor of Sakov and Sandery (2017): more noise, where a reading would pull too far.
        wider = (innovation.abs() * safe_sqrt(signal) / _FURTHEST - signal).clamp(min=1)
        rows, innovation = rows * wider.rsqrt().unsqueeze(-1), innovation * wider.rsqrt()
    pull = innovation / (1 + signal / wider)
    pivots = whitener.factor if whitener.is_diagonal else whitener.factor.diagonal(0, -2, -1)
    level = (
        -(pivots.log() * present + LOG_2PI / 2 * present)[:, 0] - (pull.square() + wider.log()) / 2
    )
    parts = each(lambda value: value.unsqueeze(2), (rows, innovation - pull, pull, level))
    return Factors(*parts, is_gaussian=True)


def _matched(lines: Lines, cavity: tuple[Tensor, Tensor] | None, step: Step) -> Factors:
    log_mass, mean, variance = lines.posteriors(cavity, step.control)
    precision = (1 / variance.clamp(min=_FLATTEST**2) - 1).clamp(min=_FLATTEST)
    root, level = precision.sqrt(), log_mass + (mean.square() + precision.log1p()) / 2
    parts = root, root * mean, mean / root, level
    if cavity is not None:
        others = 0, mean.shape[-1] - 1
        centre, std = pad(cavity[0][..., None], others), pad(cavity[1][..., None], others, value=1)
        parts = root / std, root * (mean + centre / std), *parts[2:]
    root, offset, pull, level = (torch.where(lines.present.mT, value, 0.0) for value in parts)
    return Factors(lines.rows * root.unsqueeze(-1), offset, pull, level, is_gaussian=False)


def _joined(found: list[Factors]) -> Factors:
    if len(found) == 1:
        return found[0]
    most = max(part.pull.shape[2] for part in found)

    def padded(value: Tensor) -> Tensor:
        return pad(value, (0, 0) * (value.ndim - 3) + (0, most - value.shape[2]))

    joined = each(lambda *parts: torch.cat([*map(padded, parts)], 1), *found)
    return joined._replace(is_gaussian=all(part.is_gaussian for part in found))
