"""Forecasts and innovations: predicted beliefs, pushed through the observation."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from .. import tuning
from ..backend.device_sync import can_read, reads_are_free
from ..backend.internals import tree_map
from ..backend.memory import require_memory
from ..errors import FilterError
from ..laws import Law
from ..models.dtypes import working_dtype
from ..models.inspection import get_to_know, takes_any_batch
from ..models.joint import JointLaw
from ..models.scored import Score
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.structure import Flat, Structured, flat_series
from ..numerics.layout import Layout, nested
from ..numerics.linalg import all_finite, psd_factor
from ..numerics.moments import Rule, mixture_moments
from ..numerics.noise import Noise
from ..numerics.sampling import balanced, mirrored, normal_sets
from ..numerics.small import placed, transposed
from ..numerics.trees import each
from ..step.domain import Successors, revived, unless_too_few
from . import arguments
from .chunks import chunk_size, expect_arrays
from .history import Series
from .results import Estimate, Forecast, Innovations, as_given
from .state import Components, FilterState, batched

# Balanced points of each belief. Their error in an interval's width is then a few percent at most.
_POINTS = 1024
# Evenly spread ones do as well with fewer, which matters once there are very many beliefs.
_FEWEST, _IN_ALL = 128, 2**22


def forecast(
    model: StateSpaceModel,
    ahead: Callable[[arguments.Sequences, bool], tuple[Estimate, Estimate | None]],
    state: FilterState,
    num_steps: int,
    inputs: Structured | None,
    generator: Generator | None,
) -> Forecast:
    x, given = batched(state).mean.unsqueeze(1), None
    if inputs is not None:
        u, layout = flat_series(inputs, "inputs")
        x = x.to(working_dtype(model, x.dtype, None, u))
        given = Flat(batch_inputs(u, len(x), num_steps, x), layout)

    def blank(size: int, layout: Layout | None) -> arguments.Sequences:
        require_memory(
            8 * len(x) * num_steps * size * x.element_size(), x.device, "lower `num_steps`"
        )
        z = x.new_full((len(x), num_steps, size), torch.nan)
        return arguments.sequences(model, Flat(z, layout), given, None)

    # Only the observation knows its size, and which of several sensors can be predicted.
    data = blank(1, None)
    with arguments.running(data, generator):
        first = None if data.inputs is None else data.inputs[:, 0]
        if can_read(x):
            get_to_know(model, x[:, 0], first, None)
        law = model.observation(x, first)
    layout, is_predictable = _predictable(law)
    data = blank(law.size if layout is None else sum(layout.sizes()), layout)
    with arguments.running(data, generator):
        states, seen = ahead(data, is_predictable)
    found = Forecast(states, seen and _nested(seen, layout))
    return found if state.mean.ndim == 2 else tree_map(lambda value: value[0], found)


def _predictable(law: Law) -> tuple[Layout | None, bool]:
    """The layout of those observations that have moments, and whether there are any."""
    if not isinstance(law, JointLaw) or law.layout is None:
        return law.layout, not isinstance(law, Score)
    shapes = zip(law.parts.items(), law.layout.shapes, strict=True)
    kept = {name: shape for (name, part), shape in shapes if _has_mean(part)}
    return Layout.of(kept) if kept else law.layout, bool(kept)


def _has_mean(law: Law) -> bool:
    """Labels have none, nor has a score."""
    if (moments := law.moments()) is None:
        return not isinstance(law, Score)
    return moments[0].is_meta or not moments[0].isnan().all()


def innovations(
    model: StateSpaceModel, states: Estimate, seen: Estimate, data: arguments.Sequences
) -> Innovations:
    """How far off the observations in ``data`` were from their predictions, ``seen``."""
    layout, present = data.layouts[0], ~data.z.isnan()
    residuals = model.observation._difference(data.z.nan_to_num(), seen.mean) * present
    noise = Noise(seen.std.square() if seen.cov is None else seen.cov, trusted=True)
    errors = [
        nested(value.masked_fill(~present, torch.nan), layout)
        for value in (residuals, noise.whitener(present)(residuals))
    ]
    if data.inputs is not None:  # A reading whose input is missing has no prediction.
        unknown = ~present & data.inputs.isnan().any(-1, keepdim=True)
        mean, std = (value.masked_fill(unknown, torch.nan) for value in (seen.mean, seen.std))
        if (cov := seen.cov) is not None:
            cov = cov.masked_fill(unknown.unsqueeze(-1) | unknown.unsqueeze(-2), torch.nan)
        seen = Estimate(mean, std, cov)
    return as_given(Innovations(states, _nested(seen, layout), *errors), data)


def _nested(estimate: Estimate, layout: Layout | None) -> Estimate | dict[str, Estimate]:
    if layout is None:
        return estimate
    mean, std = (nested(value, layout) for value in (estimate.mean, estimate.std))
    if layout.names is None:
        return Estimate(mean, std, None)
    return {name: Estimate(mean[name], std[name], None) for name in layout.names}


def observed(
    model: StateSpaceModel,
    beliefs: Series,
    data: arguments.Sequences,
    generator: Generator | None,
) -> Estimate:
    """The observations under the ``beliefs``. Images would have too large a covariance."""
    sensors, inputs, layout = data.z.shape[-1], data.inputs, data.layouts[0]
    whole = (torch.ones_like(beliefs.ess), beliefs.mean, beliefs.spread)
    parts = beliefs.components or [value.unsqueeze(2) for value in whole]
    (batch, steps, members, size), rows = parts[1].shape, []
    observation = model.observation
    is_linear = observation._fixed_noise() is not None and observation.matrix(parts[1]) is not None
    count = (
        _POINTS
        if size > tuning.policy.few
        else min(max(_IN_ALL // (batch * steps), _FEWEST), _POINTS)
    )
    pairs = 2 * size if is_linear else max(count // 2, size)  # Any are exact for a matrix.
    numbers = 8 * batch * members * pairs * max(size, sensors)
    is_free = model._batch is None
    if inputs is not None and can_read(inputs):
        is_free = takes_any_batch(model, beliefs.mean[:, 0], inputs, data.z)
    chunk = chunk_size(steps, numbers, parts[1].device) if is_free else 1
    expect_arrays(chunk * numbers, parts[1].device)
    blocks = [value.split(chunk, 1) for value in parts]
    given = [None] * len(blocks[0]) if inputs is None else inputs.split(chunk, 1)
    for *belief, u in zip(*blocks, given, strict=True):
        flat = each(lambda v: v.flatten(0, 1), (Components(*belief), u))
        (draws,) = normal_sets(1, (batch, size), (pairs,), parts[1], generator)
        points = mirrored(balanced(draws)).repeat_interleave(belief[0][0].numel(), 0)
        found = _observe(model, *flat, Rule(points, None), generator, layout)
        rows.append([value.unflatten(0, (batch, -1)) for value in found])
    mean, spread = (torch.cat(column, 1) for column in zip(*rows, strict=True))
    if not spread.is_meta and not all_finite(spread).all():
        raise FilterError(
            "`observation` has no finite mean and variance at the forecast states and inputs"
        )
    return Estimate(*beliefs._replace(mean=mean, spread=spread).moments())


def _observe(
    model: StateSpaceModel,
    parts: Components,
    inputs: Tensor | None,
    rule: Rule,
    generator: Generator | None,
    layout: Layout | None,
) -> tuple[Tensor, Tensor]:
    """The observation's mean and covariance, or with a ``layout`` its variances, under the
    belief's Gaussians."""
    centre, factor = parts.mean.flatten(0, 1), psd_factor(parts.cov.flatten(0, 1))
    if inputs is not None:
        inputs = inputs.repeat_interleave(parts.weights.shape[1], 0)
    x = rule.place(centre, factor)

    law = model.observation(x, inputs)
    if (moments := law.moments()) is not None:
        alive = unless_too_few(Successors(law, moments[0], moments[1], None).defined())
        if not (reads_are_free(alive) and alive.all()):
            law = model.observation(revived(x, alive), inputs)
            moments = law.moments()
            rule = Rule(revived(rule.points.mT, alive).mT, alive.to(x.dtype) / alive.sum(-1, True))
    values, noise = moments or (law.sample(generator), None)
    origin = values[:, :1].detach()
    if moments is not None and model.observation.angles is not None:

        def mean_at(points: Tensor) -> Tensor:
            return model.observation(placed(centre, factor, points), inputs).moments()[0]

        origin = mean_at(torch.zeros_like(rule.points[..., :1]))
        changes = model.observation._along_rays(mean_at, rule.points)
    else:
        changes = model.observation._difference(values, origin)
    shift, centred = rule.centre(transposed(changes))
    means = (origin[:, 0] + shift[..., 0]).unflatten(0, parts.weights.shape)
    # Unwrap each Gaussian's angles next to the first one's before averaging.
    means = means[:, :1] + model.observation._difference(means, means[:, :1])
    noise = None if noise is None else noise.average(rule.weights)
    if layout is None:
        cov = rule.expect(centred, centred) + (0 if noise is None else noise.matrix()[:, 0])
        return mixture_moments(means, cov.unflatten(0, parts.weights.shape), parts.weights)
    within = rule.centre(centred.square())[0][..., 0]
    within = (within + (0 if noise is None else noise.variances()[:, 0])).view_as(means)
    mean = parts.weights.unsqueeze(1) @ means
    return mean[:, 0], (parts.weights.unsqueeze(1) @ (within + (means - mean).square()))[:, 0]
