"""Points at which the transition or the observation is not defined.

A Gaussian belief has tails, and some of its points stray to where a logarithm or a rate makes no
sense. They get no weight. Only a model that is undefined for much of the mass is at fault.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.device_sync import can_read
from ..backend.generators import default_generator
from ..laws import GaussianLaw, Law
from ..numerics.linalg import median, take
from ..numerics.noise import Noise
from .interface import Step

# A Gaussian with the moments of an exponential distribution has a sixth of its mass below zero.
# Twice that is no longer a tail. A proposal that leans on the edge may lose two thirds.
MOST_LOST = 1 / 3
# Next to points that overflow, others are merely huge: so many times the median distance away.
_RUNAWAY = 100.0


def revived(x: Tensor, alive: Tensor) -> Tensor:
    """The points ``x`` [B, K, ...], with a copy of a live one for each that is not ``alive``.

    A masked NaN still spoils a gradient, so a function is evaluated again on these.
    """
    index, first = torch.arange(x.shape[1], device=x.device), alive.byte().argmax(-1, keepdim=True)
    return take(x, torch.where(alive, index, first).cummax(-1).values)


def log_likelihood(step: Step, x: Tensor, log_ratio: Tensor | None = None) -> Tensor:
    """``log p(z | x)`` [B, K], and -inf where it is undefined; but NaN if that is so of too much
    of the predictive, whose density that of the points exceeds by ``log_ratio``."""
    since = len(step.faults.checks)
    log_prob, lost = where_defined(step, x)
    if lost is None:
        return log_prob
    share = lost.mean(-1)
    mass = share if log_ratio is None else ((-log_ratio).softmax(-1) * lost).sum(-1)
    is_faulty = (step.pooled(mass) > MOST_LOST) | (step.pooled(share) > 2 * MOST_LOST)
    is_possible = log_prob.amax(-1) > -math.inf
    step.faults.excuse(since, ("observation", "observation cov"), ~is_faulty)
    step.faults.excuse(since, ("impossible",), ~is_faulty & is_possible)
    return log_prob.masked_fill(is_faulty.unsqueeze(-1), math.nan)


def where_defined(step: Step, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The same without that limit; and ones where it is undefined, unless it is known not to be."""
    log_prob = step.likelihood.log_prob(x, step.faults)
    if step.control.is_finite(log_prob):
        return log_prob, None
    lost, finite = ~(log_prob < math.inf), log_prob.isfinite()
    if not step.control.all(~lost):
        lost = lost & ~step.likelihood.law(x).is_saturated(x)
    step.control.note_hard(lost.any(-1))
    if log_prob.requires_grad:
        log_prob = step.likelihood.log_prob(revived(x, finite))
    return log_prob.masked_fill(~finite, -math.inf), lost.to(x.dtype)


class Successors(NamedTuple):
    """Where the transition takes some points: its means and noise, or else a draw for each."""

    law: Law
    values: Tensor  # [B, K, D]
    noise: Noise | None
    rewind: Tensor | None  # The generator's state before a simulator drew them.

    @staticmethod
    def of(step: Step, x: Tensor) -> "Successors":
        rewind = None
        if step.dynamics.may_draw and torch.is_grad_enabled() and can_read(x):
            rewind = (step.generator or default_generator(x.device)).get_state()
        law = step.transition(x)
        moments = law.bulk()
        if moments is None:
            return Successors(law, law.sample(step.generator), None, rewind)
        return Successors(law, *moments, None)

    def are_finite(self, step: Step) -> bool:
        return step.control.is_finite(self._sizes())

    def _sizes(self) -> Tensor:
        """For each coordinate [B, K, D], a number that is finite if its moments can be."""
        sizes = self.values.detach().square()
        if self.noise is None or self.noise.cov.shape[1] == 1:
            return sizes
        return sizes + self.noise.variances().detach().sqrt()

    def defined(self) -> Tensor:
        return self._sizes().sum(-1).isfinite()

    def alive(self) -> Tensor:
        """Which points [B, K] have successors that are `defined`, and have not run away."""
        alive = self.defined()
        values = revived(self.values.detach(), alive)
        distance = (values - median(values)).abs()
        usual = median(distance)
        runaway = ((distance > _RUNAWAY * usual) & (usual > 0)).any(-1)
        return alive & ~(runaway & ~alive.all(-1, keepdim=True))

    def only(self, step: Step, x: Tensor, alive: Tensor) -> "Successors":
        """The same, with finite values in the place of those that are not ``alive``."""
        if isinstance(law := self.law, GaussianLaw) and not torch.is_grad_enabled():
            noise = law.noise
            if noise.cov.shape[1] > 1:
                noise = Noise(revived(noise.cov, alive), trusted=noise.trusted)
            values = revived(self.values, alive)
            return Successors(GaussianLaw(values, noise), values, noise, None)
        if self.noise is not None:
            return Successors.of(step, revived(x, alive))
        if self.rewind is None:
            return self._replace(values=revived(self.values, alive))
        # The same draws again, so that they do not depend on whether anything was lost.
        generator = step.generator or default_generator(x.device)
        after = generator.get_state()
        generator.set_state(self.rewind)
        again = Successors.of(step, revived(x, alive))
        generator.set_state(after)
        return again._replace(values=revived(again.values, alive))


def survivors(step: Step, found: Successors) -> Tensor:
    """The points [B, K] that a step goes on with."""
    alive = found.alive()
    step.control.note_hard(~alive.all(-1))
    return unless_too_few(alive, step.pooled)


def unless_too_few(
    alive: Tensor, pooled: Callable[[Tensor], Tensor] = lambda share: share
) -> Tensor:
    """``alive`` [B, K], unless too few of a sequence's points are: then all, to show the fault."""
    is_faulty = (pooled((~alive).float().mean(-1)) > MOST_LOST) | ~alive.any(-1)
    return alive | is_faulty.unsqueeze(-1)
