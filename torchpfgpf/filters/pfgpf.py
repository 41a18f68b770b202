"""The Gaussian particle filter, with and without a particle flow."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..flows.flow import LEDH, Flow, checked_flow
from ..flows.learned import Proposal
from ..flows.mixture import AnchorCounts, anchor_counts
from ..inference import ensemble, kalman, predict
from ..inference.importance import Gradient, checked_gradient, weighted_sample
from ..inference.kalman import Kalman, checked_kalman
from ..inference.modes import resolved_modes
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.frame import Frame
from ..numerics.linalg import select
from ..numerics.moments import effective_size
from ..problem.step import Belief, Step, Update
from ..runtime.gaussian import GaussianFilter
from .published import algorithm_1


class GPF(GaussianFilter):
    """The Gaussian particle filter of Kotecha and Djuric (2003).

    Particles are drawn from the Gaussian predictive and weighted by the likelihood.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        proposal: a learned map that moves the particles before they are weighted.
        gradient: ``"importance"`` holds the particles still under autograd; ``"pathwise"``
            differentiates through them.
        fused: compile each step with ``torch.compile``.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        proposal: Proposal | None = None,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        if proposal is not None and not isinstance(proposal, Proposal):
            raise TypeError(f"`proposal` must be a Proposal, not {type(proposal).__name__}")
        self.num_particles = positive_int(num_particles, "num_particles", 2)
        self.proposal = proposal
        self.gradient = checked_gradient(gradient)
        self.flow: Flow | None = None
        self._anchors = AnchorCounts(1, 1)

    def _advance(self, belief: Belief, step: Step) -> Update:
        particles, flow = self.num_particles, self.flow

        # Predict a Gaussian.
        prediction = predict.sampled(step, belief.mean, belief.cov, particles)
        cov, likelihood = prediction.cov, step.likelihood()
        frame = Frame.of(prediction.mean, cov, step.model.observation.observed)
        step.faults.require_finite("overflow", frame.basis)

        linear = likelihood.is_linear(frame.mean)
        if linear and flow is not None and flow.integrator == "exact" and self.proposal is None:
            # The flow lands on the posterior itself. All weights would be equal, and the
            # particles' moments would only be noisy copies of the flow's own.
            return replace(kalman.linearised(step, likelihood, frame), prediction=prediction)

        # Flow particles toward the posterior, and weigh them.
        anchors = 1 if linear else self._anchors.at(step.first)
        sample = weighted_sample(
            step, likelihood, frame, particles, self.gradient, flow, anchors, self.proposal
        )

        # Fit a Gaussian.
        mean, spread = sample.moments((sample.log_weights + resolved_modes(sample)).unsqueeze(1))
        seen = likelihood.count > 0
        return Update(
            select(seen, mean[:, 0], prediction.mean),
            select(seen, spread[:, 0], cov),
            sample.log_likelihood(),
            sample.surprise(likelihood),
            torch.where(seen, effective_size(sample.log_weights.detach().softmax(-1)), particles),
            prediction=prediction,
        )


class PFGPF(GPF):
    """The particle flow Gaussian particle filter of Comandur, Li and Nannuru.

    A flow carries the Gaussian predictive toward the posterior, and importance weights correct
    what it misses. This default departs from the paper where that measures better;
    `as_published` does not.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()``, the default, or ``EDH()``.
        num_anchors: how many flows `LEDH` runs; by default 256 at the first step, and then 64,
            or more with over 4,096 particles. There are fewer where
            more than 16 coordinates are observed or particles are scarce.
        proposal: a learned map that moves the particles after the flow.
        gradient: ``"importance"`` holds the particles still under autograd, which is cheap and
            stable. ``"pathwise"`` differentiates through the flow, for smooth problems.
        fused: compile each step with ``torch.compile``.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        proposal: Proposal | None = None,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, num_particles, proposal=proposal, gradient=gradient, fused=fused)
        self.flow = checked_flow(flow)
        self._anchors = anchor_counts(model, self.flow, num_anchors, num_particles)
        self._kalman: Kalman | None = None  # Only Algorithm 1 runs a Kalman filter.

    @classmethod
    def as_published(
        cls,
        model: StateSpaceModel,
        num_particles: int = 500,
        *,
        flow: Flow | None = None,
        kalman: Kalman = "ekf",
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> "PFGPF":
        """Algorithm 1 of the paper, to the letter.

        Args:
            model: the state-space model.
            num_particles: particles for each sequence; more than the state has coordinates.
            flow: by default the paper's, ``LEDH(29, integrator="euler")``.
            kalman: ``"ekf"`` or ``"ukf"``, the filter that supplies the flow's covariance.
            gradient: as for `PFGPF`.
            fused: compile each step with ``torch.compile``.
        """
        flow = LEDH(integrator="euler") if flow is None else flow
        published = cls(model, num_particles, flow=flow, gradient=gradient, fused=fused)
        if num_particles <= model.state_size:
            raise ValueError(
                f"Algorithm 1 inverts the particles' sample covariance, which is singular with "
                f"{num_particles} particles in {model.state_size} dimensions; raise "
                "`num_particles`, or use the default PFGPF"
            )
        published._kalman = checked_kalman(kalman)
        return published

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count, size = self.num_particles, self.model.state_size
        return {"particles": (count, size), "flow_cov": (size, size)} if self._kalman else {}

    def _first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        if self._kalman is None:
            return {}
        particles = ensemble.from_prior(self.model, belief, self.num_particles, generator)
        return {"particles": particles, "flow_cov": belief.cov}

    def _advance(self, belief: Belief, step: Step) -> Update:
        if self._kalman is None or self.flow is None:
            return super()._advance(belief, step)
        return algorithm_1(belief, step, self.flow, self._kalman, self.gradient)
