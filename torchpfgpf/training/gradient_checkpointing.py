"""The log-likelihood of long recordings and its gradient, in bounded memory.

The steps are cut into blocks, and autograd holds one at a time. On the way back each is run again,
and hands the gradient by its first belief to the one before it. Within a block the filter runs in
parallel in time, if it can.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Generator, Tensor

from ..filters.base import Filter
from ..loop import arguments
from ..loop.arguments import Sequences
from ..loop.chunks import STEPS_AT_ONCE, largest_array
from ..loop.results import FilterResult
from ..loop.run import SaveOptions
from ..loop.state import FilterState
from ..models.inspection import takes_any_batch
from .seeds import mixed
from .split import LEAST_STEPS, Split


def _held(state: FilterState) -> list[Tensor]:
    """What a belief has that a gradient can pass through."""
    return [v for v in (state.mean, state.cov, *state._carry.values()) if v is not None]


class Batches:
    """The sum over several batches of sequences."""

    def __init__(
        self, filter: Filter, batches: list[Sequences], weights: Sequence[Tensor], seed: int
    ) -> None:
        self.parts = [Shooting(filter, data, weights, seed + i) for i, data in enumerate(batches)]
        self.weights, self.is_smooth = weights, all(part.is_smooth for part in self.parts)
        self.has_split = any(part.split is not None for part in self.parts)

    def __call__(self, is_split: bool = False) -> tuple[float, Tensor]:
        """The log-likelihood and its gradient; if it ``is_split``, a `Split` one where it can."""
        totals, slopes = zip(*(part(is_split) for part in self.parts), strict=True)
        return sum(totals), torch.stack(slopes).sum(0)

    def redrawn(self, draws: range) -> np.ndarray:
        """The log-likelihood with each of these other sets of random numbers."""
        return np.sum([part.redrawn(draws) for part in self.parts], 0)


class Shooting:
    def __init__(
        self, filter: Filter, data: Sequences, weights: Sequence[Tensor], seed: int
    ) -> None:
        self.filter, self.data, self.weights, self.seed = filter, data, weights, seed
        (batch, steps, sensors), room = data.z.shape, 4 * largest_array(data.z.device)
        size, numbers = filter.model.state_size, filter._numbers_per_sequence(sensors)
        # A first run shows which way the filter goes, and so what a step leaves in the graph.
        self.parallel, generator = filter._has_one_gaussian, self._generator(0, 0)
        is_small = batch * steps * max(numbers, size**2) <= room
        splits = is_small and self.parallel and steps >= LEAST_STEPS
        with torch.no_grad(), arguments.running(data, generator):
            run = filter._run(data, None, generator, SaveOptions(keep_cov=splits), self.parallel)
        # Whether all the steps could be rows of one batch.
        is_small &= takes_any_batch(filter.model, run.state.mean, data.inputs, data.z)
        self.is_small = is_small and not run.is_scanned
        self.split = Split(filter, data, run.columns) if splits and self.is_small else None
        self.is_smooth = bool((run.columns.ess == filter.num_particles).all())
        numbers = size * (size + sensors) if self.is_smooth and filter._is_dense else numbers
        self.block = max(room // (batch * numbers), 1)
        if 2 * run.alone > steps:
            self.parallel, self.block = False, min(self.block, STEPS_AT_ONCE)
        self.block = min(self.block, STEPS_AT_ONCE**2 // 4)

    def __call__(self, is_split: bool = False) -> tuple[float, Tensor]:
        if is_split and self.split is not None:
            with torch.enable_grad():
                value = self.split(self._generator(0, 0))
            return float(value.detach()), _flat(_gradient(value, self.weights))
        firsts = range(0, self.data.z.shape[1], self.block)
        total, starts, run = self._forward(0, keeps_graph=True)
        count, later = len(self.weights), None
        slopes = [torch.zeros_like(weight) for weight in self.weights]
        for first, start in zip(firsts[::-1], starts[-2::-1], strict=True):
            with torch.enable_grad():
                run = run if later is None else self._run(first, start, 0)
                found = self._backward(start, run, later)
            for slope, part in zip(slopes, found[:count], strict=True):
                slope.add_(part)
            later = found[count:]
        return total, _flat(slopes)

    @torch.no_grad()
    def redrawn(self, draws: range) -> list[float]:
        if not self.is_small:
            return [self._forward(number, keeps_graph=False)[0] for number in draws]
        data = self.data.map(lambda v: torch.cat([v] * len(draws)))
        generator = self._generator(draws[0], 0)
        with arguments.running(data, generator):
            run = self.filter._run(
                data, None, generator, SaveOptions(keep_cov=False), self.parallel
            )
        return run.columns.log_likelihood.cpu().double().view(len(draws), -1).sum(1).tolist()

    def _forward(
        self, draws: int, keeps_graph: bool
    ) -> tuple[float, list[FilterState | None], FilterResult]:
        """The log-likelihood, the beliefs around each block, and the last block's run."""
        firsts, total = range(0, self.data.z.shape[1], self.block), 0.0
        starts: list[FilterState | None] = [None]
        for first in firsts:
            with torch.set_grad_enabled(keeps_graph and first == firsts[-1]):
                run = self._run(first, starts[-1], draws)
            total += float(run.step_log_likelihood.detach().cpu().double().sum())
            starts.append(end := replace(run.state.detach(), _root=None))
            for value in _held(end):
                value.requires_grad_(value.is_floating_point())
        return total, starts, run

    def _generator(self, draws: int, first: int) -> Generator:
        return Generator(self.data.z.device).manual_seed(mixed(self.seed, draws, first))

    def _run(self, first: int, start: FilterState | None, draws: int) -> FilterResult:
        given = (
            *self.data.between(first, first + self.block).as_given(),
            self._generator(draws, first),
        )
        return self.filter(*given, state=start, keep_cov=False, parallel=self.parallel)

    def _backward(
        self, start: FilterState | None, run: FilterResult, later: list[Tensor] | None
    ) -> list[Tensor]:
        """A block's gradient by the weights and by its ``start``, given the ``later`` steps'
        gradient by its last belief."""
        total = run.log_likelihood.sum()
        for value, pull in zip(_held(run.state), later or [], strict=False):
            total = total + torch.where(pull == 0, 0.0, value * pull).sum()
        return _gradient(total, [*self.weights, *([] if start is None else _held(start))])


def _gradient(total: Tensor, by: Sequence[Tensor]) -> list[Tensor]:
    if not total.requires_grad:
        return [torch.zeros_like(value) for value in by]
    return list(torch.autograd.grad(total, by, materialize_grads=True))


def _flat(slopes: list[Tensor]) -> Tensor:
    return torch.cat([slope.flatten() for slope in slopes])
