"""Filters that carry weighted particles from step to step, and resample them."""

import math

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow, checked_flow
from ..forecasts.paths import as_belief, estimate_of
from ..laws import Law
from ..loop.arguments import Sequences
from ..loop.call import Finished
from ..loop.results import Estimate
from ..loop.run import SaveOptions
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.linalg import psd_factor, select, take
from ..numerics.sampling import systematic, uniform
from ..step import domain
from ..step.interface import Belief, Prediction, Step, Update
from ..updates import ensemble
from ..updates.gradient import Gradient, checked_gradient, proposing, warn_if_explosive
from ..updates.kalman import Kalman, checked_kalman, kalman_step
from ..updates.predict import known_moments
from .backward_sampling import BackwardSampler, log_transition
from .smoother import Smoother


class BootstrapFilter(Smoother):
    """The bootstrap particle filter of Gordon, Salmond and Smith (1993).

    Resampling uses the stop-gradient correction of Scibior and Wood (2021), so the filter can
    be trained.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        resample_threshold: resample when the effective sample size falls below this share of
            the particles. 0 never resamples, and 1 always does.
        fused: compile each step with ``torch.compile``.
    """

    _method = "unguided"
    _carries_the_prior = _takes_discrete_states = True
    _for_smoothing = SaveOptions(keep_cov=False, particles=True)

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        resample_threshold: float = 0.5,
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        if not 0 <= resample_threshold <= 1:
            raise ValueError(f"`resample_threshold` must be from 0 to 1, not {resample_threshold}")
        self.num_particles = positive_int(num_particles, "num_particles", 2)
        self.resample_threshold = resample_threshold

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count = self.num_particles
        return {"particles": (count, self.model.state_size), "log_weights": (count,)}

    def first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        particles = ensemble.from_prior(self.model, belief, self.num_particles, generator)
        return self._holding(particles, belief)

    def _carry_of(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        particles = ensemble.redraw(belief.mean, belief.cov, self.num_particles, generator)
        return self._holding(particles, belief)

    def _holding(self, particles: Tensor, belief: Belief) -> dict[str, Tensor]:
        even = particles.new_full(particles.shape[:2], -math.log(self.num_particles))
        return {"particles": self.model._clipped(particles), "log_weights": even}

    def advance(self, belief: Belief, step: Step) -> Update:
        law, particles, alive = ensemble.propagate(step, belief.carry["particles"])
        score = law.score(particles)
        return self._weigh(belief, step, particles, alive, 0.0 if score is None else score)

    def _weigh(
        self,
        belief: Belief,
        step: Step,
        particles: Tensor,
        alive: Tensor | None,
        log_correction: Tensor | float,
    ) -> Update:
        """Weigh by the likelihood and ``log_correction`` (transition / proposal), and resample."""
        likelihood, count = step.likelihood, self.num_particles
        log_weights, particles = belief.carry["log_weights"], self.model._clipped(particles)
        if alive is not None:
            total = log_weights.logsumexp(-1, keepdim=True)  # Zero, but with a gradient.
            log_weights = log_weights.masked_fill(~alive, -math.inf).log_softmax(-1) + total
        log_weights = log_weights + log_correction + domain.log_likelihood(step, particles)
        particles = ensemble.gathered(step, particles, log_weights)
        update = ensemble.summary(likelihood, particles, log_weights)
        assert update.ess is not None
        log_weights = log_weights.log_softmax(-1)
        index = systematic(log_weights.exp(), count, uniform(particles, step.generator))
        due = update.ess < self.resample_threshold * count
        index = select(due, index, torch.arange(count, device=index.device))
        kept = take(log_weights, index)
        # Equal in value, the new weights keep the gradient of the chance of being drawn.
        log_weights = select(due, kept - kept.detach() - math.log(count), log_weights)
        carry = {"particles": take(particles, index), "log_weights": log_weights}
        return update._replace(carry=carry, parents=index)

    def _backward(
        self, run: Finished, data: Sequences, count: int | None, generator: Generator | None
    ) -> tuple[Estimate, Tensor | None]:
        sampler = BackwardSampler(self.model, run.beliefs.components, data, generator)
        paths = None if count is None else sampler.paths(count)
        return estimate_of(as_belief(sampler.beliefs()), is_dense=True), paths


class PFPF(BootstrapFilter):
    """The particle flow particle filter of Li and Coates (2017). It needs the transition density.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()`` or ``EDH()``; by default an `LEDH` that stops once it has settled.
        kalman: by default each particle flows under its own transition, toward the optimal
            proposal. ``"ekf"`` or ``"ukf"`` is the published filter, which flows under that
            filter's prediction. Its weights degenerate where that is much wider than the noise.
        resample_threshold: as for `BootstrapFilter`.
        gradient: as for `PFGPF`, but ``"auto"`` chooses ``"importance"``.
        fused: compile each step with ``torch.compile``.
    """

    _method = "flow"
    _takes_discrete_states = False

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        kalman: Kalman | None = None,
        resample_threshold: float = 0.5,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, num_particles, resample_threshold=resample_threshold, fused=fused)
        self.flow = checked_flow(flow)
        self.kalman = None if kalman is None else checked_kalman(kalman)
        self.gradient = checked_gradient(gradient)

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        size = self.model.state_size
        return super().carry_shapes() | ({"flow_cov": (size, size)} if self.kalman else {})

    def _holding(self, particles: Tensor, belief: Belief) -> dict[str, Tensor]:
        return super()._holding(particles, belief) | (
            {"flow_cov": belief.cov} if self.kalman else {}
        )

    def advance(self, belief: Belief, step: Step) -> Update:
        if step.dynamics.is_still:  # There is no transition's density to weigh a move by.
            return self._unmoved(belief, step)
        law, before, alive = ensemble.propagate(step, belief.carry["particles"])
        carry = {}
        with proposing(self.gradient):
            log_proposal = _log_transition(step, law, before)
            means, noise = known_moments(law)
            if self.kalman is None:
                weights = belief.carry["log_weights"].exp()
                centre = (weights.unsqueeze(1) @ means)[:, 0]
                cov = noise.average(weights).matrix()[:, 0].expand_as(belief.cov)
                step.faults.suspect("transition cov", cov)
                predictive = step.whitened(Prediction(centre, cov))
                after, log_det = ensemble.migrate_each(step, self.flow, predictive, before, means)
            else:
                companion, predictive = kalman_step(
                    self.kalman, step, Belief(belief.mean, belief.carry["flow_cov"], {})
                )
                after, log_det = ensemble.migrate(step, self.flow, predictive, before, means)
                carry["flow_cov"] = companion.cov
        if self.gradient != "pathwise" and torch.is_grad_enabled() and means.requires_grad:
            warn_if_explosive(psd_factor(noise.average().matrix()), "Pass gradient='pathwise'")
        log_correction = _log_transition(step, law, after) - log_proposal + log_det
        update = self._weigh(belief, step, after, alive, log_correction)
        return update._replace(carry={**(update.carry or {}), **carry})

    def _unmoved(self, belief: Belief, step: Step) -> Update:
        update = super().advance(belief, step).by("unguided")
        if self.kalman is None:
            return update
        with proposing(self.gradient):
            companion = kalman_step(
                self.kalman, step, Belief(belief.mean, belief.carry["flow_cov"], {})
            )[0]
        return update._replace(carry={**(update.carry or {}), "flow_cov": companion.cov})


def _log_transition(step: Step, law: Law, x: Tensor) -> Tensor:
    if (found := log_transition(law, x, step.faults)) is None:
        raise TypeError(
            "PFPF needs the transition density, but `transition` has no log_prob; use PFGPF"
        )
    return found
