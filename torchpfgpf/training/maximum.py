"""Maximum likelihood for a model with a handful of parameters.

The filter uses the same random numbers throughout, so its likelihood is a nearly smooth function.
SciPy's trust-region method climbs it, in coordinates in which a unit is about a standard error. The
curvature comes from differences of gradients, and gives both those coordinates and the errors.
A likelihood without a usable gradient is left to `response_surface`.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize
from torch import Generator, Tensor
from tqdm.auto import tqdm

from ..checking.gradient import NO_GRADIENT, trained, unreached
from ..errors import FilterWarning
from ..filters.base import Filter
from ..loop import arguments
from ..models.functions import traits_of, unless_refused
from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..numerics.trees import each
from .curvature import MOST_REFITS, Curvature, Point
from .gradient_checkpointing import Batches
from .objective import each_kind_once, require_listed_for
from .report import Fit, free_directions, reported
from .response_surface import MOST_NUMBERS, Peak, peak

# The curvature costs an evaluation for each number, so a network is better off with FilterModule.
_MOST_NUMBERS = 200
# The fit has converged once the maximum is foretold to be within so many standard errors.
_CONVERGED = 0.25
# The step of the differences, in standard errors: without particles, and with their noise. The
# longer one may bias a standard error by 2%.
_SMOOTH_STEP, _NOISY_STEP = 0.08, 0.3
# Newton's method gets so near. With particles, other draws would move the peak as far.
_SMOOTH_NEAR, _NOISY_NEAR = 0.0005, 0.1
# The peak of the split-data likelihood is only a start: so near will do, in so many rounds.
_SPLIT_NEAR, _SPLIT_ROUNDS = 0.5, 4
_MOST_ROUNDS = 12
# In nats: a round that gains less than the first is stuck, and steps within the second are noise.
_STUCK, _JUMPS = 1e-3, 0.05
_REPEATS = 6  # Runs with other draws, for the Monte Carlo error.


class _SpentError(Exception):
    pass


class _Surface:
    """Minus the log-likelihood, as a function of one vector of all the weights."""

    def __init__(self, shooting: Batches, free: np.ndarray, budget: int, bar: tqdm) -> None:
        self.shooting, self.free, self.left, self.bar = shooting, free, budget, bar
        self.is_split, self.calls = False, itertools.count()
        whole = torch.cat([w.detach().flatten() for w in shooting.weights]).cpu().double().numpy()
        self.first, self.highest = whole[free.argmax(0)], -math.inf
        self.rest = whole - free @ self.first
        self.near = _SMOOTH_NEAR if shooting.is_smooth else _NOISY_NEAR

    def place(self, x: np.ndarray) -> None:
        weights, whole = self.shooting.weights, torch.from_numpy(self.rest + self.free @ x)
        for weight, values in zip(weights, whole.split([w.numel() for w in weights]), strict=True):
            weight.detach().copy_(values.view_as(weight))

    def strictly(self, x: np.ndarray) -> Point:
        self.place(x)
        return self.noted(x, *self.shooting(self.is_split))

    def _show(self, total: float) -> None:
        self.highest = max(self.highest, total)
        self.bar.set_postfix_str(f"log-likelihood {self.highest:.2f}", refresh=False)
        self.bar.update()

    def noted(self, x: np.ndarray, total: float, slope: Tensor) -> Point:
        self._show(total)
        return Point(x, -total, -slope.cpu().double().numpy() @ self.free)

    def estimate(self, x: np.ndarray) -> float:
        """The log-likelihood alone, with new random numbers at each call."""
        self.left -= 1
        self.place(x)
        number = _REPEATS + 1 + next(self.calls)
        found = unless_refused(self.shooting.redrawn, range(number, number + 1))
        total = -math.inf if found is None or np.isnan(found[0]) else float(found[0])
        self._show(total)
        return total

    def __call__(self, x: np.ndarray) -> Point:
        """Infinite where the model breaks down."""
        self.left -= 1
        point = unless_refused(self.strictly, x)
        if point is not None and np.isfinite(point.slope).all():
            return point
        return Point(x, math.inf, np.zeros_like(x))


def maximum_likelihood(
    filter: Filter,
    z: Structured,
    inputs: Structured | None = None,
    lengths: ArrayLike | None = None,
    generator: Generator | None = None,
    *,
    max_evaluations: int = 1000,
    progress: bool = True,
) -> Fit:
    """Set the model's parameters to those that make ``z`` most likely, and say how sure they are.

    Parameters that need no gradient, and a learned proposal, stay as they are. If it fails or is
    interrupted, all do. A simulator needs no gradient, if there are at most 20 numbers to fit.

    Args:
        filter: any filter. It is updated in place.
        z, inputs, lengths, generator: as for a call of the filter.
        max_evaluations: of the likelihood, before the search gives up. The errors take some more,
            and so does a cheap first approach to the peak of a long recording.
        progress: show a progress bar, in a terminal or a notebook.
    """
    return maximised(filter, [(z, inputs, lengths)], generator, max_evaluations, progress)


def maximised(
    filter: Filter,
    batches: Sequence[tuple[Structured, Structured | None, ArrayLike | None]],
    generator: Generator | None,
    max_evaluations: int = 1000,
    progress: bool = True,
) -> Fit:
    """The same for several ``batches``, which would take too much memory if padded as one."""
    if not isinstance(filter, Filter):
        raise TypeError(
            f"`filter` must be a filter, such as PFGPF(model), not {type(filter).__name__}"
        )
    weights = list((named := trained(filter.model)).values())
    count = sum(weight.numel() for weight in weights)
    if not count:
        raise ValueError(
            "the model has nothing to fit; use nn.Parameter, LearnableCovariance or a ready "
            "model's `learn` option. A parameter that a plain function refers to must be set on "
            "the model too, as in `model.theta = theta`"
        )
    if count > _MOST_NUMBERS:
        raise ValueError(
            f"the model has {count} numbers to fit, and this is for at most {_MOST_NUMBERS}; train "
            "it with FilterModule, or freeze some with requires_grad_(False)"
        )
    data, *_ = parts = [arguments.sequences(filter.model, *batch) for batch in batches]
    if all(part.z.isnan().all() for part in parts):
        raise ValueError("`z` holds no observation")
    with arguments.running(data, generator):
        seed = int(torch.randint(2**31, (), generator=generator, device=data.z.device))
    require_listed_for(filter, data)
    budget = positive_int(max_evaluations, "max_evaluations")
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        shooting = Batches(filter, [each(Tensor.detach, part) for part in parts], weights, seed)
        total, slope = shooting()

        def by_weight(total: float, slope: Tensor) -> tuple[float, list[Tensor]]:
            parts = slope.split([weight.numel() for weight in weights])
            return total, [part.view_as(like) for part, like in zip(parts, weights, strict=True)]

        lacking = unreached(named, lambda: by_weight(*shooting()), by_weight(total, slope))
    # With discrete states or a simulator, resampling leaves a gradient that is mostly noise.
    transition = filter.model.transition
    is_discrete = any(traits.is_count for traits in traits_of(transition))
    is_rough = filter._takes_discrete_states and (is_discrete or transition._may_draw)
    by_values = bool(lacking or is_rough) and count <= MOST_NUMBERS
    if lacking and not by_values:
        raise ValueError(NO_GRADIENT.format(", ".join(lacking)))
    if not (by_values or slope.isfinite().all()):
        raise ValueError("the likelihood's gradient is not finite at the model's first values")
    bar = tqdm(desc="fitting", unit=" runs", leave=False, disable=None if progress else True)
    surface = _Surface(shooting, free := free_directions(filter, weights, slope), budget, bar)
    try:
        with bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # On the way, the model is often wrong.
            is_noisy = False
            if by_values:
                found = peak(surface.estimate, surface.first, lambda: surface.left > 0, seed)
            else:
                best, curvature = _search(surface, surface.noted(surface.first, total, slope))
                is_there = _is_there(best, curvature) and not curvature.is_too_rough
                found = Peak(best.x, *curvature.spreads(), is_there)
                is_noisy = curvature.roughness > curvature.step / 10
            surface.place(found.x)
            totals = shooting.redrawn(range(1, _REPEATS))
        with each_kind_once(filter, set()):
            totals = np.append(totals, shooting.redrawn(range(_REPEATS, _REPEATS + 1)))
    except BaseException:
        surface.place(surface.first)
        raise
    fit = reported(filter, weights, (free @ found.firm, free @ found.loose), totals, found.is_there)
    if is_noisy and (fit.undetermined or not fit.converged):
        fit = replace(fit, converged=False, undetermined=(), _is_rough=True)
    if not fit.converged or fit.undetermined:
        warnings.warn(fit._verdict(), RuntimeWarning, stacklevel=3)
    return fit


def _is_there(best: Point, curvature: Curvature) -> bool:
    return curvature.downhill is None and curvature.distance(best) <= max(
        _CONVERGED, curvature.roughness
    )


def _search(surface: _Surface, best: Point) -> tuple[Point, Curvature]:
    least = _SMOOTH_STEP if surface.shooting.is_smooth else _NOISY_STEP
    best, curvature = _approached(surface, best, least)
    for _ in range(_MOST_ROUNDS):
        before, start = best, curvature.downhill or best
        near = max(curvature.step / 10, surface.near)
        best, curvature = _climbed(surface, start, curvature, near)
        curvature = curvature.measured(surface, best)
        # Jumps are sought where the values show some, or where they may be why no parabola fits.
        for _ in range(2 * (curvature.mismatch.any() or not curvature.firm.all())):
            step, curvature = curvature.step, curvature.spaced(surface, best, least)
            if curvature.step < 1.5 * step:
                break
            curvature = curvature.measured(surface, best)
        best, moved = _polished(surface, best, curvature)
        if moved > curvature.step / 2:
            curvature = curvature.measured(surface, best)
        curvature = curvature.explored(surface, best)
        is_stuck = curvature.downhill is None and before.value - best.value < _STUCK
        if _is_there(best, curvature) or is_stuck or surface.left <= 0:
            break
    return best, curvature


def _approached(surface: _Surface, first: Point, step: float) -> tuple[Point, Curvature]:
    """The peak of the split-data likelihood, if that is a better start; and a first curvature."""
    split = copy(surface)
    split.is_split = True
    if surface.shooting.has_split and (start := split(first.x)).value < math.inf:
        peak, curvature = start, Curvature.roughly(split, start, step)
        for _ in range(_SPLIT_ROUNDS):
            peak, curvature = _climbed(split, peak, curvature, _SPLIT_NEAR)
            curvature = Curvature.roughly(split, peak, step)  # The first axes may be far too short.
            if np.linalg.norm(peak.slope @ curvature.axes) < _SPLIT_NEAR:
                break
        if (found := surface(peak.x)).value < first.value:
            return found, curvature
    return first, Curvature.roughly(surface, first, step)


def _climbed(
    surface: _Surface, start: Point, curvature: Curvature, near: float
) -> tuple[Point, Curvature]:
    """The best point, and the ``curvature`` with the axes that the way there suggests. Among points
    that differ by no more than the likelihood's jumps, the most level one is the best."""
    axes, seen = curvature.careful_axes(start), [start]
    guess, known = (
        optimize.BFGS("damp_update", init_scale=1.0),
        {np.zeros(len(axes)).tobytes(): start},
    )
    jumps = _STUCK if surface.shooting.is_smooth else _JUMPS

    def value_and_slope(y: np.ndarray) -> tuple[float, np.ndarray]:
        if surface.left <= 0 or _has_stalled(seen, jumps):
            raise _SpentError
        if y.tobytes() not in known:  # SciPy asks again after a step that it has taken back.
            known[y.tobytes()] = surface(start.x + axes @ y)
        seen.append(known[y.tobytes()])
        return seen[-1].value, axes.T @ seen[-1].slope

    radius = max(float(np.linalg.norm(axes.T @ start.slope)), _CONVERGED)
    options = {
        "gtol": near,
        "initial_trust_radius": radius,
        "max_trust_radius": math.inf,
    }
    with suppress(_SpentError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "delta_grad == 0")
        optimize.minimize(
            value_and_slope,
            np.zeros(axes.shape[1]),
            method="trust-ncg",
            jac=True,
            hess=guess,
            options=options,
        )
    lowest = min(point.value for point in seen) + (0 if surface.shooting.is_smooth else jumps)
    best = min(
        (point for point in seen if point.value <= lowest),
        key=lambda point: np.linalg.norm(axes.T @ point.slope),
    )
    return best, curvature.guessed(best, axes, guess.get_matrix()) if len(known) > 2 else curvature


def _has_stalled(seen: list[Point], jumps: float) -> bool:
    """Whether the last few steps have all been lost in the likelihood's own small ``jumps``; or
    beside a larger one, which shows in that their slopes promise far less."""
    if len(last := seen[2:][-4:]) < 4:
        return False
    lowest = min(seen, key=lambda point: point.value)
    promised = max(abs(v.slope @ (point.x - lowest.x)) for point in last for v in (point, lowest))
    return max(point.value for point in last) - lowest.value < jumps or promised < jumps / 10


def _polished(surface: _Surface, best: Point, curvature: Curvature) -> tuple[Point, float]:
    """Newton steps, which go by the gradient alone; and how many standard errors they went."""
    moved = 0.0
    for _ in range(MOST_REFITS):
        distance = curvature.distance(best)
        if not surface.near < distance < 2 or surface.left <= 0:
            break
        trial = surface(best.x + curvature.newton(best))
        if trial.value > best.value + 1 or curvature.distance(trial) > distance:
            break
        best, moved = trial, moved + distance
        if curvature.distance(best) > distance / 2:
            break
    return best, moved
