"""The particle flow Gaussian sum particle filter: a weighted bank of PFGPFs.

Each member of the bank predicts, flows and weighs as a PFGPF does. Their particles are then
pooled and regrouped, so that a mode which appears gets a member of its own, and members that
have drifted together or died out are put to use again. Regrouping keeps the overall moments.
Where f bends, the particles are whole paths through it, so a member that it tears apart is split.
"""

import math
from functools import partial

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow, checked_flow
from ..inference import predict
from ..inference.bank import Bank, possible, regrouped, torn
from ..inference.gradient import Gradient, checked_gradient, proposing
from ..inference.importance import WeightedSample, weigh
from ..inference.joint import Settings, see_through
from ..inference.nonlinearity import felt, is_straight
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.linalg import select
from ..numerics.moments import mixture_moments
from ..problem.batches import each, either, unchanged
from ..problem.draws import DrawPlan
from ..problem.faults import Faults
from ..problem.parts import Dynamics, Sensors
from ..problem.step import Belief, Prediction, Regression, Step, Update
from ..proposals.mixture import anchor_counts, flow_mixture
from ..runtime.base import Filter

# A member with less weight than this does not make a step look through f.
_LIGHTEST = 1e-3


class PFGSPF(Filter):
    """A Gaussian-sum filter, for posteriors with separate modes, and dynamics that make them.

    ``result.components`` holds the weights, means and covariances of its Gaussians, in no fixed
    order. ``result.mean`` and ``result.cov`` are those of the whole mixture.

    Args:
        model: the state-space model.
        num_particles: particles for each component of each sequence.
        num_components: the number of Gaussians in the belief.
        flow, num_anchors, gradient, fused: as for `PFGPF`.
    """

    _anchors_given = True  # A filter pickled by the first release does not say.

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        num_components: int = 4,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        gradient: Gradient = "auto",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        self.flow = checked_flow(flow)
        self._anchors = anchor_counts(model, self.flow, num_anchors, num_particles)
        self._anchors_given = num_anchors is not None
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

    def _num_flows(self) -> tuple[int, bool]:
        return self.num_components * self._anchors.first, True

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan:
        anchors = self._anchors.at(first)
        return DrawPlan.of(dynamics, sensors, self.num_particles, anchors, self.num_components)

    def _advance(self, belief: Belief, step: Step) -> Update:
        prior, count = belief.carry["log_weights"], self.num_components

        def repeated(value: Tensor) -> Tensor:
            return value.repeat_interleave(count, 0)

        # From here on a batch has each sequence's members in a row.
        inner = step._replace(
            likelihood=step.likelihood.map(repeated), faults=Faults(), members=prior.exp()
        )
        means, covs = belief.carry["means"].flatten(0, 1), belief.carry["covs"].flatten(0, 1)
        prediction = predict.sampled(inner, means, covs, step.draws, self.gradient)
        bank = self._bank(inner, prediction, prior.flatten())
        step.faults.absorb(inner.faults, prior)

        log_weights, means, covs, *whole = (value.unflatten(0, prior.shape) for value in bank)
        log_likelihood, nis, ess = (value[:, 0] for value in whole)
        if step.dynamics.angles is not None:
            means = step.dynamics.angles.gathered(means, log_weights.exp())[0]
        carry = {"log_weights": log_weights, "means": means, "covs": covs}
        mean, cov = mixture_moments(means, covs, log_weights.exp())
        return Update(mean, cov, log_likelihood, nis, ess, carry)

    def _bank(self, step: Step, prediction: Prediction, prior: Tensor) -> Bank:
        count = self.num_components
        blank = self._unobserved(prediction)
        bank, sample = Bank(prior, *blank[:4], torch.full_like(prior, self.num_particles)), None
        if not step.likelihood.blank:
            sample = self._sample(step, prediction)
            found, seen = regrouped(step, sample, prior, count), step.likelihood.seen
            bank = found if seen is None else each(partial(select, seen), found, bank)
        if (bend := prediction.bend) is None or not self.flow.settles or self._anchors_given:
            return bank

        # Where f bends for any member that matters, weigh all their paths through it, and split.
        own = blank if sample is None else self._own(step, prediction, sample)
        straight = is_straight(step, bend, felt(bend, own)) | (prior < math.log(_LIGHTEST))
        straight = straight.view(-1, count).all(-1).repeat_interleave(count)
        return either(step, straight, unchanged, self._through, bank, prior, own, bend.line)

    def _sample(self, step: Step, prediction: Prediction) -> WeightedSample:
        frame, anchors = step.frame(prediction.mean, prediction.cov), self._anchors.at(step.first)
        with proposing(self.gradient):
            cloud = flow_mixture(step, self.flow, frame, anchors, self.num_particles)
        return weigh(step, frame, cloud, self.gradient)

    def _unobserved(self, prediction: Prediction) -> Update:
        update = prediction.unobserved()
        return update._replace(ess=torch.full_like(update.nis, self.num_particles))

    def _own(
        self, step: Step, prediction: Prediction, sample: WeightedSample | None = None
    ) -> Update:
        """Each member's update by itself."""
        if step.likelihood.blank:
            return self._unobserved(prediction)
        sample = possible(sample or self._sample(step, prediction))
        return prediction.updated(step, sample.update(step), self.num_particles)

    def _through(
        self, step: Step, bank: Bank, prior: Tensor, own: Update, line: Regression
    ) -> Bank:
        anchors = self._anchors.at(step.first)
        settings = Settings(self._own, self.flow, anchors, self.num_particles, self.gradient)
        return torn(step, see_through(settings, step, own, line), prior, bank, self.num_components)
