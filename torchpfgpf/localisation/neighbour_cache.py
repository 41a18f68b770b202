"""A filter's neighbourhoods, which are found once for each set of sensors."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from ..backend.device_sync import is_lasting
from ..errors import FilterWarning
from ..models.state_space import StateSpaceModel
from ..numerics.trees import each
from ..step.interface import Step
from .neighbourhoods import Neighbourhoods, local, unheard, whole
from .sensor_locations import places


class NeighbourCache:
    """Copies and pickles of it start empty."""

    def __init__(self) -> None:
        self.found: dict[Any, Neighbourhoods] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NeighbourCache, ()

    @torch.compiler.disable
    def of(self, model: StateSpaceModel, radius: float | None, step: Step) -> Neighbourhoods:
        z = step.likelihood.z
        key = model.observation, model.observation._layout, z.shape[-1], radius, z.dtype, z.device
        if (near := self.found.get(key)) is not None:
            return near
        if radius is None or radius == math.inf:
            near = whole(model.state_size, z.shape[-1])
        else:
            assert model.locations is not None
            states = model.locations.numpy()
            period = np.array([v or 0.0 for v in model.period or [None] * states.shape[1]])
            near = local(states, places(model, step, radius, period), radius, period)
            if count := unheard(near):
                warnings.warn(
                    f"{count} of the {z.shape[-1]} readings are near no state, so they hardly "
                    f"count; the `radius` of {radius:g} is in the units of the `locations`",
                    FilterWarning,
                    stacklevel=1,
                )
        near = each(lambda v: v.to(z.device, z.dtype if v.is_floating_point() else None), near)
        if is_lasting(near.shares):
            self.found[key] = near
        return near
