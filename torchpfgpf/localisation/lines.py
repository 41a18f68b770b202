"""The variable through which a reading sees the field, and the reading's posterior along it.

For an elementwise observation that is its own coordinate. Any other reading depends on the state
only through its distribution's parameters, so those serve, each mapped to the whole real line.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.device_sync import table
from ..numerics.linalg import safe_sqrt
from ..numerics.trees import each
from ..step.control import Control
from ..step.interface import Step
from .family import Family
from .quadrature import Line, Tilted, tilted
from .sensor import Sensor, log_densities

# A second parameter, such as a scale beside a location, is integrated by a Gauss-Hermite rule,
# which cannot resolve a variance below the last number. The first is its least own share.
_DISTINCT, _ACROSS, _NARROWEST = 1e-3, 5, 0.25


class Lines(NamedTuple):
    """Those of one sensor's M readings, each of which sees P uncorrelated variables: one or two."""

    rows: Tensor  # [B, M, P, N]; the members' values of them, scaled to a length of 1
    line: Line  # Along the first variable: M readings for each of the second's ``places``.
    places: Tensor
    weights: Tensor
    present: Tensor  # [B, 1, M]

    def posteriors(self, cavity: tuple[Tensor, Tensor] | None, control: Control) -> Tilted:
        """[B, M, P]. A ``cavity`` is the first variable's mean and standard deviation [B, M], in
        whose units its posterior then is."""
        line, count = self.line, len(self.places)
        if cavity is not None:
            line = line.within(*(value.repeat(1, count).unsqueeze(1) for value in cavity))
        found = each(lambda value: value.unflatten(-1, (count, -1)).mT, tilted(line, control))
        return found if count == 1 else _marginals(found, self.places, self.weights)


def by_state(step: Step, sensor: Sensor, members: Tensor) -> Lines:
    likelihood, observed = step.likelihood, step.likelihood.sensors.observed
    own = members if observed is None else members.index_select(-1, observed)
    if own.shape[-1] != sensor.z.shape[-1]:
        raise ValueError(
            f"`elementwise` needs one component for each of the {own.shape[-1]} observed "
            f"coordinates, but the observation has {sensor.z.shape[-1]}"
        )
    mean, std, scores = _standard(own)
    step.faults.suspect("observation", lambda: _is_defined(sensor))

    def log_likelihood(nodes: Tensor) -> Tensor:
        x = torch.addcmul(mean.detach(), std.detach(), nodes)
        if observed is not None:
            x = members[:, :1].detach().expand(-1, x.shape[1], -1).index_copy(-1, observed, x)
        return log_densities(sensor._replace(law=likelihood.law(x)))

    line = Line(log_likelihood, lambda: _guess(sensor, scores), mean, _positive(std))
    return Lines(
        _rows(scores).unsqueeze(2), line, *table(_hermite_rule, (1,), mean), sensor.present
    )


def _hermite_rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    places, weights = np.polynomial.hermite_e.hermegauss(count)
    return like.new_tensor(places), like.new_tensor(weights / weights.sum())


def _is_defined(sensor: Sensor) -> Tensor:
    return (log_densities(sensor) < math.inf).any(1).all(-1)


def _standard(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the standard deviation of ``values`` [B, N, ...], and their scores."""
    apart = values - values[:, :1].detach()  # So that equal values have no spread at all.
    centre = apart.mean(1, keepdim=True)
    apart = apart - centre
    std = safe_sqrt(apart.square().sum(1, keepdim=True) / (values.shape[1] - 1))
    return values[:, :1].detach() + centre, std, apart / _positive(std)


def _positive(std: Tensor) -> Tensor:
    return std.masked_fill(std == 0, 1.0)


def _rows(scores: Tensor) -> Tensor:
    return scores.mT / math.sqrt(scores.shape[1] - 1)


def _guess(sensor: Sensor, scores: Tensor) -> Tensor:
    """Where a line through the members' means of the reading meets it."""
    if (guide := sensor.law.guide()) is None:
        return torch.zeros_like(sensor.z)
    slope = (guide[0] * scores).sum(1, keepdim=True) / (scores.shape[1] - 1)
    return (sensor.difference(sensor.z, guide[0].mean(1, keepdim=True)) / slope).nan_to_num(0, 0, 0)


def by_parameters(step: Step, sensor: Sensor, members: Tensor) -> Lines:
    """The first variable is the first parameter that varies. The second is the largest part of
    another that a regression on the first leaves."""
    family = Family(sensor, members)
    step.faults.suspect("observation", lambda: _is_defined(sensor))
    means, stds, scores = _standard(family.values)
    step.faults.suspect("observation", scores)
    count = scores.shape[1] - 1

    def leading(scores: Tensor) -> tuple[Tensor, Tensor]:
        """Which column has most variance, or is the first of such; and that column."""
        sizes = scores.detach().square().sum(1, keepdim=True)
        index = (
            sizes / count - _DISTINCT * torch.arange(sizes.shape[-1], device=sizes.device)
        ).argmax(-1, True)
        return index, scores.take_along_dim(index, -1)

    def slopes(by: Tensor) -> Tensor:
        return (scores * by).sum(1, keepdim=True) / count

    index, first = leading(scores)
    _, rest, second = _standard(leading(scores - first * slopes(first))[1])
    mean, std = (v.take_along_dim(index, -1)[..., 0] for v in (means, _positive(stds)))
    has_two = scores.shape[-1] > 1 and not step.control.all(rest < _DISTINCT)
    second = second * (rest >= _DISTINCT)
    places, weights = table(_hermite_rule, (_ACROSS if has_two else 1,), mean)
    along = stds * slopes(first)
    origins = means.unsqueeze(2) + (stds * slopes(second)).unsqueeze(2) * places[:, None, None]

    def log_likelihood(nodes: Tensor) -> Tensor:
        nodes = line.drifting(nodes).unflatten(-1, (len(places), -1)).unsqueeze(-1)
        values = torch.addcmul(origins, nodes, along.unsqueeze(2))
        found = log_densities(sensor._replace(law=family.at(values.flatten(1, 2))))
        return found.reshape(*nodes.shape[:2], -1)

    def repeated(value: Tensor) -> Tensor:
        return value.repeat(1, 1, len(places))

    line = Line(
        log_likelihood, lambda: repeated(_guess(sensor, first[..., 0])), *map(repeated, (mean, std))
    )
    rows = torch.stack([_rows(value[..., 0]) for value in (first, second)[: 1 + has_two]], 2)
    return Lines(rows, line, places, weights, sensor.present)


def _marginals(found: Tilted, places: Tensor, weights: Tensor) -> Tilted:
    """From the posteriors [B, M, n] of the first variable at the ``places`` of the second."""
    logs = found.log_mass + weights.log()
    shares, log_mass = logs.softmax(-1).unsqueeze(2), logs.logsumexp(-1, keepdim=True)
    means = torch.stack([found.mean, places.expand_as(found.mean)], 2)
    mean = (shares * means).sum(-1)
    first, second = (shares * (means - mean.unsqueeze(-1)).square()).sum(-1).unbind(-1)
    first = first + (shares[:, :, 0] * found.variance).sum(-1)
    return Tilted(
        torch.cat([log_mass, torch.zeros_like(log_mass)], -1),
        mean,
        torch.stack([first, second.clamp(min=_NARROWEST)], -1),
    )
