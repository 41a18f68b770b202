"""What one step is given, and what it hands back."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..laws import Law
from ..numerics.factor_rotation import counter_turn, is_steady, unsteadiness
from ..numerics.linalg import diagonal, eye, psd_factor, select, symmetric
from ..numerics.roots import whitened
from ..numerics.small import product, scaled_product
from ..numerics.trees import each
from ..numerics.whitening import WhitenedGaussian
from .control import Control
from .draws import Draws
from .faults import Faults
from .likelihood import Likelihood
from .parts import Dynamics

# What a step may have done. A result gives the position of the name: only ever append.
METHODS: tuple[str, ...] = (
    "prediction",
    "kalman",
    "unguided",
    "flow",
    "linearised",
    "matched",
    "variational",
)
METHODS += ("sites", "mixture", "adapted", "encoder", "custom")


class Belief(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]; or [B, D], the variances of an ensemble
    carry: dict[str, Tensor]  # What else the filter needs: particles, for example.
    root: Tensor | None = None  # [B, D, D]; ``cov`` is root root' + noise, if they are known.
    noise: Tensor | None = None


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
        return self.dynamics.law(x, self.likelihood.inputs, self.generator, self.first)

    def result(
        self,
        mean: Tensor,
        cov: Tensor,
        log_likelihood: Tensor,
        ess: Tensor | None = None,
        carry: dict[str, Tensor] | None = None,
    ) -> "Update":
        """The update of a filter that has nothing more to report."""
        with torch.no_grad():
            misfit = self.likelihood.misfit(mean.unsqueeze(1))
        return Update(mean, cov, log_likelihood, misfit, ess, carry)

    def counter_turn(self, factor: Tensor) -> Tensor | None:
        """What keeps the ``factor``'s points from spinning under autograd, if anything need."""
        if not (factor.requires_grad and torch.is_grad_enabled()) or factor.shape[-1] == 1:
            return None
        if self.control.skips(unsteadiness(factor), 0):
            return None
        steady = is_steady(factor)
        return None if self.control.assume(steady) else counter_turn(factor, steady)

    def whitened(self, of: "Prediction") -> WhitenedGaussian:
        """A predictive, with the observed coordinates first."""
        spread = of.cov, of.root, of.noise
        predictive = WhitenedGaussian.of(
            of.mean, spread, self.likelihood.sensors.order, self.control
        )
        self.faults.suspect("overflow", predictive.basis)
        return predictive

    def memory(self, predictive: WhitenedGaussian) -> Tensor | float:
        """The last belief's mean share [B] in the observed coordinates' predicted variances."""
        if (noise := self.dynamics.noise_matrix) is None:
            return 1.0
        fresh = predictive.seen(diagonal(noise)) / predictive.block().square().sum(-1)
        return 1 - fresh.detach().nan_to_num(0.0).mean(-1)

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Step":
        """The step of another batch, which ``fn`` picks from this one, with faults of its own."""
        draws = None if self.draws is None else Draws(*map(fn, self.draws))
        return self._replace(
            likelihood=self.likelihood.map(fn), draws=draws, faults=Faults(), members=None
        )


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

    def given(self, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What is known of e once x_t is N(mean, cov): its mean [B, D], its covariance, and its
        gain by x_t. Also returns the inverse of the predictive's factor."""
        lower, white = whitened(self.slope, self.noise)
        gain = product(white.mT, lower)
        # Joseph's form: a sum of covariances, where the textbook has a difference.
        left = scaled_product(white.mT, white, -1, eye(mean.shape[-1], mean))
        both = torch.cat([left, product(gain, psd_factor(self.noise + cov))], -1)
        shift = product(gain, (mean - self.mean).unsqueeze(-1)).squeeze(-1)
        return shift, product(both, both.mT), gain, lower


class Update(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]
    log_likelihood: Tensor  # [B]
    nis: Tensor  # [B]; the normalised innovation squared, or what stands for it
    ess: Tensor | None = None  # [B]; None where no particles were weighted
    carry: dict[str, Tensor] | None = None
    regression: Regression | None = None
    negentropy: Tensor | None = None  # [B]; of the posterior, if it was measured
    # [B]; a zero that carries the gradient of a learned proposal, for the log-likelihood to take on
    fit: Tensor | None = None
    # [B]; the parts of a result's `Info`. None stands for the filter's one method, and for zeros.
    method: Tensor | None = None
    joint: Tensor | None = None
    fell_back: Tensor | None = None
    root: Tensor | None = None  # As in a `Belief`.
    noise: Tensor | None = None
    parents: Tensor | None = None  # [B, N]; of the carried particles, among the last step's

    def belief(self) -> Belief:
        return Belief(self.mean, self.cov, self.carry or {}, self.root, self.noise)

    def by(self, method: str) -> "Update":
        """The same, noted as the work of a ``method``."""
        code = torch.full_like(self.nis, METHODS.index(method), dtype=torch.long)
        return self._replace(method=code)

    def with_proposal_gradient(self) -> "Update":
        """The same values. If a proposal is learned, the log-likelihood carries its gradient."""
        fit = self.fit
        return (
            self
            if fit is None
            else self._replace(log_likelihood=self.log_likelihood + fit, fit=None)
        )

    def fallen_back(self) -> "Update":
        return self._replace(fell_back=torch.ones_like(self.nis, dtype=torch.bool))


class Nonlinearity(NamedTuple):
    """What a prediction has seen of an f that is not a matrix."""

    regression: Regression
    residual: Tensor | None  # [B, D, D]; the part of its noise that is f's. None for a simulator.
    is_shaped: bool  # Whether the transition's noise has a density that is not Gaussian.


class Prediction(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]; symmetric up to rounding
    root: Tensor | None = None  # As in a `Belief`.
    noise: Tensor | None = None
    regression: Regression | None = None  # Only for smoothing.
    nonlinearity: Nonlinearity | None = None

    def unobserved(self) -> Update:
        """The update where there is nothing to observe."""
        zero = self.mean.new_zeros(len(self.mean))
        update = Update(self.mean, symmetric(self.cov), zero, zero, regression=self.regression)
        noise = None if self.noise is None else self.noise.expand_as(self.cov)
        return update._replace(root=self.root, noise=noise)

    def updated(self, step: Step, update: Update, particles: int) -> Update:
        """``update``, except for the sequences that observe nothing: they keep the prediction."""
        ess, seen = update.ess, step.likelihood.seen
        if ess is None and self.nonlinearity is not None:  # The joint update may weigh some.
            ess = torch.full_like(update.nis, particles)
        elif seen is not None and ess is not None:
            both = update.belief(), self.unobserved().belief()
            mean, cov, _, root, noise = each(partial(select, seen), *both)
            update = update._replace(mean=mean, cov=cov, root=root, noise=noise)
            ess = ess.masked_fill(~seen, particles)
        return update._replace(ess=ess, regression=self.regression)
