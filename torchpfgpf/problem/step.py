"""What one step is given, and what it hands back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..laws import Law
from ..numerics.frame import Frame
from ..numerics.linalg import select, symmetric
from ..numerics.records import traceable
from ..numerics.turning import counter_turn, is_steady
from .control import Control
from .draws import Draws
from .faults import Faults
from .likelihood import Likelihood
from .parts import Dynamics


@traceable
class Belief(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]
    carry: dict[str, Tensor]  # What else the filter needs: particles, for example.


@traceable
class Step(NamedTuple):
    dynamics: Dynamics
    likelihood: Likelihood
    generator: Generator | None
    draws: Draws | None  # For a filter with a `DrawPlan`.
    faults: Faults
    control: Control
    first: bool = False  # Whether the belief is still the prior.
    smoothing: bool = False  # Whether the prediction's `Regression` is wanted.
    members: Tensor | None = None  # [B / G, G]; the weights of a bank whose members are the batch

    def pooled(self, share: Tensor) -> Tensor:
        """A ``share`` [B] of each row's mass as that of its whole sequence."""
        if self.members is None:
            return share
        whole = (share.view_as(self.members) * self.members).sum(-1)
        return whole.repeat_interleave(self.members.shape[1])

    def transition(self, x: Tensor) -> Law:
        """The law of the successors of the states ``x`` [B, K, D]."""
        return self.dynamics.law(x, self.likelihood.inputs, self.generator)

    def counter_turn(self, factor: Tensor) -> Tensor | None:
        """What keeps the ``factor``'s points from spinning under autograd, if anything need."""
        if not (factor.requires_grad and torch.is_grad_enabled()) or factor.shape[-1] == 1:
            return None
        steady = is_steady(factor)
        return None if self.control.assume(steady) else counter_turn(factor, steady)

    def frame(self, mean: Tensor, cov: Tensor) -> Frame:
        """N(mean, cov), with the observed coordinates first."""
        frame = Frame.of(mean, cov, self.likelihood.sensors.order)
        self.faults.suspect("overflow", frame.basis)
        return frame

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Step":
        """The step of another batch, which ``fn`` picks from this one, with faults of its own."""
        draws = None if self.draws is None else Draws(*map(fn, self.draws))
        return self._replace(
            likelihood=self.likelihood.map(fn), draws=draws, faults=Faults(), members=None
        )


@traceable
class Regression(NamedTuple):
    """The transition as a regression on the last state, with e ~ N(0, I):

    x_{t-1} = origin + factor @ e,      x_t = mean + slope @ e + N(0, noise).

    The cross-covariance of the two states is ``factor @ slope.T``.
    """

    origin: Tensor  # [B, D]
    mean: Tensor  # [B, D]
    factor: Tensor  # [B, D, D]
    slope: Tensor  # [B, D, D]
    noise: Tensor  # [B, D, D]


@traceable
class Update(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]
    log_likelihood: Tensor  # [B]
    nis: Tensor  # [B]; the squared standardised distance between z and its prediction
    ess: Tensor | None = None  # [B]; None where no particles were weighted
    carry: dict[str, Tensor] | None = None
    regression: Regression | None = None
    negentropy: Tensor | None = None  # [B]; of the posterior, if it was measured


class Nonlinearity(NamedTuple):
    """A line through f, and the covariance [B, D, D] of what it leaves: a part of its noise."""

    line: Regression
    left: Tensor
    spills: Tensor | None  # [B]; whether a Gaussian leaves the bounded support of the transition


@traceable
class Prediction(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]; symmetric up to rounding
    regression: Regression | None  # Only for smoothing.
    bend: Nonlinearity | None = None  # Where f is neither a matrix nor a simulator.

    def unobserved(self) -> Update:
        """The update where there is nothing to observe."""
        zero = self.mean.new_zeros(len(self.mean))
        return Update(self.mean, symmetric(self.cov), zero, zero, regression=self.regression)

    def updated(self, step: Step, update: Update, particles: int) -> Update:
        """``update``, except for the sequences that observe nothing: they keep the prediction."""
        mean, cov, log_likelihood, nis, ess, _, _, negentropy = update
        # With few particles a flow may have taken more, which the caller does not count.
        ess = None if ess is None else ess.clamp(max=particles)
        if (seen := step.likelihood.seen) is not None and ess is not None:
            mean, cov = select(seen, mean, self.mean), select(seen, cov, symmetric(self.cov))
            ess = ess.masked_fill(~seen, particles)
        return Update(mean, cov, log_likelihood, nis, ess, None, self.regression, negentropy)
