"""Forecasts: filter on with nothing observed, and push each belief through the observation."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from ..laws import TorchLaw
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import all_finite, diagonal, psd_factor, safe_sqrt
from ..numerics.moments import Rule, mixture_moments
from ..numerics.sampling import balanced, mirrored, normal
from ..numerics.small import placed, transposed
from ..problem.domain import Successors, revived, unless_too_few
from . import arguments
from .diagnostics import FilterError
from .results import Estimate, Forecast
from .scan import Run
from .state import Components, FilterState, batched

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
        result = run(data, state, generator).result()
        assert result.cov is not None
        whole = (torch.ones_like(result.ess), result.mean, result.cov)
        parts = result.components or Components(*(value.unsqueeze(2) for value in whole))
        by_step = zip(*(value.unbind(1) for value in parts), strict=True)
        rows = [
            _observe(model, Components(*belief), None if u is None else u[:, t], generator)
            for t, belief in enumerate(by_step)
        ]
    columns = [result.mean, result.cov, *(torch.stack(c, 1) for c in zip(*rows, strict=True))]
    if not x.is_meta and not all_finite(columns[3]).all():
        raise FilterError("`observation` has no finite mean and variance at the forecast states")
    if state.mean.ndim == 1:
        columns = [column[0] for column in columns]
    pairs = (columns[:2], columns[2:])
    return Forecast(*(Estimate(mean, safe_sqrt(diagonal(cov)), cov) for mean, cov in pairs))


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
    law = model.observation(x, inputs)
    if (moments := law.moments()) is not None:
        alive = unless_too_few(Successors(law, moments[0], moments[1], None).defined())
        law = model.observation(revived(x, alive), inputs)
        moments = law.moments()
        rule = Rule(revived(rule.points.mT, alive).mT, alive.to(x.dtype) / alive.sum(-1, True))
    values, noise = moments or (law.sample(generator), None)
    origin = values[:, :1].detach()
    if moments is not None and model.observation.angles is not None:

        def mean_at(points: Tensor) -> Tensor:
            return model.observation(placed(centre, factor, points), inputs).moments()[0]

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
