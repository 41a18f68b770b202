"""Looks at a run for what would leave its numbers finite, and yet wrong.

They cost a few calls of the model. So they follow a run from the prior, and from then on only a
call in which the count of steps passes a power of two.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from ..backend.generators import drawing_from
from ..models.functions import traits_of, unless_refused
from ..models.values import BLUR
from ..numerics.linalg import diagonal
from ..step.draws import DrawPlan
from ..step.faults import Faults
from ..step.interface import METHODS, Step
from ..step.likelihood import Likelihood
from ..step.parts import Dynamics, Sensors
from ..updates import predict
from .algorithm import Algorithm
from .arguments import Sequences
from .controls import Eager
from .history import Series
from .missing_inputs import filled
from .state import FilterState

_TOO_FEW_DIGITS = (
    "float32 has too few digits {}. Call .double() on the filter and pass float64 data"
)
_USE_BOOTSTRAP = "Use BootstrapFilter, whose particles keep to whole numbers"


def before_a_run(filter: Algorithm, state: FilterState) -> None:
    """Of a ``state`` that is the prior. A function may not even take what a Gaussian gives it."""
    if filter._takes_discrete_states:
        return
    if any(traits.is_label for traits in traits_of(filter.model.transition)):
        raise TypeError(f"the states are labels, which have no mean. {_USE_BOOTSTRAP}")
    if message := _small_counts(filter, state.mean, state.std):
        filter._warn(message)


class _Run(NamedTuple):
    filter: Algorithm
    z: Tensor
    inputs: Tensor | None
    mean: Tensor  # [B, 1 + T, D]; with the belief that it started from
    std: Tensor
    method: Tensor
    end: FilterState

    def inputs_at(self, step: int) -> Tensor | None:
        return None if self.inputs is None else self.inputs[:, step]


@torch.no_grad()
def after_a_run(
    filter: Algorithm,
    data: Sequences,
    start: FilterState,
    columns: Series,
    end: FilterState,
    is_scanned: bool,
) -> None:
    """An associative scan, which works in float64, has no rounding to answer for."""
    first, last = (int(state.num_steps.max()) for state in (start, end))
    if first.bit_length() == last.bit_length():
        return
    steps, (mean, std, _) = columns.mean.shape[1], columns.moments()
    mean, std = (torch.cat([a[:, None], b], 1) for a, b in ((start.mean, mean), (start.std, std)))
    inputs = None if data.inputs is None else filled(data.inputs[:, :steps])
    run = _Run(filter, data.z[:, :steps], inputs, mean, std, columns.method, end)
    with drawing_from(Generator(mean.device).manual_seed(0)):
        for message in (text for text in _findings(run, is_scanned) if text):
            filter._warn(message)


def _findings(run: _Run, is_scanned: bool) -> Iterator[str | None]:
    if not run.mean.isfinite().all() or run.end._record[:, 0].any():
        return  # The fault is the news.
    yield _small_counts(run.filter, run.mean, run.std) or _heavy_noise(run)
    if run.mean.dtype == torch.float32 and not is_scanned:
        yield _diffuse_flow(run) or unless_refused(_large_counts, run) or _slow_drift(run)


def _small_counts(filter: Algorithm, mean: Tensor, std: Tensor) -> str | None:
    is_count = any(traits.is_count for traits in traits_of(filter.model.transition))
    is_kept = filter._takes_discrete_states or filter.model._declared is not None
    if is_kept or not is_count or not (mean <= 2 * std)[std > 0].any():
        return None
    return (
        "the states are whole numbers, and some may be zero, where a Gaussian cannot stand for "
        f"them. {_USE_BOOTSTRAP}"
    )


def _heavy_noise(run: _Run) -> str | None:
    has_variance = all(traits.has_variance for traits in traits_of(run.filter.model.transition))
    if has_variance or run.filter._follows_jumps():
        return None
    return (
        "the transition's noise has no variance, and a Gaussian for its bulk misses its jumps. Use "
        "the default PFGPF, or BootstrapFilter"
    )


def _diffuse_flow(run: _Run) -> str | None:
    """Only a flow in one closed-form step has a square-root form."""
    looped = [METHODS.index(name) for name in ("flow", "mixture", "adapted")]
    if run.mean.shape[-1] == 1 or not any(code in looped for code in run.method.unique().tolist()):
        return None
    shrink = (run.std[:, :-1] / run.std[:, 1:]).nan_to_num(0.0, 0.0).amax(-1).square()
    is_lost = shrink * torch.finfo(shrink.dtype).eps > BLUR
    if not (is_lost & torch.isin(run.method, run.method.new_tensor(looped))).any():
        return None
    return _TOO_FEW_DIGITS.format(
        f"for a flow that shrinks a variance {float(shrink.max()):.0e} times in one step"
    )


class _LogGammas(TorchFunctionMode):
    largest = 0.0

    def __torch_function__(
        self, fn: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        found = fn(*args, **(kwargs or {}))
        if getattr(fn, "__name__", "").endswith(("lgamma", "gammaln")):
            self.largest = max(self.largest, float(found.nan_to_num(0.0, 0.0).max()))
        return found


def _large_counts(run: _Run) -> str | None:
    """Their log-density is a small difference of huge logarithms of factorials."""
    step = int(run.z.nan_to_num(0.0).abs().amax((0, 2)).argmax())
    x, z = run.mean[:, step + 1, None], run.z[:, step, None]
    sensors = Sensors(run.filter.model.observation, x, z, is_dense=False)
    if sensors.is_gaussian or z.isnan().all():
        return None
    with _LogGammas() as seen:
        Likelihood(sensors, z.nan_to_num(0.0), ~z.isnan(), run.inputs_at(step)).log_prob(x)
    if (error := seen.largest * torch.finfo(z.dtype).eps) < BLUR / 2:
        return None
    return _TOO_FEW_DIGITS.format(
        f"for counts so large, and a step's log-likelihood may be off by {error:.1g}"
    )


def _slow_drift(run: _Run) -> str | None:
    """Where f moves a coordinate, it rounds the same way step after step. That adds up for as long
    as the filter remembers, which is as long as its variance takes to double when left alone."""
    end, model = run.end, run.filter.model
    rounding, steps = end.mean.abs() * torch.finfo(end.mean.dtype).eps / 4, end.num_steps[:, None]
    if not run.filter._is_dense or not ((rounding * steps > end.std) & (end.std > 0)).any():
        return None
    like, z, generator = end.mean.unsqueeze(1), run.z[:, -1:], Generator(end.mean.device)
    dynamics, sensors = Dynamics(model, like), Sensors(model.observation, like, z)
    plan = DrawPlan.of(dynamics, sensors, 2 * model.state_size + 32)
    likelihood = Likelihood(sensors, z, None, run.inputs_at(-1), blank=True)
    draws = plan.paired(plan.sets(1, like, generator))
    step = Step(dynamics, likelihood, generator, draws, Faults(), Eager(splits=False))
    ahead = predict.sampled(step, end._belief, "importance")
    memory = (diagonal(ahead.cov) / diagonal(end.cov) - 1).abs().reciprocal().minimum(steps)
    # Without a move, only the updates round, and those do so at random.
    times = torch.where((ahead.mean - end.mean).abs() > rounding, memory, memory.sqrt())
    errors = (rounding * times / end.std).nan_to_num(0.0, 0.0)
    if errors.max() <= 1:
        return None
    return _TOO_FEW_DIGITS.format(
        f"for state {int(errors.amax(0).argmax())}, whose rounding may add up to "
        f"{math.ceil(errors.max())} standard deviations"
    )
