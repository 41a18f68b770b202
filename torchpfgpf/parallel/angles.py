"""Coordinates that a model treats as angles, though it does not name them.

A filter never forgets how many turns such a one has made. But nothing else depends on that, so
pieces need agree only up to whole turns, and can be turned into line afterwards.
"""

import math

import torch
from torch import Generator, Tensor

from ..backend.generators import drawing_from
from ..loop.arguments import Sequences
from ..loop.missing_inputs import filled
from ..models.functions import unless_refused
from ..models.state_space import StateSpaceModel
from ..models.values import BLUR, difference
from ..numerics.linalg import eye
from ..step.likelihood import Likelihood
from ..step.parts import Sensors


def angles_of(model: StateSpaceModel, mean: Tensor, std: Tensor, data: Sequences) -> list[int]:
    """The named ones, and those that seem so at the beliefs [B, T, D] of the steps in ``data``."""
    shifts = math.tau * eye(mean.shape[-1], mean)
    return [
        index
        for index, turn in enumerate(shifts)
        if index in model.angles or are_idle(model, turn, mean, std, data)
    ]


@torch.no_grad()
def are_idle(
    model: StateSpaceModel, turns: Tensor, mean: Tensor, std: Tensor, data: Sequences
) -> bool:
    """Whether states near the beliefs [B, T, D] move and are read as they are ``turns`` back."""
    z, present = data.z.flatten(0, 1).unsqueeze(1), ~data.z.isnan().flatten(0, 1).unsqueeze(1)
    inputs = filled(None if data.inputs is None else data.inputs.flatten(0, 1))
    turns, mean, std = (
        value.expand_as(mean).flatten(0, 1).unsqueeze(1) for value in (turns, mean, std)
    )
    sensors = Sensors(model.observation, mean, z)
    likelihood = Likelihood(sensors, z.nan_to_num(0.0), present, inputs)

    def outcome(x: Tensor) -> tuple[Tensor, Tensor]:
        with drawing_from(generator := Generator(x.device).manual_seed(0)):
            return model.transition(x, inputs, generator).sample(generator), likelihood.log_prob(x)

    x = mean + std * std.new_tensor([[-1.0], [1.0]])
    here, there = (unless_refused(outcome, at) for at in (x, x - turns))
    if here is None or there is None:
        return False
    apart = difference(here[0], there[0] + turns, model.angles).abs()
    rounding = 16 * torch.finfo(x.dtype).eps * (x.abs() + turns.abs())
    return bool(
        (apart <= BLUR**2 * std + rounding).all() & ((here[1] - there[1]).abs() < BLUR**2).all()
    )
