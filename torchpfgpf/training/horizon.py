"""The likelihood of observations under forecasts from several steps before them.

A model that only predicts one step ahead can lean on the last observation. One that must predict
many steps ahead has to get the dynamics right.
"""

import torch
from torch import Generator, Tensor

from ..filters.base import Filter
from ..filters.kalman import EKF, UKF
from ..filters.pfgpf import PFGPF
from ..loop.results import FilterResult
from ..models.prior import Gaussian
from ..models.state_space import StateSpaceModel
from ..models.structure import with_layouts
from ..models.transition import GaussianTransition
from .windows import Window

# Each observation is forecast about so many times. Forecasts from neighbouring steps are much
# alike, so more would only cost time.
_OVERLAP = 2
# So are neighbouring steps of one forecast, and about so many of them are scored.
_SCORED = 12


def forecast_likelihood(
    filter: Filter, window: Window, result: FilterResult, horizon: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The sum of ``log p(z[t + k] | z[:t + 1])`` over evenly spaced steps t of the filter's
    ``result``, and k up to the ``horizon``; and the count of its terms."""
    assert result.cov is not None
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

    done = (result.state.num_steps - window.lengths)[rows] + origins + 1
    start = filter._state_of(result.mean[rows, origins], result.cov[rows, origins], done, generator)
    # A forecast stops at the end of its data, so that it cannot fail where nothing is scored.
    lengths = (seen * (times - origins.unsqueeze(-1))).amax(-1).clamp(min=1)
    blank = with_layouts(window.layouts, torch.full_like(z, torch.nan), inputs)
    ahead = filter(*blank, lengths, generator, state=start)

    judge, done = _judge(filter), (done.unsqueeze(-1) + times - times[:, :1])[seen]
    belief = judge._state_of(ahead.mean[seen], ahead.cov[seen], done, generator)
    inputs = (
        None if inputs is None or not judge.model._reads_inputs() else inputs[seen].unsqueeze(1)
    )
    given = with_layouts(window.layouts, z[seen].unsqueeze(1), inputs)
    found = judge(*given, None, generator, state=belief, keep_cov=False)
    return found.log_likelihood.sum(), seen.sum()


def _judge(filter: Filter) -> Filter:
    """A filter whose step only observes, so that all the forecasts are scored as one batch."""
    model = filter.model
    with torch.device(model.device):
        still = StateSpaceModel(
            Gaussian(model.template.new_zeros(model.state_size), 1.0),
            GaussianTransition(1.0, 0.0),
            model.observation,
            autocast=model.autocast,
        )
    still._declared = model._support
    if isinstance(filter, EKF | UKF):
        return UKF(still) if isinstance(filter, UKF) else EKF(still)
    is_bounded = isinstance(filter, PFGPF) and filter.bounded_cost
    return PFGPF(still, max(filter.num_particles, 2), bounded_cost=is_bounded)
