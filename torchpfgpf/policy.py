"""What `PFGPF` chooses in a step. docs/method.md explains each part, and `tuning` each number.

**Which proposal?** `Policy.method` says which are tried. All converge to the same update, so a
change from one to another changes only the Monte Carlo noise.

**How much of the joint update?** `Policy.joint_share` says. That is another approximation than the
ordinary update, and a switch would be a cliff in the likelihood. So the two are blended.

Each sequence has its own choices, as flags [B]. ``amended(step, found, stands, way, *args)`` keeps
what was found where it stands, and runs ``way(step, *args)`` for the rest. ``frame`` is
the predictive, whose ``size()`` is d, the number of observed coordinates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import tuning
from .flows.affine import AffineMap, widening
from .flows.flow import Flow, checked_flow
from .flows.regression import regressed
from .flows.variational import steer
from .inference import joint, kalman, nonlinearity
from .inference.gradient import Gradient, Probe, proposing
from .inference.importance import WeightedSample, by_encoder, weigh
from .inference.modes import one_labelling
from .numerics.frame import Frame
from .numerics.linalg import diagonal, select
from .numerics.trees import each
from .problem.batches import amended
from .problem.directions import find_directions
from .problem.draws import can_balance
from .problem.local import LocalLikelihood
from .problem.parts import Dynamics, Sensors
from .problem.scores import scores_at
from .problem.step import METHODS, Nonlinearity, Regression, Step, Update
from .proposals import anchors
from .proposals.encoder import EncoderProposal
from .proposals.gaussian import GaussianCloud, matched, narrowed
from .proposals.learned import Proposal
from .proposals.mixture import AnchorCounts, Mixture
from .proposals.sites import SiteCloud, fit_sites

Attempt = tuple[Update, Tensor]  # With whether [B] it stands.


class Policy(NamedTuple):
    """A filter's arguments. None leaves a choice to the policy."""

    particles: int
    flow: Flow | None
    anchors: AnchorCounts
    anchors_given: bool
    proposal: Proposal | None
    joint_update: bool | None
    gradient: Gradient
    blocks: int  # How many of the state's blocks are exchangeable.
    bounded_cost: bool

    def num_predicted(self, dynamics: Dynamics) -> int | None:
        """How many draws go through f, if not all."""
        if not self.bounded_cost or dynamics.may_draw:
            return None
        fewest = min(self.particles, tuning.policy.even) * (dynamics.size <= tuning.policy.few)
        return max(self.particles // tuning.policy.subsampling, fewest)

    def is_bounded(self, sensors: Sensors) -> bool:
        """Whether a step keeps to one flow: if the user says so, or gives many readings so few
        particles that they could carry neither a mixture nor the joint update."""
        is_scarce = not can_balance(self.particles // 2, sensors.num_observed)
        is_scarce = is_scarce and self.particles < tuning.gaussian.plenty
        return self.bounded_cost or (is_scarce and self.searches() and _has_many_readings(sensors))

    # Which proposal?

    def method(self, sensors: Sensors) -> Callable[[Step, Frame], Update]:
        """The ordinary update of a predictive, for these ``sensors``."""
        if self.is_exact(sensors):
            return kalman.linearised
        if isinstance(self.proposal, EncoderProposal):
            return partial(by_encoder, self.proposal, self.particles, self.gradient)
        if not self.searches():
            return self._by_mixture
        if self.is_bounded(sensors):
            return self._by_one_flow
        return self._variational_first if _has_many_readings(sensors) else self._search

    def is_exact(self, sensors: Sensors) -> bool:
        """Whether the flow would land on the posterior itself, with all weights equal."""
        is_closed_form = self.flow is None or self.flow.integrator == "exact"
        return sensors.is_linear and is_closed_form and self.proposal is None

    def searches(self) -> bool:
        """Whether others than the mixture may be tried. Only that can tell relabellings apart."""
        return self.flow is None and not self.anchors_given and self.blocks == 1

    def _search(self, step: Step, frame: Frame) -> Update:
        """Keep the first proposal of which enough particles count."""
        # First the flow of a regression of h. If h is not monotone it may hide a second mode, which
        # that flow would leave behind, so there `regressed` gives the identity.
        with proposing(self.gradient):
            is_few = frame.size() <= tuning.policy.few
            start, is_monotone = regressed(step.control, step.likelihood, frame, widens=is_few)
        update = self._by_gaussian(step, frame, start).by("linearised")
        if not step.control.all(is_monotone):
            codes = METHODS.index("linearised"), METHODS.index("unguided")
            update = update._replace(method=torch.where(is_monotone, *codes))
        if step.control.assume(stands := self._counts(update, _enough_share(frame))):
            return update

        # Then in few dimensions a better Gaussian, unless a mode may be hidden; in more, sites.
        if frame.size() <= tuning.policy.few:
            may_hide = ~(is_monotone | self._counts(update, tuning.policy.resolved))
            for _ in range(tuning.policy.retries):
                last, skips = (update, stands), stands | may_hide
                update, stands = amended(step, last, skips, self._by_matched, frame, update)
        else:
            last = update, stands
            update, stands = amended(step, last, stands, self._by_sites, frame, start, update)

        # Then the mixture, which assumes nothing; but may stay too wide under a diffuse prior.
        update = _or_else(step, update, stands, self._by_mixture, frame)
        if frame.size() > tuning.policy.few:
            return update
        stands = self._counts(update, tuning.policy.resolved)
        return amended(step, update, stands, self._by_narrowed, frame, update)

    def _variational_first(self, step: Step, frame: Frame) -> Update:
        """Many readings make a Jacobian large, so the flow follows the likelihood's gradient."""
        start = AffineMap.identity(frame)
        update, stands = self._variational(step, frame, start, tuning.policy.rounds)
        if not step.likelihood.sensors.is_smooth:  # Only the weights feel a jump.
            stands = stands & self._counts(update, _enough_share(frame))
        return _or_else(step, update, stands, self._search, frame)

    def _by_one_flow(self, step: Step, frame: Frame) -> Update:
        """At about as many evaluations as there are particles, however few of those count."""
        sensors, rounds = step.likelihood.sensors, self.particles // frame.size()
        if _has_many_readings(sensors):
            rounds = max(rounds, tuning.variational.fewest)
            return self._variational(step, frame, AffineMap.identity(frame), rounds)[0]
        with proposing(self.gradient):
            line = regressed(step.control, step.likelihood, frame)[0]
        if not sensors.has_slope:
            return self._by_gaussian(step, frame, line).by("linearised")
        return self._variational(step, frame, line, max(rounds // tuning.policy.subsampling, 1))[0]

    def _by_narrowed(self, step: Step, frame: Frame, last: Update) -> Update:
        flow = narrowed(step, frame, self.particles)
        update = self._by_gaussian(step, frame, flow).by("matched").fallen_back()
        return each(partial(select, self._counts(update, _enough_share(frame))), update, last)

    def _by_matched(self, step: Step, frame: Frame, last: Update) -> Attempt:
        with proposing(self.gradient):
            flow = matched(step, frame, last)
        update = self._by_gaussian(step, frame, flow).by("matched").fallen_back()
        # Particles that fill their proposal out have probably not reached the end of a tail.
        has_room = diagonal(update.cov) <= widening(frame.size()) * diagonal(last.cov)
        return update, self._counts(update, _enough_share(frame)) & has_room.all(-1)

    def _by_sites(self, step: Step, frame: Frame, start: AffineMap, last: Update) -> Attempt:
        """Expectation propagation, if each reading depends on one direction of the state."""
        directions = find_directions(step.likelihood, frame)
        if directions is None or step.control.all(~directions.hold):
            return last, torch.zeros_like(last.nis, dtype=torch.bool)
        sites = fit_sites(step.control, directions, start)
        cloud = SiteCloud.draw(step, sites, self.particles)
        # This flow has kinks, so a gradient along its paths would be wrong.
        is_pathwise = self.gradient == "pathwise" and self.proposal is None
        sample = weigh(step, frame, cloud, "auto" if is_pathwise else self.gradient, self.proposal)
        update = sample.update(step).by("sites").fallen_back()
        # The mixture would do no better in so many dimensions, so less will do; but not just one.
        usable = tuning.policy.efficiency ** frame.size() + 1 / self.particles
        return update, sites.are_sound & self._counts(update, usable)

    def _variational(self, step: Step, frame: Frame, start: AffineMap, rounds: int) -> Attempt:
        """The variational flow, with whether it settled, and saw no sign of another mode."""
        with proposing(self.gradient):
            found = steer(step, partial(scores_at, step.likelihood, frame), start, rounds)
        update = self._by_gaussian(step, frame, found.flow, found.points)
        return update.by("variational"), found.has_one_mode

    def _by_gaussian(
        self, step: Step, frame: Frame, flow: AffineMap, probe: Probe = None
    ) -> Update:
        cloud = GaussianCloud.draw(step, flow, self.particles)
        return weigh(step, frame, cloud, self.gradient, self.proposal, probe).update(step)

    def _by_mixture(self, step: Step, frame: Frame) -> Update:
        """Many flows from all over the predictive. Where too few of their particles count, new ones
        start from where those found the posterior."""
        count = 1 if step.likelihood.sensors.is_linear else self.anchors.at(step.first)
        sample = self.mixture(step, frame, count)
        adapts = self.flow is None and min(count, self.anchors.later) >= tuning.mixture.many
        adapts = adapts and LocalLikelihood(step.likelihood, frame).can_steer()
        return self._adapted(step, frame, sample, tuning.policy.retries if adapts else 0, "mixture")

    def mixture(self, step: Step, frame: Frame, count: int) -> WeightedSample:
        """The weighted particles of ``count`` flows."""
        with proposing(self.gradient):
            cloud = anchors.tiled(step, frame, checked_flow(self.flow), count, self.particles)
        return weigh(step, frame, cloud, self.gradient, self.proposal)

    def _adapted(
        self, step: Step, frame: Frame, sample: WeightedSample, rounds: int, method: str
    ) -> Update:
        update = sample.update(step, one_labelling(step.control, sample, self.blocks)).by(method)
        if not rounds:
            return update

        # The first step's search is over. Its many anchors stay only where they are cheap.
        count = self.anchors.at(step.first and frame.size() <= tuning.policy.few)

        def again(step: Step, frame: Frame, last: Mixture, log_weights: Tensor) -> Update:
            assert step.draws is not None
            step = step._replace(draws=step.draws.turned())
            with proposing(self.gradient):
                cloud = anchors.adapted(step, frame, last, log_weights, count)
            sample = weigh(step, frame, cloud, self.gradient, self.proposal)
            return self._adapted(step, frame, sample, rounds - 1, "adapted")

        # Process noise washes a belief's errors out, so less is asked where it dominates; and less
        # of each further try, which gains less.
        part = step.memory(frame) ** 2 * (rounds / tuning.policy.retries)
        stands = self._counts(update, part * _enough_share(frame))
        return _or_else(step, update, stands, again, frame, sample.cloud, sample.log_weights)

    def _counts(self, update: Update, share: Tensor | float) -> Tensor:
        """Whether [B] that ``share`` of the particles count."""
        assert update.ess is not None
        return update.ess >= share * self.particles

    # How much of the joint update?

    def joint_share(
        self, step: Step, found: Nonlinearity, update: Update
    ) -> tuple[Tensor, Tensor | None] | None:
        """Its share [B], and the inflation [B, D, D] of the covariance that stands in for the rest.
        None where the ordinary ``update`` is all there is to do."""
        if self.joint_update:
            return torch.ones_like(update.nis), None
        # A simulator's residual cannot be told from its noise, nor can paths tell relabellings.
        if self.flow is not None or found.residual is None or self.blocks > 1:
            return None
        if self.is_bounded(step.likelihood.sensors):
            return None
        return nonlinearity.share(step, found, update, may_join=self.joint_update is None)

    def joint(
        self,
        step: Step,
        update: Update,
        regression: Regression,
        share: Tensor,
        observe: joint.Observe,
    ) -> joint.Weighed:
        """Weigh paths through f, guided by the ordinary ``update``, which ``observe`` gave."""
        size = update.mean.shape[-1]
        given, needed = (update, regression, share), joint.enough_paths(size)

        # Where too few count, a few states get many more paths, and many states a better guide.
        relinearised = partial(joint.by_relinearising, observe)
        if size > tuning.policy.few and needed > self.particles:
            return relinearised(step, *given)
        found = joint.by_paths(step, *given)
        if size > tuning.policy.few:
            return amended(step, found, found.ess >= needed, relinearised, *given)
        stands = found.ess >= tuning.policy.resolved * self.particles
        return amended(step, found, stands, joint.by_more_paths, *given)


def _or_else(
    step: Step, update: Update, stands: Tensor, other: Callable[..., Update], *args: Any
) -> Update:
    """The ``update`` where it ``stands`` [B], and ``other(step, *args)`` elsewhere."""
    return amended(step, update, stands, lambda *given: other(*given).fallen_back(), *args)


def _enough_share(frame: Frame) -> float:
    is_few = frame.size() <= tuning.policy.few
    return tuning.policy.enough_in_few if is_few else tuning.policy.enough


def _has_many_readings(sensors: Sensors) -> bool:
    most = tuning.policy.readings_per_dimension * sensors.num_observed
    return sensors.has_slope and sensors.size > max(tuning.policy.many_readings, most)
