"""The particle flow Gaussian sum particle filter: a weighted bank of PFGPFs.

Each member of the bank predicts, flows and weighs as a PFGPF does. Their particles are then
pooled and regrouped, so that a mode which appears gets a member of its own, and members that
have drifted together or died out are put to use again. Regrouping keeps the overall moments.
"""

import math

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow, checked_flow
from ..flows.mixture import anchor_counts, flow_mixture
from ..inference import predict
from ..inference.importance import Gradient, checked_gradient, proposing, weigh
from ..inference.modes import cluster
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.angles import Angles
from ..numerics.linalg import select
from ..numerics.moments import effective_size, mixture_moments
from ..problem.draws import DrawPlan
from ..problem.faults import Faults
from ..problem.parts import Dynamics, Sensors
from ..problem.step import Belief, Step, Update
from ..runtime.base import Filter


class PFGSPF(Filter):
    """A Gaussian-sum filter, for posteriors with separate modes.

    ``result.components`` holds the weights, means and covariances of its Gaussians, in no fixed
    order. ``result.mean`` and ``result.cov`` are those of the whole mixture.

    Args:
        model: the state-space model.
        num_particles: particles for each component of each sequence.
        num_components: the number of Gaussians in the belief.
        flow, num_anchors, gradient, fused: as for `PFGPF`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        num_components: int = 4,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        self.flow = checked_flow(flow)
        self._anchors = anchor_counts(model, self.flow, num_anchors, num_particles)
        self.num_particles = int(num_particles)
        self.num_components = positive_int(num_components, "num_components")
        self.gradient = checked_gradient(gradient)

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count, size = self.num_components, self.model.state_size
        return {"log_weights": (count,), "means": (count, size), "covs": (count, size, size)}

    def _first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        count = self.num_components
        return {
            "log_weights": belief.mean.new_full((len(belief.mean), count), -math.log(count)),
            "means": belief.mean.unsqueeze(1).repeat(1, count, 1),
            "covs": belief.cov.unsqueeze(1).repeat(1, count, 1, 1),
        }

    def _numbers_per_sequence(self, observation_size: int) -> int:
        return self.num_components**2 * super()._numbers_per_sequence(observation_size)

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan:
        anchors = self._anchors.at(first)
        return DrawPlan.of(dynamics, sensors, self.num_particles, anchors, self.num_components)

    def _advance(self, belief: Belief, step: Step) -> Update:
        prior, count, particles = (
            belief.carry["log_weights"],
            self.num_components,
            self.num_particles,
        )
        bank, angles = prior.shape, step.dynamics.angles

        def repeated(value: Tensor) -> Tensor:
            return value.repeat_interleave(count, 0)

        inner = step._replace(likelihood=step.likelihood.map(repeated), faults=Faults())
        means, covs = belief.carry["means"].flatten(0, 1), belief.carry["covs"].flatten(0, 1)
        prediction = predict.sampled(inner, means, covs, step.draws).unobserved()
        predicted = [value.unflatten(0, bank) for value in (prediction.mean, prediction.cov)]
        if step.likelihood.blank:
            step.faults.absorb(inner.faults, prior)
            zero = torch.zeros_like(prior[:, 0])
            return _of_bank(angles, prior, predicted[0], predicted[1], zero, zero, None)
        frame = inner.frame(prediction.mean, prediction.cov)
        with proposing(self.gradient):
            cloud = flow_mixture(inner, self.flow, frame, self._anchors.at(step.first), particles)
        sample = weigh(inner, frame, cloud, self.gradient)
        step.faults.absorb(inner.faults, prior)

        # A member may rule the observation out altogether, as long as another does not.
        own = sample.log_weights.clamp(min=torch.finfo(prior.dtype).min / 4).unflatten(0, bank)
        pooled = own + prior.unsqueeze(-1) - math.log(particles)
        log_likelihood = pooled.flatten(1).logsumexp(-1)
        grouped = pooled.unsqueeze(2) + cluster(sample, pooled, count)
        by_member = grouped.flatten(0, 1)
        moments = sample.on_one_turn(inner, by_member, *sample.moments(by_member))
        means, covs = (v.unflatten(0, bank).transpose(1, 2) for v in moments)
        masses = grouped.logsumexp(-1).transpose(1, 2)
        if angles is not None:
            means = angles.gathered(means, masses.softmax(-1))[0]
        means, covs = mixture_moments(means, covs, masses.softmax(-1))

        log_weights = masses.logsumexp(-1).log_softmax(-1)
        ess = effective_size(pooled.detach().flatten(1).softmax(-1)) / count
        if (seen := step.likelihood.seen) is not None:
            log_weights, ess = select(seen, log_weights, prior), ess.masked_fill(~seen, particles)
            means, covs = select(seen, means, predicted[0]), select(seen, covs, predicted[1])
        surprise = sample.surprise(inner.likelihood).unflatten(0, bank).amin(-1)
        return _of_bank(angles, log_weights, means, covs, log_likelihood, surprise, ess)


def _of_bank(
    angles: Angles | None,
    log_weights: Tensor,
    means: Tensor,
    covs: Tensor,
    log_likelihood: Tensor,
    surprise: Tensor,
    ess: Tensor | None,
) -> Update:
    if angles is not None:
        means = angles.gathered(means, log_weights.exp())[0]
    carry = {"log_weights": log_weights, "means": means, "covs": covs}
    mean, cov = mixture_moments(means, covs, log_weights.exp())
    return Update(mean, cov, log_likelihood, surprise, ess, carry)
