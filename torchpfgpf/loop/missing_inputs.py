"""Inputs that are missing along with the readings that alone use them, as in an empty slot."""

import torch
from torch import Generator, Tensor

from ..backend.generators import drawing_from
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import diagonal
from ..step.interface import Belief
from ..step.likelihood import Likelihood
from ..step.parts import Sensors


def filled(inputs: Tensor | None, value: float = 1.0) -> Tensor | None:
    return None if inputs is None else inputs.masked_fill(inputs.isnan(), value)


def off_centre(mean: Tensor, cov: Tensor) -> Tensor:
    """A likely state to try a model on. The mean may be a point of symmetry, and hide a mistake."""
    return mean + 0.37 * (cov if cov.ndim == mean.ndim else diagonal(cov)).sqrt()


@torch.no_grad()
def are_needed(
    model: StateSpaceModel, belief: Belief, z: Tensor, present: Tensor, inputs: Tensor
) -> Tensor:
    """Whether a step depends on those of its ``inputs`` that are NaN; [B]. Two values are tried."""
    x = (off_centre(belief.mean, belief.cov) + 1e-3).unsqueeze(1)
    sensors, found = Sensors(model.observation, x, z, is_dense=False), []
    for u in (filled(inputs), filled(inputs, 0.0)):
        generator = Generator(x.device).manual_seed(0)
        with drawing_from(generator):
            after = model.transition._simulated(x, u, generator).sample(generator)[:, 0]
            found.append(torch.cat([after, Likelihood(sensors, z, present, u).log_prob(x)], 1))
    return ~torch.isclose(found[0], found[1], rtol=0, atol=0, equal_nan=True).all(-1)
