"""Forecasts: filter on with nothing observed, and push each belief through the observation."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..laws import TorchLaw
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import all_finite, diagonal, outer, psd_factor, safe_sqrt
from ..numerics.moments import mixture_moments, random_rule
from . import arguments
from .diagnostics import FilterError
from .results import Estimate, Forecast
from .state import Components, FilterState, batched

_POINTS = 1024


def forecast(
    model: StateSpaceModel,
    scan: Callable[..., Iterator[tuple[FilterState, Any]]],
    state: FilterState,
    num_steps: int,
    inputs: ArrayLike | None,
    generator: Generator | None,
) -> Forecast:
    positive_int(num_steps, "num_steps")
    x = batched(state).mean.unsqueeze(1)
    u = None if inputs is None else batch_inputs(inputs, len(x), num_steps, x)
    with arguments.running(x, generator, ()):
        law = model.observation(x, None if u is None else u[:, 0])
        size = law.size if isinstance(law, TorchLaw) else law.mean.shape[-1]
        data = arguments.sequences(model, x.new_full((len(x), num_steps, size), torch.nan), u, None)
        rows = [
            (
                belief.mean,
                belief.cov,
                *_observe(model, belief, None if u is None else u[:, t], generator),
            )
            for t, (belief, _) in enumerate(scan(data, state, generator, False))
        ]
    columns = [torch.stack(column, 1) for column in zip(*rows, strict=True)]
    if not x.is_meta and not all_finite(columns[3]).all():
        raise FilterError("`observation` has no finite mean and variance at the forecast states")
    if state.mean.ndim == 1:
        columns = [column[0] for column in columns]
    pairs = (columns[:2], columns[2:])
    return Forecast(*(Estimate(mean, safe_sqrt(diagonal(cov)), cov) for mean, cov in pairs))


def _observe(
    model: StateSpaceModel, belief: FilterState, inputs: Tensor | None, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the observation under the belief's Gaussians."""
    mean, cov = belief.mean.unsqueeze(1), belief.cov.unsqueeze(1)
    parts = belief.components or Components(torch.ones_like(mean[..., 0]), mean, cov)
    centre, factor = parts.mean.flatten(0, 1), psd_factor(parts.cov.flatten(0, 1))
    if inputs is not None:
        inputs = inputs.repeat_interleave(parts.weights.shape[1], 0)
    rule = random_rule(len(centre), centre.shape[1], _POINTS, centre, generator)
    law = model.observation(torch.baddbmm(centre.unsqueeze(1), rule.points, factor.mT), inputs)
    values, noise = law.moments() or (law.sample(generator), None)
    origin = values[:, :1].detach()
    shift, slope, left = rule.regress(model.observation.difference(values, origin))
    spread = outer(slope) + left
    if noise is not None:
        spread = spread + noise.average(rule.weights).matrix()[:, 0]
    means, covs = (v.unflatten(0, parts.weights.shape) for v in (origin[:, 0] + shift, spread))
    # Unwrap each Gaussian's angles next to the first one's before averaging.
    means = means[:, :1] + model.observation.difference(means, means[:, :1])
    return mixture_moments(means, covs, parts.weights)
