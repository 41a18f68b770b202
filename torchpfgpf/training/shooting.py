"""The log-likelihood of long recordings and its gradient, from segments that run side by side.

This is multiple shooting. Each segment starts from a guess of the belief that the one before it
ends with, and passes are repeated until the guesses hold. The gradient by that belief is handed
back in the same way. A filter forgets its start, so two passes are usually enough, and the result
is that of one long pass. Where it does not forget, the segments run one after another. Either
way, autograd holds only a bounded number of them at a time.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..errors import FilterError
from ..models.structure import with_layouts
from ..models.values import difference
from ..numerics.linalg import diagonal
from ..runtime.arguments import Sequences, checked_lengths
from ..runtime.base import Filter
from ..runtime.state import FilterState, combine
from .seeds import mixed

# Steps in a segment: enough for most filters to forget their start, and few for a pass to be quick.
_SEGMENT = 48
# Beyond so many numbers in the particles of a step, a wider batch is no faster for each sequence.
_NUMBERS_AT_ONCE, _MOST_LANES = 2**17, 256
# A guess holds once it is within so many standard deviations: for a filter that weighs no
# particles, and for one that does, whose small jumps between proposals are as large.
_SMOOTH, _NOISY = 1e-4, 0.03
# Segments that have not agreed after so many passes are better off in a row.
_MOST_PASSES = 5

Held = list[Tensor]  # What a belief has that a gradient can pass through.


class _Block(NamedTuple):
    """``lanes`` segments in a row, from the step ``first`` of every sequence."""

    first: int
    lanes: int
    steps: int


class _UnsettledError(Exception):
    pass


def _held(state: FilterState) -> Held:
    return [state.mean, state.cov, *state._carry.values()]


class Shooting:
    def __init__(
        self, filter: Filter, data: Sequences, weights: Sequence[Tensor], seed: int
    ) -> None:
        self.filter, self.data, self.weights, self.seed = filter, data, weights, seed
        self.batch, self.steps = data.z.shape[:2]
        self.lengths = checked_lengths(None, data.z) if data.active is None else data.active.sum(-1)
        each = self.batch * filter._numbers_per_sequence(data.z.shape[2])
        self.lanes = 1 if filter._carry_shapes() else min(_NUMBERS_AT_ONCE // each, _MOST_LANES)
        self.guesses: dict[_Block, Held] = {}
        self.is_smooth = True  # Until a step is seen to weigh particles.

    @property
    def tolerance(self) -> float:
        return _SMOOTH if self.is_smooth else _NOISY

    def __call__(self, gradient: bool = True, draws: int = 0) -> tuple[float, Tensor | None]:
        """The log-likelihood, with the ``draws``-th set of random numbers, and its gradient."""
        if self.lanes > _MOST_PASSES:
            # A true failure comes again below, where it can name its sequence and its step.
            with suppress(_UnsettledError, FilterError):
                return self._evaluate(self.lanes, gradient, draws)
        found = self._evaluate(1, gradient, draws)
        self.lanes = 1
        return found

    def _blocks(self, lanes: int) -> list[_Block]:
        """The first steps are a block of their own, in which a diffuse prior is forgotten."""
        first = min(self.filter.model.state_size, _SEGMENT, self.steps)
        blocks = [_Block(0, 1, first)]
        while first < self.steps:
            left = self.steps - first
            blocks.append(_Block(first, min(lanes, -(-left // _SEGMENT)), min(left, _SEGMENT)))
            first += blocks[-1].lanes * _SEGMENT
        return blocks

    def _evaluate(self, lanes: int, gradient: bool, draws: int) -> tuple[float, Tensor | None]:
        blocks, starts, total = self._blocks(lanes), [], 0.0
        last: FilterState | None = None
        for block in blocks:
            # The last block's graph can be kept. The others are run again on the way back.
            with torch.set_grad_enabled(gradient and block is blocks[-1]):
                start, end = self._settled(block, last, draws)
            starts.append(start)
            total += float(end.log_likelihood.detach().cpu().double().sum())
            last = combine(lambda value: value.detach()[-self.batch :], replace(end, _root=None))
        if not gradient:
            return total, None
        slopes, later = [torch.zeros_like(weight) for weight in self.weights], None
        for block, start in zip(blocks[::-1], starts[::-1], strict=True):
            with torch.enable_grad():
                end = end if block is blocks[-1] else self._run(block, start, draws)
                found, later = self._backward(start, end, later)
            torch._foreach_add_(slopes, found)
        return total, torch.cat([slope.flatten() for slope in slopes])

    def _settled(
        self, block: _Block, before: FilterState | None, draws: int
    ) -> tuple[FilterState | None, FilterState]:
        """The beliefs with which the block's segments start and end."""
        if before is None:
            return None, self._run(block, None, draws)
        if block.lanes > 1 and self.filter.model._batch is not None:
            raise _UnsettledError  # A function closes over a value for each sequence.
        batch, start = self.batch, combine(lambda v: torch.cat([v] * block.lanes), before)
        steps = block.first + block.steps * torch.arange(block.lanes, device=start.mean.device)
        zero = torch.zeros_like(start.log_likelihood)
        start = replace(start, num_steps=steps.repeat_interleave(batch), log_likelihood=zero)
        if block.lanes == 1:
            for value in _held(start):
                value.requires_grad_(value.is_floating_point())
            return start, self._run(block, start, draws)
        ends = self.guesses.get(block, _held(start))
        for passes in range(_MOST_PASSES + (block not in self.guesses)):
            mean, cov = (
                torch.cat([own, guess.detach()[:-batch]]).requires_grad_()
                for own, guess in zip(_held(before), ends, strict=True)
            )
            start = replace(start, mean=mean, cov=cov)
            with torch.set_grad_enabled(torch.is_grad_enabled() and passes > 0):
                end = self._run(block, start, draws)
            old, ends = ends, [end.mean.detach(), end.cov.detach()]
            moved = difference(ends[0], old[0], self.filter.model.angles).abs()
            moved = moved + (end.std - diagonal(old[1]).sqrt()).abs()
            error = (moved.detach() / end.std.detach()).nan_to_num(0.0)[:-batch]
            error = error * (start.num_steps < self.lengths.repeat(block.lanes))[batch:, None]
            if passes and error.amax(-1).square().mean().sqrt() <= self.tolerance:
                self.guesses[block] = ends
                return start, end
        raise _UnsettledError

    def _run(self, block: _Block, start: FilterState | None, draws: int) -> FilterState:
        """The segments are a batch, with those of one time next to each other."""
        z, inputs, *_ = self.data
        time = block.first + torch.arange(block.lanes * block.steps, device=z.device)

        def cut(value: Tensor) -> Tensor:
            value = value[:, time.clamp(max=self.steps - 1)].unflatten(1, (block.lanes, -1))
            return value.transpose(0, 1).flatten(0, 1)

        taken = (time.view(block.lanes, 1, -1) < self.lengths.unsqueeze(-1)).flatten(0, 1)
        z = cut(z).masked_fill(~taken.unsqueeze(-1), torch.nan)
        result = self.filter(
            *with_layouts(self.data.layouts, z, None if inputs is None else cut(inputs)),
            None if taken.all() else taken.sum(-1).clamp(min=1),
            Generator(z.device).manual_seed(mixed(self.seed, draws, block.first)),
            state=start,
            keep_cov=False,
        )
        self.is_smooth &= bool((result.ess == self.filter.num_particles).all())
        return result.state

    def _backward(
        self, start: FilterState | None, end: FilterState, later: Held | None
    ) -> tuple[list[Tensor], Held]:
        """The block's part of the gradient, and the gradient by its first belief, given the
        ``later`` steps' gradient by its last."""
        batch, count, ends = self.batch, len(self.weights), _held(end)
        later = later or [torch.zeros_like(value[:batch]) for value in ends]
        pulls = [
            torch.cat([torch.zeros_like(e[batch:]), v]) for e, v in zip(ends, later, strict=True)
        ]
        by = [*self.weights, *([] if start is None else _held(start))]
        for _ in range(_MOST_PASSES + 1):
            total = end.log_likelihood.sum()
            for value, pull in zip(ends, pulls, strict=True):
                total = total + torch.where(pull == 0, 0.0, value * pull).sum()
            found = [torch.zeros_like(value) for value in by]
            if total.requires_grad:
                found = list(
                    torch.autograd.grad(total, by, retain_graph=True, materialize_grads=True)
                )
            if len(end.mean) == batch:
                return found[:count], found[count:]
            old = pulls
            pulls = [
                torch.cat([own[batch:], v]) for own, v in zip(found[count:], later, strict=True)
            ]
            std = end.std.detach()
            # A mean may follow the parameters and have no variance at all, so go by its pull.
            share = ((pulls[0] - old[0]).norm(dim=0) / pulls[0].norm(dim=0)).nan_to_num(0.0).max()
            error = ((pulls[1] - old[1]) * std[:, None] * std[..., None]).square().sum((1, 2))
            if not share.maximum(error.mean().sqrt()) > self.tolerance:
                return found[:count], [own[:batch] for own in found[count:]]
        raise _UnsettledError
