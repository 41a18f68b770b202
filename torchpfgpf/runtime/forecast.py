"""Forecasts and innovations: predicted beliefs, pushed through the observation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from ..errors import FilterError
from ..laws import TorchLaw
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import all_finite, diagonal, psd_factor, safe_sqrt
from ..numerics.moments import Rule, mixture_moments
from ..numerics.noise import Noise
from ..numerics.sampling import balanced, mirrored, normal
from ..numerics.small import placed, transposed
from ..problem.domain import Successors, revived, unless_too_few
from ..problem.folding import folded
from . import arguments
from .history import Columns
from .results import Estimate, Forecast, Innovations
from .scan import Run
from .slots import filled
from .state import Components, FilterState, batched

# Balanced points of each belief. Their error in an interval's width is then a few percent at most.
_POINTS = 1024


def forecast(
    model: StateSpaceModel,
    run: Callable[..., Run],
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
        columns = run(data, state, generator).columns
        found = Forecast(*_estimates(model, columns, u, generator))
    return found if state.mean.ndim == 2 else Forecast(*map(_first, vars(found).values()))


def innovations(
    model: StateSpaceModel, run: Run, data: arguments.Sequences, generator: Generator | None
) -> Innovations:
    """What the ``run`` over ``data`` foretold of each observation, and how far off that was."""
    assert run.predicted is not None
    states, seen = _estimates(model, run.predicted, filled(data.inputs), generator)
    assert seen.cov is not None
    present = ~data.z.isnan()
    residuals = model.observation.difference(data.z.nan_to_num(), seen.mean) * present
    whitener = Noise(seen.cov, trusted=True).whitener(present)
    errors = (v.masked_fill(~present, torch.nan) for v in (residuals, whitener(residuals)))
    if data.inputs is not None:  # A reading whose input is missing has no prediction.
        unknown = ~present & data.inputs.isnan().any(-1, keepdim=True)
        masks = unknown, unknown, unknown.unsqueeze(-1) | unknown.unsqueeze(-2)
        seen = Estimate(*map(Tensor.masked_fill, vars(seen).values(), masks, [torch.nan] * 3))
    if len(data.given_shape) == 3:
        return Innovations(states, seen, *errors)
    return Innovations(_first(states), _first(seen), *(value[0] for value in errors))


def _first(estimate: Estimate) -> Estimate:
    return Estimate(*(value[0] for value in vars(estimate).values()))


def _estimates(
    model: StateSpaceModel, beliefs: Columns, inputs: Tensor | None, generator: Generator | None
) -> tuple[Estimate, Estimate]:
    """Those of the states and of the observations."""
    whole = (torch.ones_like(beliefs.ess), beliefs.mean, beliefs.spread)
    parts = beliefs.components or [value.unsqueeze(2) for value in whole]
    rows = [
        _observe(model, Components(*belief), None if inputs is None else inputs[:, t], generator)
        for t, belief in enumerate(zip(*(value.unbind(1) for value in parts), strict=True))
    ]
    mean, cov = (torch.stack(column, 1) for column in zip(*rows, strict=True))
    if not cov.is_meta and not all_finite(cov).all():
        raise FilterError(
            "`observation` has no finite mean and variance at the forecast states and inputs"
        )
    return (
        Estimate(beliefs.mean, safe_sqrt(diagonal(beliefs.spread)), beliefs.spread),
        Estimate(mean, safe_sqrt(diagonal(cov)), cov),
    )


def _observe(
    model: StateSpaceModel, parts: Components, inputs: Tensor | None, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the observation under the belief's Gaussians."""
    centre, factor = parts.mean.flatten(0, 1), psd_factor(parts.cov.flatten(0, 1))
    if inputs is not None:
        inputs = inputs.repeat_interleave(parts.weights.shape[1], 0)
    shape = (*centre.shape, max(_POINTS // 2, centre.shape[1]))
    rule = Rule(mirrored(balanced(normal(shape, centre, generator))), None)
    x = rule.place(centre, factor)

    def observe(x: Tensor) -> Any:
        return folded(model.observation, x, inputs, len(parts.mean) if model._batch else None)

    law = observe(x)
    if (moments := law.moments()) is not None:
        alive = unless_too_few(Successors(law, moments[0], moments[1], None).defined())
        law = observe(revived(x, alive))
        moments = law.moments()
        rule = Rule(revived(rule.points.mT, alive).mT, alive.to(x.dtype) / alive.sum(-1, True))
    values, noise = moments or (law.sample(generator), None)
    origin = values[:, :1].detach()
    if moments is not None and model.observation.angles is not None:

        def mean_at(points: Tensor) -> Tensor:
            return observe(placed(centre, factor, points)).moments()[0]

        origin = mean_at(torch.zeros_like(rule.points[..., :1]))
        changes = model.observation.along_rays(mean_at, rule.points)
    else:
        changes = model.observation.difference(values, origin)
    shift, centred = rule.centre(transposed(changes))
    spread = rule.expect(centred, centred)
    if noise is not None:
        spread = spread + noise.average(rule.weights).matrix()[:, 0]
    means, covs = (
        v.unflatten(0, parts.weights.shape) for v in (origin[:, 0] + shift[..., 0], spread)
    )
    # Unwrap each Gaussian's angles next to the first one's before averaging.
    means = means[:, :1] + model.observation.difference(means, means[:, :1])
    return mixture_moments(means, covs, parts.weights)
