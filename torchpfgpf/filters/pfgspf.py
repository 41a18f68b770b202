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

from ..flows.flow import Flow
from ..forecasts.paths import as_belief, estimate_of
from ..loop.arguments import Sequences
from ..loop.call import Finished
from ..loop.results import Estimate
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.labels import order_like
from ..numerics.linalg import diagonal, select, take
from ..numerics.moments import mixture_moments
from ..numerics.trees import each
from ..step.draws import DrawPlan
from ..step.faults import Faults
from ..step.interface import Belief, Prediction, Regression, Step, Update
from ..step.parts import Dynamics, Sensors
from ..step.retry import retry_unless
from ..updates import predict
from ..updates.gaussian_sum import Bank, possible, regrouped, torn
from ..updates.gradient import Gradient, checked_gradient
from ..updates.importance import WeightedSample
from ..updates.jumps import followed
from .mixture_paths import backward_paths
from .options import FlowOptions
from .smoother import Smoother


class PFGSPF(FlowOptions, Smoother):
    """A Gaussian-sum filter, for posteriors with separate modes, and dynamics that make them.

    ``result.components`` holds the weights, means and covariances of its Gaussians, in no fixed
    order. ``result.mean`` and ``result.cov`` are those of the whole mixture, with any
    ``exchangeable`` blocks put in the order of its heaviest Gaussian.

    Args:
        model: the state-space model.
        num_particles: particles for each component of each sequence.
        num_components: the number of Gaussians in the belief.
        flow, num_anchors, joint_update, gradient, fused: as for `PFGPF`.
    """

    _method = "mixture"
    _unconstrains = True

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        num_components: int = 4,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        joint_update: bool | None = None,
        gradient: Gradient = "auto",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        self.num_particles = positive_int(num_particles, "num_particles", 3)
        self._take(flow, num_anchors, joint_update)
        self.num_components = positive_int(num_components, "num_components")
        self.gradient = checked_gradient(gradient)

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count, size = self.num_components, self.model.state_size
        return {"log_weights": (count,), "means": (count, size), "covs": (count, size, size)}

    def first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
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

    def advance(self, belief: Belief, step: Step) -> Update:
        prior, count = belief.carry["log_weights"], self.num_components

        def repeated(value: Tensor) -> Tensor:
            return value.repeat_interleave(count, 0)

        # From here on a batch has each sequence's members in a row.
        inner = step._replace(
            likelihood=step.likelihood.map(repeated), faults=Faults(), members=prior.exp()
        )
        means, covs = belief.carry["means"].flatten(0, 1), belief.carry["covs"].flatten(0, 1)
        prediction = predict.sampled(inner, Belief(means, covs, {}), self.gradient)
        bank = self._bank(inner, prediction, prior.flatten())
        step.faults.absorb(inner.faults, prior)

        log_weights, means, covs, *whole = (value.unflatten(0, prior.shape) for value in bank)
        log_likelihood, nis, ess, joint = (value[:, 0] for value in whole)
        if step.dynamics.angles is not None:
            means = step.dynamics.angles.gathered(means, log_weights.exp())[0]
        carry = {"log_weights": log_weights, "means": means, "covs": covs}
        if (blocks := self.model.exchangeable or 1) > 1:
            heaviest = take(means, log_weights.argmax(-1, keepdim=True))
            order = order_like(heaviest, means, diagonal(covs).sqrt(), blocks)
            means = means.gather(-1, order)
            covs = covs.take_along_dim(order[..., None], -2).take_along_dim(order[..., None, :], -1)
        mean, cov = mixture_moments(means, covs, log_weights.exp())
        regression = each(lambda v: v.unflatten(0, prior.shape), prediction.regression)
        return Update(mean, cov, log_likelihood, nis, ess, carry, regression, joint=joint)

    def _backward(
        self, run: Finished, data: Sequences, count: int | None, generator: Generator | None
    ) -> tuple[Estimate, Tensor | None]:
        many = self.num_particles * self.num_components
        paths = backward_paths(run, data.active, max(many, count or 0), generator)
        return estimate_of(as_belief(paths), True), None if count is None else paths[:, :, :count]

    def _bank(self, step: Step, prediction: Prediction, prior: Tensor) -> Bank:
        count = self.num_components
        blank, sample = self._unobserved(prediction), None
        bank = Bank(prior, *blank[:4], torch.full_like(prior, self.num_particles), blank.nis)
        if not step.likelihood.blank:
            sample = self._sample(step, prediction)
            found, seen = regrouped(step, sample, prior, count), step.likelihood.seen
            bank = found if seen is None else each(partial(select, seen), found, bank)
        if (nonlinearity := prediction.nonlinearity) is None:
            return bank

        # Where the noise has jumped, each member follows it alone.
        own = blank if sample is None else self._own(step, prediction, sample)
        policy, regression = self._policy(), nonlinearity.regression
        calm: Tensor | float = 1.0
        if sample is not None and policy.follows_jumps(step, nonlinearity):
            own, regression, jump = followed(step, own, nonlinearity, self._own, self.num_particles)
            calm = 1 - jump.view(-1, count).amax(-1).repeat_interleave(count)
            bank = each(partial(select, calm == 0), Bank.of(prior, own, count), bank)

        # Where f bends for a member that matters, weigh all their paths through it, and split.
        if (plan := policy.joint_share(step, nonlinearity, own)) is None:
            return bank
        share = plan[0] * calm * (prior.detach().exp() * self.num_particles).clamp(max=1)
        share = share.view(-1, count).amax(-1).repeat_interleave(count)
        return retry_unless(
            step, bank, share == 0, self._joint, bank, prior, own, regression, share
        )

    def _sample(self, step: Step, prediction: Prediction) -> WeightedSample:
        predictive = step.whitened(prediction)
        return self._policy().mixture(step, predictive, self._anchors.at(step.first))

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

    def _joint(
        self,
        step: Step,
        bank: Bank,
        prior: Tensor,
        own: Update,
        regression: Regression,
        share: Tensor,
    ) -> Bank:
        found = self._policy().joint(step, own, regression, share, self._own)
        return torn(step, found, prior, bank, self.num_components)._replace(joint=share.detach())
