"""The Gaussian particle filter, with and without a particle flow."""

from typing import Any

from torch import Generator, Tensor

from .. import pickles
from ..flows.flow import LEDH, Flow
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..proposals.cloud import Unmoved
from ..proposals.encoder import EncoderProposal
from ..proposals.learned import Proposal
from ..step.draws import DrawPlan
from ..step.interface import Belief, Prediction, Regression, Step, Update
from ..step.parts import Dynamics, Sensors
from ..step.retry import retry_unless
from ..updates import ensemble, predict
from ..updates.gradient import Gradient, checked_gradient
from ..updates.importance import by_encoder, weigh
from ..updates.jumps import followed
from ..updates.kalman import Kalman, checked_kalman
from ..updates.policy import Policy
from .gaussian_base import GaussianFilter
from .options import FlowOptions
from .published import algorithm_1


class GPF(GaussianFilter):
    """The Gaussian particle filter of Kotecha and Djuric (2003).

    Particles are drawn from the Gaussian predictive and weighted by the likelihood.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        proposal: a learned map that moves the particles before they are weighted.
        gradient: as for `PFGPF`.
        fused: compile each step with ``torch.compile``.
    """

    _method = "unguided"

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        proposal: Proposal | None = None,
        gradient: Gradient = "auto",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        if proposal is not None and not isinstance(proposal, Proposal):
            raise TypeError(f"`proposal` must be a Proposal, not {type(proposal).__name__}")
        self.num_particles = positive_int(num_particles, "num_particles", 2)
        self.proposal = proposal
        self.gradient = checked_gradient(gradient)
        self.flow: Flow | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.gaussian_particle_filter(state))

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan | None:
        adapts = isinstance(self.proposal, EncoderProposal)
        return DrawPlan.of(dynamics, sensors, self.num_particles, adapts=adapts)

    def advance(self, belief: Belief, step: Step) -> Update:
        assert step.draws is not None
        prediction = predict.sampled(step, belief, self.gradient)
        if step.likelihood.blank:
            return prediction.unobserved()
        predictive = step.whitened(prediction)
        if isinstance(self.proposal, EncoderProposal):
            update = by_encoder(self.proposal, self.num_particles, self.gradient, step, predictive)
        else:
            cloud = Unmoved(step.draws.particles(predictive.size(), self.num_particles).mT)
            update = weigh(step, predictive, cloud, self.gradient, self.proposal).update(step)
        return prediction.updated(step, update, self.num_particles).with_proposal_gradient()


