"""A filter's neighbourhoods, which are found once for each set of sensors and their places."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.device_sync import can_read, is_lasting
from ..errors import FilterWarning
from ..models.state_space import StateSpaceModel
from ..numerics.trees import each
from ..step.interface import Step
from .neighbourhoods import Neighbourhoods, local, unheard, usual_distance, whole
from .sensor_locations import may_move, places

_STILL = 0.01  # In radii.


class _Found(NamedTuple):
    near: Neighbourhoods
    places: NDArray | None  # Of the readings,
    inputs: Tensor | None  # under these, if the readings take any.


class NeighbourCache:
    """Copies and pickles of it start empty."""

    def __init__(self) -> None:
        self.found: dict[Any, _Found] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NeighbourCache, ()

    @torch.compiler.disable
    def of(self, model: StateSpaceModel, radius: float | None, step: Step) -> Neighbourhoods:
        z, inputs = step.likelihood.z, step.likelihood.inputs
        key = model.observation, model.observation._layout, z.shape[-1], radius, z.dtype, z.device
        last, is_global = self.found.get(key), radius is None or radius == math.inf
        if is_global or not (may_move(model.observation) and can_read(z)):
            inputs = None
        inputs = None if inputs is None else inputs.detach().clone()
        if last is not None and (inputs is None or _equal(inputs, last.inputs)):
            return last.near
        if radius is None or is_global:
            near, readings = whole(model.state_size, z.shape[-1]), None
        else:
            assert model.locations is not None
            before = last and last.places
            readings = places(model, step, radius, _period(model), inputs is not None, before)
            if last is not None and np.abs(readings - before).max() < _STILL * radius:
                self.found[key] = last._replace(inputs=inputs)
                return last.near
            near = local(model.locations.numpy(), readings, radius, _period(model))
            if count := unheard(near):
                warnings.warn(
                    f"{count} of the {z.shape[-1]} readings are near no state, so they hardly "
                    f"count; the `radius` of {radius:g} is in the units of the `locations`",
                    FilterWarning,
                    stacklevel=1,
                )
        near = each(lambda v: v.to(z.device, z.dtype if v.is_floating_point() else None), near)
        if is_lasting(near.shares):
            self.found[key] = _Found(near, readings, inputs)
        return near


def spacing(model: StateSpaceModel) -> float:
    """That of the states' places."""
    assert model.locations is not None
    return usual_distance(model.locations.numpy(), _period(model))


def _period(model: StateSpaceModel) -> NDArray:
    assert model.locations is not None
    return np.array([v or 0.0 for v in model.period or [None] * model.locations.shape[1]])


def _equal(inputs: Tensor, others: Tensor | None) -> bool:
    return others is not None and torch.equal(inputs, others)
