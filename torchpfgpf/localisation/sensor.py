"""A step's readings, sensor by sensor."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..laws import Density, GaussianLaw, TorchLaw
from ..models.joint import JointLaw
from ..numerics.noise import LOG_2PI
from ..step.interface import Step


class Sensor(NamedTuple):
    """One named sensor, or the whole observation, at the members."""

    law: GaussianLaw | Density
    z: Tensor  # [B, 1, M]
    present: Tensor
    difference: Callable[[Tensor, Tensor], Tensor]


def sensors_at(step: Step, members: Tensor) -> Iterator[Sensor]:
    likelihood = step.likelihood
    law, z = likelihood.law(members), likelihood.z
    present = (
        torch.ones_like(z, dtype=torch.bool) if likelihood.present is None else likelihood.present
    )
    if not isinstance(law, JointLaw):
        yield Sensor(law, z, present, likelihood.sensors.observation._difference)
        return
    parts = zip(
        law.parts.items(), z.split(law.sizes, -1), present.split(law.sizes, -1), strict=True
    )
    for (name, part), own, mask in parts:
        yield Sensor(part, own, mask, law.wraps.get(name, torch.sub))


def separable(law: GaussianLaw | Density) -> TorchLaw:
    if not isinstance(law, TorchLaw) or law.joint_size > 1:
        raise TypeError(
            "a field's filter needs a likelihood for each reading, not one for all together: give "
            "an Observation whose distribution has independent components. For LocalFlowFilter it "
            "need define only log_prob"
        )
    return law


def log_densities(sensor: Sensor) -> Tensor:
    """[B, K, M]; zero for a missing reading."""
    law, z, present, difference = sensor
    if isinstance(law, GaussianLaw) and law.noise.is_diagonal:
        variance = torch.where(present, law.noise.cov, 1.0)
        squares = torch.where(present, difference(z, law.mean), 0.0).square()
        return -0.5 * (squares / variance + (variance.log() + LOG_2PI * present))
    terms = separable(law).terms(z, present)
    return terms.reshape(*terms.shape[:2], -1)
