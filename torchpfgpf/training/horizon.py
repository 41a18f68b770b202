"""The likelihood of observations under forecasts from several steps before them.

A model that only predicts one step ahead can lean on the last observation. One that must predict
many steps ahead has to get the dynamics right.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..backend.internals import tree_map
from ..backend.precision import precise_backward
from ..filters.base import Filter
from ..forecasts.paths import drawn_ahead, path_scores
from ..loop.arguments import running
from ..loop.beliefs import Gaussians, Mixture
from ..loop.missing_inputs import filled
from ..loop.results import FilterResult
from ..numerics.linalg import take
from ..numerics.noise import LOG_2PI
from ..numerics.sampling import resampled
from ..step.likelihood import Likelihood
from ..step.parts import Sensors
from .windows import Window

# Each observation is forecast about so many times. Forecasts from neighbouring steps are much
# alike, so more would only cost time.
_OVERLAP = 2
# So are neighbouring steps of one forecast, and about so many of them are scored.
_SCORED = 12
# A forecast draws so many paths. With fewer than 6, the inverse of their variance has no variance.
_PATHS = 8


@precise_backward
def forecast_likelihood(
    filter: Filter, window: Window, result: FilterResult, horizon: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The sum of each reading's ``log p(z[t + k] | z[:t + 1])``, over evenly spaced steps t of the
    filter's ``result`` and k up to the ``horizon``; and the count of the steps in it."""
    device, steps = window.z.device, window.z.shape[1]
    stride = min(-(-horizon // _OVERLAP), window.size)
    offset = torch.randint(stride, (len(window.z), 1), generator=generator, device=device)
    time = torch.arange(window.size, device=device)
    is_origin = (time % stride == offset) & (window.active & window.scored)[:, : window.size]
    rows, origins = (is_origin & (time < steps - 1)).nonzero().unbind(1)
    if not len(rows):
        return result.mean.new_zeros(()), rows.new_zeros(())
    times = origins.unsqueeze(-1) + torch.arange(1, min(horizon, steps - 1) + 1, device=device)
    picks = rows.unsqueeze(-1), times.clamp(max=steps - 1)
    z, inputs = window.z[picks], None if window.inputs is None else window.inputs[picks]
    seen = (times < steps) & ~z.isnan().all(-1)
    apart = -(-horizon // _SCORED)
    seen &= times % apart == torch.randint(apart, (len(z), 1), generator=generator, device=device)
    if not seen.any():
        return result.mean.new_zeros(()), rows.new_zeros(())

    model, length = filter.model, int(seen.any(0).nonzero().max()) + 1
    seen, z = seen[:, :length], z[seen].unsqueeze(1)
    inputs = None if inputs is None else filled(inputs[:, :length])
    with running(window.sequences(), generator):
        start, chances = _starts(result, rows, origins, generator)
        paths = drawn_ahead(model, start, inputs, length, True, generator)
        scores = (chances + path_scores(model, start, paths, inputs))[seen]
        sensors = Sensors(model.observation, x := paths[seen], z, is_dense=False)
        readings = Likelihood(
            sensors, z.nan_to_num(), ~z.isnan(), None if inputs is None else inputs[seen]
        )
        return _log_densities(readings, x, scores.log_softmax(1).unsqueeze(-1)).sum(), seen.sum()


def _starts(
    result: FilterResult, rows: Tensor, origins: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draws [R, S, D] from those steps' beliefs, and zeros [R, 1, S] that carry the gradient of
    their choice among a mixture's parts."""
    assert result.cov is not None
    whole: Mixture = result._shape or Gaussians.of(result.mean, result.cov)
    belief = tree_map(lambda v: v[rows, origins], whole)
    if belief.weights.shape[1] == 1:
        return belief.draws(_PATHS, generator), belief.weights.new_zeros(())
    chosen = resampled(belief.weights.detach(), _PATHS, generator)
    parts = tree_map(lambda v: take(v, chosen).flatten(0, 1).unsqueeze(1), belief)
    chances = parts.weights.log().view(-1, 1, _PATHS)
    parts = replace(parts, weights=torch.ones_like(parts.weights))
    return parts.draws(1, generator).view(len(rows), _PATHS, -1), chances - chances.detach()


def _log_densities(readings: Likelihood, x: Tensor, log_weights: Tensor) -> Tensor:
    """Of each reading by itself [R, M], under the states ``x`` [R, S, D] that forecast it.

    A few paths would miss a precise reading. So a Gaussian one is scored by the forecast's mean and
    variance, as by Dawid and Sebastiani (1999). The paths' variance is scaled to make its inverse
    unbiased, so that the true one has the best expected score.
    """
    law, count = readings.law(x), x.shape[1]
    if not law.is_gaussian or (moments := law.guide()) is None:
        return (readings.terms(x) + log_weights).logsumexp(1)
    assert readings.present is not None
    errors, weights = readings.residual(moments[0]), log_weights.exp()
    centre = (weights * errors).sum(1, keepdim=True)
    between = (errors - centre).square() * (count / (count - 3))
    variances = (weights * (between + moments[1].variances())).sum(1, keepdim=True)
    terms = centre.square() / variances + variances.log() + LOG_2PI
    return -0.5 * (terms * readings.present)[:, 0]
