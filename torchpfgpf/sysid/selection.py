"""Choosing a system's horizon, flexibility and size by cross-validation.

The recordings are cut into blocks. A candidate is fitted with each quarter of them left out, and is
judged by its free simulations of those. Candidates grow from the simplest on, each from the one
before it, and a step is kept only if it clearly gains.
"""

import copy
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .calibration import Simulation
from .networks import Weights
from .shooting import Stretches, cut, simulator

_FOLDS = 4
_LONGEST_BLOCK = 1024
# From so many steps on, one fold tells as much as all. The second is as many as a search uses.
_PLENTY, _MOST_STEPS = 2**12, 2**14
_HORIZONS = (256, 64, 16)
# So many readings, or a quarter of a block, set a simulation's first state, and are not scored.
_LEAD_IN = 32
# A richer candidate must have at most this share of the simpler one's error.
_CLEARLY = 0.95
_ASTRAY = 2  # Nothing grows from a candidate with over so many times the least error.
# The penalty on the networks falls by this factor from one candidate to the next.
_EASING = 10
# Each candidate goes on from the last, so a fit that keeps gaining gets many times these updates.
_MOST_UPDATES, _RESTARTS = 12, 2

_Part = TypeVar("_Part")


class Choice(NamedTuple):
    start: Any  # The linear system that it grew from.
    systems: list[Any]  # One for each fold.
    firsts: list[Tensor] | None  # Of their stretches.
    horizon: int
    penalty: float  # For each reading. It is infinite for the linear model.
    error: float  # The root mean square on the blocks that were left out, in the readings' scale.
    misfit: float = math.inf  # The same on the stretches that it was fitted to.
    path: tuple[tuple[int, float], ...] = ()  # The horizon and penalty of each fit that led to it.


_error = attrgetter("error")


