"""The Gaussian particle filter, with and without a particle flow."""

from typing import Any

import torch
from torch import Generator, Tensor

from ..flows.flow import LEDH, Flow, checked_flow
from ..inference import ensemble, kalman, predict
from ..inference.gradient import Gradient, checked_gradient, proposing
from ..inference.importance import weigh
from ..inference.joint import Settings, see_through
from ..inference.kalman import Kalman, checked_kalman
from ..inference.large import Steering, by_encoder
from ..inference.mixing import Mixing
from ..inference.nonlinearity import felt, felt_part, is_drowned, is_straight, with_echoes
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..numerics.frame import Frame
from ..problem.batches import either
from ..problem.draws import DrawPlan
from ..problem.kinds import is_deep, kind_of
from ..problem.parts import Dynamics, Sensors
from ..problem.step import Belief, Nonlinearity, Prediction, Step, Update
from ..proposals.encoder import EncoderProposal
from ..proposals.gaussian import GaussianCloud, Unmoved
from ..proposals.ladder import Choice, one_flow
from ..proposals.learned import Proposal
from ..proposals.mixture import anchor_counts
from ..proposals.sites import SiteCloud, Sites, fit_sites
from ..runtime.gaussian import GaussianFilter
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
        if (scheme := state.pop("_scheme", None)) is not None:  # Pickled by the first release.
            anchors, kalman = getattr(scheme, "anchors", None), getattr(scheme, "kalman", None)
            state.update(_anchors=anchors, _anchors_given=True, _kalman=kalman)
        super().__setstate__(state)

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan | None:
        adapts = isinstance(self.proposal, EncoderProposal)
        return DrawPlan.of(dynamics, sensors, self.num_particles, adapts=adapts)

    def _advance(self, belief: Belief, step: Step) -> Update:
        assert step.draws is not None
        prediction = predict.sampled(step, belief.mean, belief.cov, step.draws, self.gradient)
        if step.likelihood.blank:
            return prediction.unobserved()
        frame = step.frame(prediction.mean, prediction.cov)
        if isinstance(self.proposal, EncoderProposal):
            update = by_encoder(step, frame, self.proposal, self.num_particles, self.gradient)
            return prediction.updated(step, update, self.num_particles)
        cloud = Unmoved(step.draws.particles(frame.size(), self.num_particles).mT)
        sample = weigh(step, frame, cloud, self.gradient, self.proposal)
        return prediction.updated(step, sample.update(step), self.num_particles)


