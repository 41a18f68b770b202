"""Smoothing with particles, in time linear in their number.

Paths are drawn backward. Each starts a step at its own parent, and then takes a few Metropolis
steps among the last step's particles (Bunch and Godsill, 2013). Those need
the transition's density. Without one, or with very little noise, the paths stay on their ancestral
lines, and merge. So whenever few different ones are left, a new set starts from the filter's.
A step's belief is that of the oldest set that still has enough: adaptive-lag smoothing (Alenlöv
and Olsson, 2019). Whole paths always come from one set.
"""

import math

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read
from ..laws import GaussianLaw, Law, TorchLaw
from ..loop.arguments import Sequences
from ..loop.missing_inputs import filled
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import select, take
from ..numerics.sampling import resampled, systematic, uniform
from ..numerics.small import transposed
from ..step.faults import Faults
from ..step.parts import Dynamics

_PROPOSALS = 4  # For each path and step.
# A set has enough paths while their effective number is half the root of all, which best traded
# noise against the lag's bias on linear models. The next starts at this many times as many, so that
# it has a lag of its own by the time that it is used.
_SETS, _EARLY = 4, 3.0


def log_transition(law: Law, x: Tensor, faults: Faults | None = None) -> Tensor | None:
    """[B, K], and NaN where a Gaussian's noise is singular; None if the ``law`` has no density."""
    if isinstance(law, GaussianLaw):
        whitener = law.noise.whitener()
        if faults is not None:
            faults.require("transition density", whitener.is_valid())
        return whitener.log_prob(transposed(x - law.mean)).where(whitener.valid_points(), math.nan)
    return law.log_prob(x, None) if isinstance(law, TorchLaw) and law.has_density() else None


class BackwardSampler:
    """Of a filter's ``weights`` [B, T, N], ``particles`` [B, T, N, D] and their ``parents``."""

    def __init__(
        self,
        model: StateSpaceModel,
        history: list[Tensor],
        data: Sequences,
        generator: Generator | None,
    ) -> None:
        self.weights, self.particles, self.parents = (v.detach().unbind(1) for v in history)
        self.inputs, self.active, self.generator = filled(data.inputs), data.active, generator
        self.dynamics, self.model = Dynamics(model, self.particles[0][:, :1]), model

    def _earlier(self, step: int, index: Tensor) -> Tensor:
        """Positions [B, S] among the particles before that ``step``, for these among its own."""
        x, found = take(self.particles[step], index), take(self.parents[step], index)
        u, count = None if self.inputs is None else self.inputs[:, step], index.shape[1]
        others = resampled(self.weights[step - 1], _PROPOSALS * count, self.generator)
        tried = torch.cat([found, others], 1)
        law = self.dynamics.law(take(self.particles[step - 1], tried), u, self.generator)
        if (logs := log_transition(law, x.repeat(1, 1 + _PROPOSALS, 1))) is not None:
            now, *later = logs.split(count, 1)
            if (support := self.model._declared) is not None and not law.is_bounded:
                ends = support.on(x).allowed  # A state that was clipped has no density.
                now = now.masked_fill(((x <= ends[0]) | (x >= ends[1])).any(-1), math.nan)
            draws = torch.rand(others.shape, device=x.device, generator=self.generator).log()
            for new, other, draw in zip(
                later, *(v.split(count, 1) for v in (others, draws)), strict=True
            ):
                accepted = draw < new - now
                found, now = other.where(accepted, found), new.where(accepted, now)
        return found if self.active is None else select(self.active[:, step], found, index)

    @torch.no_grad()
    def paths(self, count: int) -> Tensor:
        """[B, T, count, D]."""
        index = [resampled(self.weights[-1], count, self.generator)]
        for step in range(len(self.weights) - 1, 0, -1):
            index.append(self._earlier(step, index[-1]))
        return torch.stack(list(map(take, self.particles, index[::-1])), 1)

    def _new_set(self, step: int) -> Tensor:
        weights = self.weights[step]
        return systematic(weights, weights.shape[1], uniform(weights, self.generator)).unsqueeze(1)

    @torch.no_grad()
    def beliefs(self) -> Tensor:
        """Equally weighted particles [B, T, N, D]."""
        batch, count = self.weights[0].shape
        enough, found = math.sqrt(count) / 2, []
        sets = self._new_set(-1)  # The oldest is the first.
        for step in range(len(self.weights) - 1, -1, -1):
            sizes, new = _effective_size(sets), self._new_set(step)
            # A belief that is itself on few particles would gain nothing by a new set.
            is_due = sizes[:, -1] < (_effective_size(new)[:, 0] / 2).clamp(max=_EARLY * enough)
            is_full = sets.shape[1] == _SETS
            is_due &= sizes[:, 0] < enough if is_full else True
            if not can_read(is_due) or is_due.any():
                # For the other sequences, a set that has merged into one path holds the place.
                older, same = torch.cat([sets, new], 1), torch.cat([0 * new, sets], 1)
                sets = select(is_due, older, same)[:, int(is_full) :]
                sizes = _effective_size(sets)
            oldest = (sizes >= sizes.amax(-1, keepdim=True).clamp(max=enough)).byte().argmax(-1)
            found.append(take(self.particles[step], take(sets, oldest.unsqueeze(-1))[:, 0]))
            if step:
                sets = self._earlier(step, sets.flatten(1)).view(batch, -1, count)
        return torch.stack(found[::-1], 1)


def _effective_size(index: Tensor) -> Tensor:
    """How many different particles the positions [B, sets, N] are worth."""
    counts = torch.zeros_like(index).scatter_add_(-1, index, torch.ones_like(index))
    return index.shape[-1] ** 2 / counts.square().sum(-1)