def lead_in(data: Stretches) -> int:
    return min(_LEAD_IN, -(-data.z.shape[1] // 4))


def first_states(system: Any, data: Stretches) -> Tensor:
    zero = data.z.new_zeros(len(data.z), system.order)
    return simulator(system).fit(data.first(lead_in(data)), zero)


def simulation_errors(system: Any, data: Stretches) -> Tensor:
    """[K, L, M], of all the steps after the lead-in."""
    own = simulator(system)
    return own.errors(own.states(first_states(system, data), data.u), data)[:, lead_in(data) :]


def simulation_error(system: Any, data: Stretches) -> float:
    return _root_mean_square([simulation_errors(system, data)])


def _root_mean_square(errors: list[Tensor]) -> float:
    return float(
        torch.cat([v.flatten() for v in errors])
        .square()
        .nanmean()
        .sqrt()
        .nan_to_num(math.inf, math.inf)
    )


class _Block(NamedTuple):
    record: int
    place: int
    rows: Tensor


def _spread(parts: list[_Part], share: float) -> list[_Part]:
    """Evenly spaced ones: about that ``share`` of them, or all."""
    count = math.ceil(len(parts) * min(1, share))
    return [parts[index * len(parts) // count] for index in range(count)]


def _joined(blocks: list[_Block]) -> list[Tensor]:
    """Neighbours as one. Each cut gives a fit a free state, in which it can hide its errors."""
    runs = groupby(enumerate(blocks), lambda pair: (pair[1].record, pair[1].place - pair[0]))
    return [torch.cat([block.rows for _, block in run]) for _, run in runs]


class Search:
    """On ``records`` [T, M + U]. ``report`` hears of each candidate. Every fit stops at the
    ``deadline``, by `time.perf_counter`."""

    def __init__(
        self,
        records: list[Tensor],
        sensors: int,
        report: Callable[[Choice], object],
        deadline: float = math.inf,
    ) -> None:
        self.records, self.sensors, self.report, self.deadline = records, sensors, report, deadline
        steps = sum(map(len, records))
        unread = sum(int(v[:, :sensors].isnan().all(-1).cumprod(0).sum()) for v in records)
        length = min(_LONGEST_BLOCK, -(-(steps - unread) // _FOLDS))
        self.blocks = [
            _Block(record, place, rows)
            for record, whole in enumerate(records)
            for place, rows in enumerate(cut([whole], length))
            if not rows[:, :sensors].isnan().all()
        ]
        self.share = _MOST_STEPS / sum(len(v.rows) for v in self.blocks)
        used = _spread(self.blocks, self.share)
        folds = range(min(_FOLDS, len(used)) if steps < _PLENTY else 1)
        kept = [[v for i, v in enumerate(used) if i % _FOLDS != fold] for fold in folds]
        self.kept = [_joined(blocks) for blocks in kept]
        # A simulation costs far less than a fit, so blocks that the search cannot use judge it too.
        taken = [{block[:2] for block in blocks} for blocks in kept]
        rests = [[v.rows for v in self.blocks if v[:2] not in own] for own in taken]
        self.left_out = [
            Stretches.of(_spread(rest, _MOST_STEPS / sum(map(len, rest))), sensors, length)
            for rest in rests
        ]
        self.longest = min(max(len(v) for parts in self.kept for v in parts), _LONGEST_BLOCK)
        self.is_scarce = len(folds) > 1

    @property
    def has_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def best(self, start: Any, other: Callable[..., Any], grows: bool) -> Choice:
        """Of those that come from the ``start``, or from an ``other`` with so many states, which
        may be ``wide``, or one that ``favours_inputs``."""
        # A linear fit spends states on imitating a nonlinearity, and they spoil a simulation.
        linears, size = [self._linear(start, _HORIZONS)], start.state_size
        while grows and self.has_time and size > 2:
            linears.append(self._linear(other(size := -(-size // 2)), _HORIZONS))
        linear, *others = sorted(linears, key=_error)
        best = self._bent(linear)
        if self.is_scarce and self.has_time and linear.horizon < self.longest:
            # The linear model chose the horizon, and a better one may bear the longest.
            best = min(best, self._bent(self._linear(linear.start, [self.longest])), key=_error)
        for linear in others:
            found = self._bent(linear)
            best = found if found.error < _CLEARLY * best.error else best
            if found.error > _ASTRAY * best.error:
                break
        size, misses = best.start.state_size, 0
        while grows and self.has_time and misses < 2:
            found = self._bent(self._linear(other(size := size + 1), [best.horizon]))
            is_better = found.error < _CLEARLY**2 * best.error
            best, misses = (found, 0) if is_better else (best, misses + 1)
        # Bends in the states make a simulation of scarce data unstable more often than not.
        if self.is_scarce and self.has_time:
            careful = other(best.start.state_size, favours_inputs=True)
            best = min(best, self._bent(self._linear(careful, [best.horizon])), key=_error)
        # With scarce data, much depends on the features that the networks are born with. More
        # of them leave less to chance, and cost too much for the rest of the search.
        for _ in range(_RESTARTS if self.is_scarce and best.penalty < math.inf else 0):
            if self.has_time:
                wide = other(best.start.state_size, wide=True)
                best = min(best, self._bent(self._linear(wide, [best.horizon])), key=_error)
        return best

    def _linear(self, start: Any, horizons: Sequence[int]) -> Choice:
        best = begun = Choice(start, [start] * len(self.kept), None, 0, math.inf, math.inf)
        # A long horizon is what a simulation needs, unless it misleads the fit.
        for horizon in dict.fromkeys(min(horizon, self.longest) for horizon in horizons):
            found = self._fitted(begun, horizon, math.inf)
            if best is not begun and found.error >= _CLEARLY * best.error:
                break
            best = found
            if not self.has_time:
                break
        return best

    def _bent(self, linear: Choice) -> Choice:
        """The ``linear`` candidate, or one whose networks are ever more free."""
        born = linear._replace(systems=[linear.start] * len(self.kept), firsts=None, path=())
        # The first penalties may be too strong to gain anything, so they get one more try.
        # They weigh against the stretches' errors, which for an integrator are far the smaller.
        penalty = min(linear.error, 2 * linear.misfit, 1.0) ** 2 / _EASING
        best = self._eased(linear, born, linear.horizon, penalty, misses=-1)
        if best.horizon < self.longest:
            best = self._eased(best, best, self.longest, best.penalty, misses=1)
        return best

    def _eased(
        self, best: Choice, last: Choice, horizon: int, penalty: float, misses: int
    ) -> Choice:
        """On from the ``last``, with an ever smaller ``penalty``, until two in turn miss. It
        begins as if there had been so many ``misses``."""
        while self.has_time and misses < 2 and last.error <= _ASTRAY * best.error:
            last, penalty = self._fitted(last, horizon, penalty), penalty / _EASING
            is_better = last.error < _CLEARLY * best.error
            best, misses = (last, 0) if is_better else (best, misses + 1)
        return best

    def _fitted(self, last: Choice, horizon: int, penalty: float) -> Choice:
        systems, firsts, errors, misfits = [], [], [], []
        for fold, (blocks, left_out) in enumerate(zip(self.kept, self.left_out, strict=True)):
            systems.append(system := copy.deepcopy(last.systems[fold]))
            first = last.firsts[fold] if last.firsts and horizon == last.horizon else None
            data = Stretches.of(blocks, self.sensors, horizon)
            firsts.append(_fit(system, last.start, data, penalty, first, self.deadline))
            errors.append(simulation_errors(system, left_out))
            own = simulator(system)
            misfits.append(own.errors(own.states(firsts[-1], data.u), data))
        error, misfit = map(_root_mean_square, (errors, misfits))
        path = *last.path, (horizon, penalty)
        found = Choice(last.start, systems, firsts, horizon, penalty, error, misfit, path)
        self.report(found)
        return found

    def final(self, chosen: Choice | None, first: Any) -> tuple[Any, list[Simulation]]:
        """The ``chosen`` candidate, fitted to all the blocks; or the ``first`` start, if that
        simulates the recordings better. Also returns simulations that show its errors."""
        whole = whole_records(self.records, self.sensors)
        error = partial(simulation_error, data=whole)
        system, trials = first, [(first, whole)]
        if chosen is not None and chosen.error < math.inf:
            found = min(chosen.systems, key=error)
            # More updates would overfit scarce data, so those take the path that was validated.
            anew = self._along(chosen.path, chosen.start, chosen.start) if self.is_scarce else found
            if error(anew) < error(found):
                found = anew
            else:
                found = self._along(chosen.path[-1:], found, chosen.start)
            if error(found) < min(error(first), error(chosen.start)):
                system, trials = found, list(zip(chosen.systems, self.left_out, strict=True))
        return system, [
            Simulation(simulator(v), on, first_states(v, on), lead_in(on)) for v, on in trials
        ]

    def _along(self, path: Sequence[tuple[int, float]], system: Any, start: Any) -> Any:
        """A copy of the ``system``, fitted to all the blocks at each stage of the ``path``."""
        system, blocks = copy.deepcopy(system), _joined(_spread(self.blocks, 2 * self.share))
        for horizon, stages in groupby(path, itemgetter(0)):
            length = horizon if horizon < self.longest else _LONGEST_BLOCK
            data, first = Stretches.of(blocks, self.sensors, length), None
            for _, penalty in stages:
                first = _fit(system, start, data, penalty, first, self.deadline)
        return system


def whole_records(records: list[Tensor], sensors: int) -> Stretches:
    """Those by which a system is compared with its start. Only very long ones are cut."""
    parts = _spread(cut(records, _MOST_STEPS), 2**3 * _MOST_STEPS / sum(map(len, records)))
    return Stretches.of(parts, sensors, _MOST_STEPS)


def _fit(
    system: Any, start: Any, data: Stretches, penalty: float, first: Tensor | None, deadline: float
) -> Tensor:
    """In place. The penalty draws every weight toward the ``start``'s, whose networks do nothing.
    Drawn toward zero, those would lose their features. The linear model has no penalty."""
    weights: tuple[Weights, Weights] = {}, {}
    held = []  # What a network starts blind to, it stays blind to.
    centres, strength = [], penalty * int((~data.z.isnan()).sum()) if penalty < math.inf else 0
    for part, origin, own in zip(system._parts, start._parts, weights, strict=False):
        for name, weight in part.named_parameters():
            is_linear = name.startswith("linear") or weight is part.network[-1].bias
            if weight.requires_grad and (is_linear or penalty < math.inf):
                own[name] = weight
                centres.append((centre := origin.get_parameter(name)).flatten())
                is_blind = (centre == 0).all(0) & (name == "network.0.weight")
                held.append(is_blind.expand_as(centre).flatten())
    first = first_states(system, data) if first is None else first
    ridge = strength, torch.cat(centres), torch.cat(held)
    return simulator(system).fit(data, first, weights, ridge, _MOST_UPDATES, deadline)