class PFGPF(FlowOptions, GPF):
    """The particle flow Gaussian particle filter of Comandur, Li and Nannuru.

    A flow carries the Gaussian predictive toward the posterior, and importance weights correct
    what it misses. This default departs from the paper where that measures better;
    `as_published` does not.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()`` or ``EDH()``, to be run in full at every step. By default each sequence
            takes the cheapest proposal whose weights are even, and ``result.info`` says which.
        num_anchors: how many flows `LEDH` runs; if it is given, at every step. By default 256 at
            the first step, and then 64, or more with over 4,096 particles. There are fewer where
            more than 16 coordinates are observed or particles are scarce.
        joint_update: whether to update the last state and this one together, which a nonlinear f
            needs. By default it comes in as f bends, unless there is a ``flow``.
        bounded_cost: give each step one flow, and no fallback or joint update, however uneven its
            weights. That suits a costly network whose posterior has one mode.
        proposal: a learned map that moves the particles after the flow, or an `EncoderProposal`
            in its place.
        gradient: ``"importance"`` holds the particles still under autograd, which fails where the
            predictive is thin. ``"pathwise"`` differentiates through the flow, which fails where
            the observation is sharp. ``"auto"`` holds them as far as the observation does.
        fused: compile each step with ``torch.compile``.
    """

    flow: Flow
    _method = "kalman"  # Of an exact update. Every proposal reports its own name.

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        joint_update: bool | None = None,
        bounded_cost: bool = False,
        proposal: Proposal | None = None,
        gradient: Gradient = "auto",
        fused: bool = False,
    ) -> None:
        super().__init__(model, num_particles, proposal=proposal, gradient=gradient, fused=fused)
        if isinstance(proposal, EncoderProposal) and (flow, num_anchors) != (None, None):
            raise ValueError("an EncoderProposal takes the place of `flow` and `num_anchors`")
        self._take(flow, num_anchors, joint_update)
        self.bounded_cost = bounded_cost
        if bounded_cost and not self._own_policy().searches():
            raise ValueError(
                "`bounded_cost` chooses its own flow, so it does not go with `flow`, `num_anchors` "
                "or a model with `exchangeable` blocks"
            )
        self._kalman: Kalman | None = None  # Only Algorithm 1 runs a Kalman filter.

    def advance(self, belief: Belief, step: Step) -> Update:
        if self._kalman is not None:  # Only `as_published` sets it.
            return algorithm_1(belief, step, self.flow, self._kalman, self.gradient)

        # Predict a Gaussian. With nothing observed, that is the whole step.
        policy = self._own_policy()
        count = policy.num_predicted(step.dynamics)
        prediction = predict.sampled(step, belief, self.gradient, count)
        if step.likelihood.blank:
            return prediction.unobserved()

        # Update it: flow particles toward the posterior, weigh them, and fit a Gaussian.
        observe = policy.updater(step.likelihood.sensors)  # As a rule, `Policy._search`.
        update = observe(step, step.whitened(prediction))
        update = prediction.updated(step, update, self.num_particles)

        found = prediction.nonlinearity
        if found is None:
            return update.with_proposal_gradient()

        # Many states have too few paths to find a jump in the noise, so correct for its shape.
        regression, jump = found.regression, None
        if policy.follows_jumps(step, found):
            update, regression, jump = followed(
                step, update, found, self._observe, self.num_particles
            )

        # As far as f is nonlinear, blend in the joint update of the last state and this one.
        if (plan := policy.joint_share(step, found, update)) is None:
            return update.with_proposal_gradient()
        share, inflation = plan
        share = step.likelihood.where_seen(share if jump is None else share * (1 - jump))
        update = retry_unless(step, update, share == 0, self._joint, update, regression, share)

        # The rest of its nonlinearity inflates the covariance.
        cov = update.cov if inflation is None else update.cov + inflation
        return update._replace(cov=cov).with_proposal_gradient()

    def _observe(self, step: Step, prediction: Prediction) -> Update:
        update = self._own_policy().updater(step.likelihood.sensors)(
            step, step.whitened(prediction)
        )
        return prediction.updated(step, update, self.num_particles)

    def _joint(self, step: Step, update: Update, regression: Regression, share: Tensor) -> Update:
        return self._own_policy().joint(step, update, regression, share, self._observe).update

    def _own_policy(self) -> Policy:
        return self._policy(self.proposal, self.model.exchangeable or 1)

    def _is_kalman(self, sensors: Sensors) -> bool:
        policy = self._own_policy()
        is_plain = self._kalman is None and policy.proposal is None and not policy.joint_update
        return is_plain and (policy.is_exact(sensors) or policy.searches())

    def _adapts(self) -> bool:
        return self._policy().searches() and self._anchors.later > 1

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan | None:
        policy = self._own_policy()
        if self._kalman is not None or (policy.is_exact(sensors) and dynamics.matrix is not None):
            return None
        anchors = 1 if policy.is_exact(sensors) else self._anchors.at(first)
        return DrawPlan.of(
            dynamics, sensors, self.num_particles, anchors, adapts=policy.flow is None
        )

    def _num_flows(self) -> tuple[int, bool]:
        return super()._num_flows() if self._kalman else (self._anchors.first, True)

    def _draws_unplanned(self) -> bool:
        return self._kalman is not None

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
            gradient: as for `PFGPF`, but ``"auto"`` chooses ``"importance"``.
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

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count, size = self.num_particles, self.model.state_size
        return {"particles": (count, size), "flow_cov": (size, size)} if self._kalman else {}

    def first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        if self._kalman is None:
            return {}
        particles = ensemble.from_prior(self.model, belief, self.num_particles, generator)
        return {"particles": particles, "flow_cov": belief.cov}

    def _carry_of(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        if self._kalman is None:
            return {}
        particles = ensemble.redraw(belief.mean, belief.cov, self.num_particles, generator)
        return {"particles": particles, "flow_cov": belief.cov}
