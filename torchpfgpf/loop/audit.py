"""Looks at a run for what would leave its numbers finite, and yet wrong.

They cost a few calls of the model. So they follow a run from the prior, and from then on only a
call in which the count of steps passes a power of two. Each first works out on the device whether
it has anything to say, so that one read serves them all.
"""

import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from ..backend.device_sync import reads_are_free
from ..backend.generators import drawing_from
from ..errors import Doubt
from ..models.functions import traits_of, unless_refused
from ..models.observation import GaussianObservation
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


def before_a_run(filter: Algorithm, state: FilterState) -> list[Doubt]:
    """Of a ``state`` that is the prior. A function may not even take what a Gaussian gives it."""
    if filter._takes_discrete_states:
        return []
    if any(traits.is_label for traits in traits_of(filter.model.transition)):
        raise TypeError(f"the states are labels, which have no mean. {_USE_BOOTSTRAP}")
    return list(_small_counts(filter, state.mean, state.std))


def settle(filter: Algorithm, doubts: list[Doubt], *flags: Tensor) -> list[bool]:
    """Warn where the ``doubts`` stand, and empty the list. One read serves the ``flags`` too."""
    every = [*flags, *(doubt.flag for doubt in doubts)]
    found = torch.stack(every).tolist() if every else []
    for doubt in compress(doubts, found[len(flags) :]):
        if message := doubt.message():
            filter._warn(message)
    doubts.clear()
    return found[: len(flags)]


class _Run(NamedTuple):
    filter: Algorithm
    z: Tensor
    inputs: Tensor | None
    mean: Tensor  # [B, 1 + T, D]; with the belief that it started from
    std: Tensor
    method: Tensor
    end: FilterState


@torch.no_grad()
def after_a_run(
    filter: Algorithm,
    data: Sequences,
    start: FilterState,
    columns: Series,
    end: FilterState,
    is_scanned: bool,
    doubts: list[Doubt],
) -> bool:
    """Also settles the earlier ``doubts``. Returns whether it is known that the record is empty."""
    first, last = start.num_steps.amax(), end.num_steps.amax()
    is_due = first ^ last > first  # Whether the highest bit is a new one.
    if reads_are_free(is_due) and not (is_due or doubts):
        return False
    steps, (mean, std, _) = columns.mean.shape[1], columns.moments()
    mean, std = (torch.cat([a[:, None], b], 1) for a, b in ((start.mean, mean), (start.std, std)))
    inputs = None if data.inputs is None else filled(data.inputs[:, :steps])
    run = _Run(filter, data.z[:, :steps], inputs, mean, std, columns.method, end)
    is_due = is_due & mean.isfinite().all() & ~end._record[:, 0].any()  # Or the fault is the news.
    with drawing_from(Generator(mean.device).manual_seed(0)):
        own = [Doubt(flag & is_due, say) for flag, say in _doubts(run, is_scanned)]
        return not settle(filter, doubts + own, end._record.any())[0]


def _doubts(run: _Run, is_scanned: bool) -> Iterator[Doubt]:
    """An associative scan, which works in float64, has no rounding to answer for."""
    yield from _small_counts(run.filter, run.mean, run.std)
    yield from _heavy_noise(run)
    if run.mean.dtype == torch.float32 and not is_scanned:
        yield from _diffuse_flow(run)
        yield from unless_refused(_large_counts, run) or ()
        yield from _slow_drift(run)


def _small_counts(filter: Algorithm, mean: Tensor, std: Tensor) -> Iterator[Doubt]:
    is_count = any(traits.is_count for traits in traits_of(filter.model.transition))
    if is_count and not filter._takes_discrete_states and filter.model._declared is None:
        yield Doubt(
            ((mean <= 2 * std) & (std > 0)).any(),
            lambda: (
                "the states are whole numbers, and some may be zero, where a Gaussian cannot stand "
                f"for them. {_USE_BOOTSTRAP}"
            ),
        )


def _heavy_noise(run: _Run) -> Iterator[Doubt]:
    has_variance = all(traits.has_variance for traits in traits_of(run.filter.model.transition))
    if not (has_variance or run.filter._follows_jumps()):
        yield Doubt(
            run.z.new_ones((), dtype=torch.bool),
            lambda: (
                "the transition's noise has no variance, and a Gaussian for its bulk misses its "
                "jumps. Use the default PFGPF, or BootstrapFilter"
            ),
        )


def _diffuse_flow(run: _Run) -> Iterator[Doubt]:
    """Only a flow in one closed-form step has a square-root form."""
    if run.mean.shape[-1] == 1:
        return
    looped = [run.method == METHODS.index(name) for name in ("flow", "mixture", "adapted")]
    shrink = (run.std[:, :-1] / run.std[:, 1:]).nan_to_num(0.0, 0.0).amax(-1).square()
    is_lost = shrink * torch.finfo(shrink.dtype).eps > BLUR
    yield Doubt(
        (is_lost & torch.stack(looped)).any(),
        lambda: _TOO_FEW_DIGITS.format(
            f"for a flow that shrinks a variance {float(shrink.max()):.0e} times in one step"
        ),
    )


class _LogGammas(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.largest: list[Tensor] = []

    def __torch_function__(
        self, fn: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        found = fn(*args, **(kwargs or {}))
        if getattr(fn, "__name__", "").endswith(("lgamma", "gammaln")):
            self.largest.append(found.nan_to_num(0.0, 0.0).max().float())
        return found


def _large_counts(run: _Run) -> list[Doubt]:
    """Their log-density is a small difference of huge logarithms of factorials."""
    observation = run.filter.model.observation
    if isinstance(observation, GaussianObservation):
        return []
    step = run.z.nan_to_num(0.0).abs().amax((0, 2)).argmax().view(1)
    x, z = run.mean.index_select(1, step + 1).nan_to_num(0.0, 0.0, 0.0), run.z.index_select(1, step)
    u = None if run.inputs is None else run.inputs.index_select(1, step)[:, 0]
    sensors = Sensors(observation, x, z, is_dense=False)
    with _LogGammas() as seen:
        Likelihood(sensors, z.nan_to_num(0.0), ~z.isnan(), u).log_prob(x)
    if not seen.largest:
        return []
    error = torch.stack(seen.largest).max() * torch.finfo(z.dtype).eps * ~z.isnan().all()
    text = "for counts so large, and a step's log-likelihood may be off by {:.1g}"
    return [Doubt(error >= BLUR / 2, lambda: _TOO_FEW_DIGITS.format(text.format(float(error))))]


def _slow_drift(run: _Run) -> Iterator[Doubt]:
    """Where f moves a coordinate, it rounds the same way step after step. That adds up for as long
    as the filter remembers, which is as long as its variance takes to double when left alone."""
    end = run.end
    rounding, steps = end.mean.abs() * torch.finfo(end.mean.dtype).eps / 4, end.num_steps[:, None]
    if run.filter._is_dense:
        could_matter = ((rounding * steps > end.std) & (end.std > 0)).any()
        yield Doubt(could_matter, lambda: _drift(run, rounding, steps))


def _drift(run: _Run, rounding: Tensor, steps: Tensor) -> str | None:
    end, model = run.end, run.filter.model
    like, z, generator = end.mean.unsqueeze(1), run.z[:, -1:], Generator(end.mean.device)
    dynamics, sensors = Dynamics(model, like), Sensors(model.observation, like, z)
    plan = DrawPlan.of(dynamics, sensors, 2 * model.state_size + 32)
    likelihood = Likelihood(
        sensors, z, None, None if run.inputs is None else run.inputs[:, -1], blank=True
    )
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
