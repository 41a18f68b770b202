"""The particle flow Gaussian sum particle filter: a weighted bank of PFGPFs.

Each member of the bank predicts, flows and weighs as a PFGPF does. Their particles are then
pooled and regrouped, so that a mode which appears gets a member of its own, and members that
have drifted together or died out are put to use again. Regrouping keeps the overall moments.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow, checked_flow
from ..flows.mixture import anchor_counts
from ..inference import predict
from ..inference.importance import Gradient, checked_gradient, weighted_sample
from ..inference.modes import cluster
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.frame import Frame
from ..numerics.linalg import select
from ..numerics.moments import effective_size, mixture_moments
from ..problem.faults import Faults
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

    def _advance(self, belief: Belief, step: Step) -> Update:
        prior, count, particles = (
            belief.carry["log_weights"],
            self.num_components,
            self.num_particles,
        )
        bank = prior.shape

        def repeated(value: Tensor) -> Tensor:
            return value.unsqueeze(1).expand(-1, count, -1).flatten(0, 1)

        z, inputs = repeated(step.z), None if step.inputs is None else repeated(step.inputs)
        inner = replace(step, z=z, inputs=inputs, faults=Faults(z))
        means, covs = belief.carry["means"].flatten(0, 1), belief.carry["covs"].flatten(0, 1)
        prediction = predict.sampled(inner, means, covs, particles)
        predicted_cov, likelihood = prediction.cov, inner.likelihood()
        frame = Frame.of(prediction.mean, predicted_cov, self.model.observation.observed)
        sample = weighted_sample(
            inner,
            likelihood,
            frame,
            particles,
            self.gradient,
            self.flow,
            self._anchors.at(step.first),
        )
        step.faults.absorb(inner.faults)

        # A member may rule the observation out altogether, as long as another does not.
        own = sample.log_weights.clamp(min=torch.finfo(z.dtype).min / 4).unflatten(0, bank)
        pooled = own + prior.unsqueeze(-1) - math.log(particles)
        log_likelihood = pooled.flatten(1).logsumexp(-1)
        grouped = pooled.unsqueeze(2) + cluster(sample, pooled, count)
        means, covs = (
            v.unflatten(0, bank).transpose(1, 2) for v in sample.moments(grouped.flatten(0, 1))
        )
        masses = grouped.logsumexp(-1).transpose(1, 2)
        means, covs = mixture_moments(means, covs, masses.softmax(-1))

        seen = likelihood.count.unflatten(0, bank)[:, 0] > 0
        log_weights = select(seen, masses.logsumexp(-1).log_softmax(-1), prior)
        means = select(seen, means, prediction.mean.unflatten(0, bank))
        covs = select(seen, covs, predicted_cov.unflatten(0, bank))
        ess = effective_size(pooled.detach().flatten(1).softmax(-1)) / count
        return Update(
            *mixture_moments(means, covs, log_weights.exp()),
            log_likelihood,
            sample.surprise(likelihood).unflatten(0, bank).amin(-1),
            torch.where(seen, ess, particles),
            {"log_weights": log_weights, "means": means, "covs": covs},
        )
