"""The two ways in which a Gaussian particle filter takes a step: ours, and the paper's."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow
from ..flows.learned import Proposal
from ..flows.mixture import AnchorCounts
from ..models.state_space import StateSpaceModel
from ..numerics.frame import Frame
from ..numerics.linalg import log_volume, psd_factor, select, whiten
from ..numerics.moments import effective_size, weighted_moments
from . import ensemble, kalman_update, predict
from .context import Step, Update
from .importance import Gradient, proposing, weighted_sample
from .kalman import Kalman, kalman_step
from .modes import resolved_modes
from .state import FilterState


@dataclass(frozen=True)
class MomentScheme:
    """Predict by moments, and draw from one proposal whose whole density is known."""

    anchors: AnchorCounts

    def carry_shapes(self, particles: int, size: int) -> dict[str, tuple[int, ...]]:
        return {}

    def first_carry(
        self,
        model: StateSpaceModel,
        state: FilterState,
        particles: int,
        generator: Generator | None,
    ) -> dict[str, Tensor]:
        return {}

    def advance(
        self,
        state: FilterState,
        step: Step,
        particles: int,
        gradient: Gradient,
        flow: Flow | None,
        proposal: Proposal | None,
    ) -> Update:
        prediction = predict.sampled(step, state.mean, state.cov, particles)
        cov, likelihood = prediction.cov, step.likelihood()
        frame = Frame.of(prediction.mean, cov, step.model.observation.observed)
        step.faults.require_finite("overflow", frame.basis)
        linear = likelihood.is_linear(frame.mean)
        if linear and flow is not None and flow.integrator == "exact" and proposal is None:
            # The flow lands on the posterior itself. All weights would be equal, and the
            # particles' moments would only be noisy copies of the flow's own.
            return replace(kalman_update.linearised(step, likelihood, frame), prediction=prediction)
        anchors = 1 if linear else self.anchors.at(step.first)
        sample = weighted_sample(
            step, likelihood, frame, particles, gradient, flow, anchors, proposal
        )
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


@dataclass(frozen=True)
class PublishedScheme:
    """Algorithm 1 of the paper: predict by an ensemble, and give each particle its own flow."""

    kalman: Kalman

    def carry_shapes(self, particles: int, size: int) -> dict[str, tuple[int, ...]]:
        return {"particles": (particles, size), "flow_cov": (size, size)}

    def first_carry(
        self,
        model: StateSpaceModel,
        state: FilterState,
        particles: int,
        generator: Generator | None,
    ) -> dict[str, Tensor]:
        return {
            "particles": ensemble.from_prior(model, state, particles, generator),
            "flow_cov": state.cov,
        }

    def advance(
        self,
        state: FilterState,
        step: Step,
        particles: int,
        gradient: Gradient,
        flow: Flow | None,
        proposal: Proposal | None,
    ) -> Update:
        assert flow is not None
        law, before = ensemble.propagate(step, state._carry["particles"])
        centre, spread = weighted_moments(before, torch.full_like(before[..., 0], 1 / particles))
        factor = psd_factor(spread)

        def log_predictive(x: Tensor) -> Tensor:
            white = whiten(factor, x - centre.unsqueeze(1))
            return -0.5 * white.square().sum(-1) - log_volume(factor)

        companion, frame = kalman_step(self.kalman, step, state.mean, state._carry["flow_cov"])
        likelihood = step.likelihood()
        with proposing(gradient):
            after, log_det = ensemble.migrate(
                flow, likelihood, frame, before, predict.known_moments(law)[0]
            )
            log_proposal = log_predictive(before) - log_det
        log_weights = log_predictive(after) + likelihood.log_prob(after, step.faults) - log_proposal
        update = ensemble.summary(likelihood, after, log_weights - math.log(particles))
        redrawn = ensemble.redraw(update.mean, update.cov, particles, step.generator)
        carry = {"particles": redrawn, "flow_cov": companion.cov}
        return replace(update, carry=carry, prediction=companion.prediction)
