"""Whole paths of states and of readings, drawn from the model itself."""

from typing import Any

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read
from ..errors import FilterError
from ..loop.beliefs import Mixture, Particles
from ..loop.results import Estimate
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import all_finite, diagonal, safe_sqrt
from ..numerics.moments import weighted_moments
from ..numerics.noise import Noise
from ..step.domain import revived, unless_too_few
from ..step.parts import Dynamics
from . import moments
from .readings import Readings

_MOST_REDRAWS = 16  # Of one step, each without the paths that the last one lost.


def drawn_ahead(
    model: StateSpaceModel,
    start: Tensor,
    inputs: Tensor | None,
    steps: int,
    is_dense: bool,
    generator: Generator | None,
) -> Tensor:
    """[B, T, S, D], from the states ``start`` [B, S, D] on. A few paths may leave the transition's
    domain, as a Gaussian's tail does; copies of others take their place."""
    dynamics = Dynamics(model, start[:, :1], is_dense=is_dense)
    if (fixed := dynamics.fixed) is not None:
        dynamics.fixed = fixed._replace(noise=Noise(fixed.noise.cov, fixed.noise.factor()))
    rows = [None] * steps if inputs is None else inputs.unbind(1)

    def moved(x: Tensor, u: Tensor | None) -> Tensor:
        return model._clipped(dynamics.law(x, u, generator).sample(generator))

    x = start = model._clipped(start)
    paths = torch.stack([x := moved(x, u) for u in rows], 1)
    if not can_read(paths) or all_finite(paths).all():
        return paths
    found = [start]
    for step, u in enumerate(rows):
        for _ in range(_MOST_REDRAWS):
            if (is_finite := (x := moved(found[-1], u)).isfinite().all(-1)).all():
                break
            alive = unless_too_few(is_finite)
            found = [revived(earlier, alive) for earlier in found]
        else:
            raise FilterError(
                f"sequence {int((~is_finite).nonzero()[0, 0])}, step {step} of the forecast "
                "(counted from 0): `transition` gave NaN or infinity for many of the paths"
            )
        found.append(x)
    return torch.stack(found[1:], 1)


def path_scores(
    model: StateSpaceModel, start: Tensor, paths: Tensor, inputs: Tensor | None
) -> Tensor:
    """Zeros [B, T, S], as log-weights that carry the gradient which the ``paths`` lack if their
    transition cannot be reparameterised."""
    if paths.requires_grad or not torch.is_grad_enabled():
        return torch.zeros_like(paths[..., 0])
    before = torch.cat([model._clipped(start).unsqueeze(1), paths[:, :-1]], 1).flatten(0, 1)
    law = model.transition(before, None if inputs is None else inputs.flatten(0, 1), None)
    found = law.score(paths.flatten(0, 1))
    return (
        torch.zeros_like(paths[..., 0]) if found is None else found.view(paths.shape[:3]).cumsum(1)
    )


def as_belief(paths: Tensor) -> Particles:
    """Of each step, from the ``paths`` [B, T, S, D]."""
    return Particles(torch.full_like(paths[..., 0], 1 / paths.shape[2]), paths, None)


def estimate_of(belief: Mixture, is_dense: bool, draws: Tensor | None = None) -> Estimate:
    """With the moments of its particles."""
    if not is_dense:
        mean, std = belief.means.mean(2), safe_sqrt(belief.means.var(2, correction=0))
        return Estimate(mean, std, None, _shape=belief, _draws=draws)
    mean, cov = weighted_moments(belief.means, belief.weights)
    return Estimate(mean, safe_sqrt(diagonal(cov)), cov, _shape=belief, _draws=draws)


def read_along(
    readings: Readings, paths: Tensor, generator: Generator | None, are_belief: bool
) -> Any:
    """The estimates of the ``readings``, with a draw of them along each of the ``paths``. If those
    ``are_belief``, one call of the observation gives the moments too."""
    observation = readings.source.filter.model.observation

    def of(belief: Mixture, inputs: Tensor | None, x: Tensor) -> list[Tensor]:
        even = torch.full_like(x[..., 0], 1 / x.shape[1])
        law, weights, _ = moments.defined_law(observation, x, even, inputs)
        found = [law.sample(generator).mT]
        if are_belief:
            found += moments.of_law(observation, law, weights, readings.is_dense, generator)
        return found

    draws, *found = readings.over_steps(of, paths.shape[2], paths)
    mean, spread = found or readings.moments(generator)
    return readings.packed(mean, spread, draws)