class PFGPF(GPF):
    """The particle flow Gaussian particle filter of Comandur, Li and Nannuru.

    A flow carries the Gaussian predictive toward the posterior, and importance weights correct
    what it misses. This default departs from the paper where that measures better;
    `as_published` does not.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()`` or ``EDH()``, to be run in full at every step. By default each sequence
            gets what it needs: one flow where that is enough, many where it is not, and weights
            that see through f where f bends.
        num_anchors: how many flows `LEDH` runs; if it is given, at every step. By default 256 at
            the first step, and then 64, or more with over 4,096 particles. There are fewer where
            more than 16 coordinates are observed or particles are scarce.
        proposal: a learned map that moves the particles after the flow, or an `EncoderProposal`
            in its place.
        gradient: ``"importance"`` holds the particles still under autograd, which fails where the
            predictive is thin. ``"pathwise"`` differentiates through the flow, which fails where
            the observation is sharp. ``"auto"`` holds them as far as the observation does.
        fused: compile each step with ``torch.compile``.
    """

    flow: Flow

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        proposal: Proposal | None = None,
        gradient: Gradient = "auto",
        fused: bool = False,
    ) -> None:
        super().__init__(model, num_particles, proposal=proposal, gradient=gradient, fused=fused)
        if isinstance(proposal, EncoderProposal) and (flow, num_anchors) != (None, None):
            raise ValueError("an EncoderProposal takes the place of `flow` and `num_anchors`")
        self.flow = checked_flow(flow)
        self._anchors = anchor_counts(model, self.flow, num_anchors, num_particles)
        self._anchors_given = num_anchors is not None
        self._kalman: Kalman | None = None  # Only Algorithm 1 runs a Kalman filter.

    def _advance(self, belief: Belief, step: Step) -> Update:
        if self._kalman is not None:
            return algorithm_1(belief, step, self.flow, self._kalman, self.gradient)

        # Predict a Gaussian. With nothing observed, that is the whole step.
        prediction = predict.sampled(step, belief.mean, belief.cov, step.draws, self.gradient)
        if step.likelihood.blank:
            return prediction.unobserved()

        # Observe. Where f bends, look again: through f, rather than at its Gaussian image.
        update = self._observe(step, prediction)
        if (bend := prediction.bend) is None or not self._sees_through():
            return update
        if is_deep(step.dynamics, step.likelihood.sensors):
            return update
        if (drowned := is_drowned(step, bend)) is not None and step.control.all(drowned):
            return update
        bend = felt_part(step, bend, drowned)
        straight = is_straight(step, bend, share := felt(bend, update))
        return either(step, straight, with_echoes, self._through, update, bend, share)

    def _observe(self, step: Step, prediction: Prediction) -> Update:
        frame = step.frame(prediction.mean, prediction.cov)
        if self._is_exact(step.likelihood.sensors):
            # The flow lands on the posterior itself. All weights would be equal, and the
            # particles' moments would only be noisy copies of the flow's own.
            update = kalman.linearised(step, frame)
            if step.dynamics.matrix is None:  # The update through f takes it for a sample's.
                update = update._replace(ess=torch.full_like(update.nis, self.num_particles))
            return update._replace(regression=prediction.regression)

        # Flow particles toward the posterior, by no more flows than each sequence needs.
        if isinstance(self.proposal, EncoderProposal):
            update = by_encoder(step, frame, self.proposal, self.num_particles, self.gradient)
        elif (
            kind := kind_of(step.dynamics, step.likelihood.sensors)
        ) != "small" and self._is_free():
            steering = Steering(self.num_particles, self.gradient, self.proposal, self._by_ladder)
            update = steering.update(step, frame, kind)
        else:
            update = self._by_ladder(step, frame)
        return prediction.updated(step, update, self.num_particles)

    def _by_ladder(self, step: Step, frame: Frame, _: Any = None) -> Update:
        if not self._adapts():
            return self._by_more(step, frame)
        with proposing("importance"):
            choice = one_flow(step, frame)
        return either(step, choice.enough, self._by_one_flow, self._by_more, frame, choice)

    def _by_one_flow(self, step: Step, frame: Frame, choice: Choice) -> Update:
        """Move the particles by one affine map, weigh them, and fit a Gaussian."""
        assert step.draws is not None
        if self.gradient == "pathwise" and torch.is_grad_enabled():
            # Only now, so that the sequences that go another way add nothing to the graph.
            choice = one_flow(step, frame)
        cloud = GaussianCloud.draw(choice.flow, step.draws, self.num_particles)
        sample = weigh(step, frame, cloud, self.gradient, self.proposal)
        return sample.update(step, nis=choice.nis)

    def _by_more(self, step: Step, frame: Frame, _: Choice | None = None) -> Update:
        """Let each reading steer along its own direction if it has one, or else run many flows."""
        sites = fit_sites(step, frame) if self._is_free() else None
        if sites is None:
            return self._by_mixture(step, frame)
        return either(step, sites.enough, self._by_sites, self._by_mixture, frame, sites)

    def _by_sites(self, step: Step, frame: Frame, sites: Sites) -> Update:
        """Move the particles by each reading in turn, weigh them, and fit a Gaussian."""
        assert step.draws is not None
        cloud = SiteCloud.draw(sites, step.draws.even(frame.size(), self.num_particles))
        # This flow has kinks, so a gradient along its paths would be wrong.
        is_pathwise = self.gradient == "pathwise" and self.proposal is None
        gradient = "auto" if is_pathwise else self.gradient
        return weigh(step, frame, cloud, gradient, self.proposal).update(step)

    def _by_mixture(self, step: Step, frame: Frame, _: Sites | None = None) -> Update:
        """Draw the particles from the images of many flows, weigh them, and fit a Gaussian."""
        settings = self.num_particles, self.gradient, self.proposal, self.model.exchangeable
        return Mixing(self.flow, self._anchors, *settings).update(step, frame, self._adapts())

    def _through(self, step: Step, update: Update, bend: Nonlinearity, _: Tensor) -> Update:
        """Move and weigh whole paths from the last belief, and fit a Gaussian to their ends."""
        anchors = self._anchors.at(step.first)
        settings = Settings(self._observe, self.flow, anchors, self.num_particles, self.gradient)
        return see_through(settings, step, update, bend.line).update

    def _sees_through(self) -> bool:
        return self._is_free() and self.proposal is None

    def _is_free(self) -> bool:
        """Whether any rung may be taken. Only the mixture can tell relabellings apart."""
        is_ours = self.flow.settles and not self._anchors_given
        return is_ours and (self.model.exchangeable or 1) == 1

    def _is_exact(self, sensors: Sensors) -> bool:
        return (
            sensors.matrix is not None and self.flow.integrator == "exact" and self.proposal is None
        )

    def _adapts(self) -> bool:
        """Whether the choice of flows is ours, and there is one to make."""
        return self.flow.settles and not self._anchors_given and self._anchors.later > 1

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan | None:
        is_exact = self._is_exact(sensors)
        if self._kalman is not None or (is_exact and dynamics.matrix is not None):
            return None
        anchors = 1 if is_exact and not self._sees_through() else self._anchors.at(first)
        return DrawPlan.of(dynamics, sensors, self.num_particles, anchors, adapts=self.flow.settles)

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

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        count, size = self.num_particles, self.model.state_size
        return {"particles": (count, size), "flow_cov": (size, size)} if self._kalman else {}

    def _first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        if self._kalman is None:
            return {}
        particles = ensemble.from_prior(self.model, belief, self.num_particles, generator)
        return {"particles": particles, "flow_cov": belief.cov}

    def _carry_of(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        if self._kalman is None:
            return {}
        particles = ensemble.redraw(belief.mean, belief.cov, self.num_particles, generator)
        return {"particles": particles, "flow_cov": belief.cov}
