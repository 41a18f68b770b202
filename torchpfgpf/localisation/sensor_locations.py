"""Where a field's readings lie, if the model does not say.

The states are nudged at random, once plainly and once under a wave. A reading's two responses then
differ by the wave's phase at the states that it depends on. Ever shorter waves narrow that down, so
a few dozen calls place all the readings at once, and no Jacobian is formed.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from ..backend.generators import drawing_from
from ..laws import GaussianLaw
from ..models.functions import functions_of
from ..models.observation import BaseObservation
from ..models.sensors import ObservationDict
from ..models.state_space import StateSpaceModel
from ..numerics.sampling import normal
from ..step.interface import Step
from .family import Family
from .sensor import Sensor, sensors_at

_TRIALS = 16
_NUDGE = 0.02  # In the prior's standard deviations.
_FINER = 6  # Each wave is so many times shorter than the last,
_COHERENT = 0.7  # and counts only for readings that span a small part of it.


def may_move(observation: BaseObservation) -> bool:
    """Whether the inputs could change which states a reading is of."""
    if isinstance(observation, ObservationDict):
        return any(may_move(observation[name]) for name in observation.names)
    return not observation.elementwise and any(f.accepts[1] for f in functions_of(observation))


@torch.no_grad()
def places(
    model: StateSpaceModel,
    step: Step,
    radius: float,
    period: NDArray,
    has_inputs: bool,
    before: NDArray | None,
) -> NDArray:
    """Those [M, axes] of the readings in a ``step``'s data. One that does not respond at this step
    stays where it was ``before``."""
    assert model.locations is not None
    states, observation = model.locations.numpy(), model.observation
    sizes = [step.likelihood.size]
    parts: list[BaseObservation] = [observation]
    if isinstance(observation, ObservationDict) and (layout := observation._layout) is not None:
        sizes, parts = list(layout.sizes()), [observation[name] for name in layout.names or ()]
    found, present = [], step.likelihood.present
    for number, (part, size) in enumerate(zip(parts, sizes, strict=True)):
        given = None if part.locations is None else part.locations.numpy()
        if given is None and part.elementwise:
            given = states[part._positions["observed"] or slice(None)]
        if given is not None and given.shape != (size, states.shape[1]):
            name = "`elementwise` places" if part.locations is None else "their `locations` are"
            raise ValueError(
                f"`z` has {size} readings a step, in a field of {states.shape[1]} axes, but "
                f"{name} {given.shape}"
            )
        if given is None or (has_inputs and may_move(part)):
            probe = _Probe(model, step, None if len(parts) == 1 else number)
            probed = _probed(probe, states, radius, period).reshape(-1, size, states.shape[1])
            if has_inputs and present is not None:  # A missing reading's inputs may be anything.
                is_missing = ~present[:, 0].split(sizes, -1)[number].cpu().numpy()
                probed[is_missing] = np.nan
            given = _agreed(probed, given, radius, period)
        found.append(given)
    readings = np.concatenate(found)
    if before is not None:
        return np.where(np.isnan(readings), before, readings)
    is_lost = np.isnan(readings[:, 0])
    if has_inputs and present is not None:
        is_lost &= present.any(0)[0].cpu().numpy()
    if is_lost.any():
        raise ValueError(
            f"reading {int(is_lost.argmax())} does not respond to the state near the prior, so its "
            "place cannot be found; give the observation `locations`, or declare it `elementwise`"
        )
    return np.where(np.isnan(readings), states[:1], readings)


def _agreed(probed: NDArray, given: NDArray | None, radius: float, period: NDArray) -> NDArray:
    """The one place [M, axes] of each reading, from those [B, M, axes] in each sequence."""
    first = np.take_along_axis(probed, np.isnan(probed).argmin(0)[None], 0)[0]
    apart = np.abs(probed - (first if given is None else given))
    apart = np.where(
        period > 0, np.minimum(apart % (v := period + (period == 0)), -apart % v), apart
    )
    if given is None and (apart > radius / 2).any():
        raise ValueError(
            "the inputs put a reading at different places in different sequences. Filter them one "
            "at a time, or give `z` a column for each place, with NaN while the sensor is elsewhere"
        )
    if (apart > 2 * radius).any():
        raise ValueError(
            "the inputs move a reading away from its `locations`; leave those out, and its place "
            "is found at each step"
        )
    return first if given is None else given


class _Probe:
    """The readings' parameters at fixed draws of the prior: all, or ``only`` one sensor's."""

    def __init__(self, model: StateSpaceModel, step: Step, only: int | None) -> None:
        z, self.step, self.only = step.likelihood.z, step, only
        if z.is_meta:
            raise ValueError("readings cannot be placed on the meta device; give their `locations`")
        generator = Generator(z.device).manual_seed(0)
        x = model.prior(z.new_empty(len(z), _TRIALS, 1)).sample(generator)[:1]
        std = x.std(1, keepdim=True)
        reach = torch.where(std > 0, std, 0.1 * x.abs() + 0.1)
        self.x = x + 0.3 * reach * normal(x.shape, x, generator)
        self.nudge = (_NUDGE * reach).maximum(1e-4 * x.abs()) * normal(x.shape, x, generator).sign()
        self.base = self._values(self.x)

    def _values(self, x: Tensor) -> Tensor:
        x = x.expand(len(self.step.likelihood.z), -1, -1)
        with drawing_from(Generator(x.device).manual_seed(0)):
            found = list(sensors_at(self.step, x))
        own: list[Sensor] = found if self.only is None else [found[self.only]]
        values = [_parameters(sensor, x) for sensor in own]
        most = max(value.shape[-1] for value in values)
        return torch.cat([torch.nn.functional.pad(v, (0, most - v.shape[-1])) for v in values], 2)

    def __call__(self, pattern: NDArray) -> NDArray:
        """How each sequence's readings respond [B M, n] to the nudges times a ``pattern`` [D]."""
        x = self.x + self.nudge * torch.from_numpy(pattern).to(self.x)
        change = (self._values(x) - self.base).nan_to_num(0.0, 0.0, 0.0)
        return change.transpose(1, 2).flatten(0, 1).flatten(1).cpu().double().numpy()


def _parameters(sensor: Sensor, x: Tensor) -> Tensor:
    """[B, K, M, P]: all through which the readings depend on the states ``x``."""
    law = sensor.law
    is_joint = isinstance(law, GaussianLaw) or getattr(law, "joint_size", 1) > 1
    if is_joint and (found := law.marginals()) is not None:
        return torch.stack([found[0], found[1].sqrt().expand_as(found[0])], -1)
    return Family(sensor, x).values


def _probed(
    probe: Callable[[NDArray], NDArray], states: NDArray, radius: float, period: NDArray
) -> NDArray:
    plain = probe(np.ones(len(states)))
    power = np.square(plain).sum(1)
    power[power == 0] = np.nan
    found = []
    for axis, length in zip(states.T, period, strict=True):
        first = length = length or 2 * np.ptp(axis) or 1.0
        place = np.full(len(plain), (axis.min() + axis.max()) / 2)
        while length == first or length > radius:
            phases = math.tau * axis / length
            cosine, sine = ((probe(wave(phases)) * plain).sum(1) for wave in (np.cos, np.sin))
            wave = (cosine + 1j * sine) * (1 / power) * np.exp(-1j * math.tau * place / length)
            is_clear = (abs(wave) > _COHERENT) | (length == first)
            place, length = place + is_clear * np.angle(wave) / math.tau * length, length / _FINER
        found.append(place)
    return np.stack(found, 1)
