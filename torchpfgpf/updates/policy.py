"""What `PFGPF` chooses in a step. docs/method.md explains each part, and `tuning` each number.

**Which proposal?** `Policy.updater` says which are tried. All converge to the same update, so a
change from one to another changes only the Monte Carlo noise.

**How much of the joint update?** `Policy.joint_share` says. That is another approximation than the
ordinary update, and a switch would be a cliff in the likelihood. So the two are blended.

Each sequence has its own choices, as flags [B]. ``retry_unless(step, found, accepted, way, *args)``
keeps what was found where it is accepted, and runs ``way(step, *args)`` for the rest.
``predictive.size()`` is d, the number of observed coordinates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..flows.affine import AffineMap, widening
from ..flows.flow import Flow, checked_flow
from ..flows.linearisation import statistical_linearisation
from ..flows.variational import VariationalFit, natural_gradient_flow
from ..numerics.linalg import diagonal, select
from ..numerics.trees import each
from ..numerics.whitening import WhitenedGaussian
from ..proposals import anchors
from ..proposals.encoder import EncoderProposal
from ..proposals.gaussian import GaussianCloud, clipped_weight_pmc, matched
from ..proposals.learned import Proposal
from ..proposals.mixture import AnchorCounts, Mixture
from ..proposals.sites import SiteCloud, fit_sites
from ..step.directions import find_directions
from ..step.draws import can_balance
from ..step.interface import METHODS, Nonlinearity, Regression, Step, Update
from ..step.local import LocalLikelihood
from ..step.parts import Dynamics, Sensors
from ..step.retry import retry_unless
from ..step.scores import scores_at
from . import joint, kalman, nonlinearity
from .gradient import Gradient, Probe, proposing
from .importance import WeightedSample, by_encoder, weigh
from .modes import one_labelling

Attempt = tuple[Update, Tensor]  # With whether [B] it is accepted.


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

    def updater(self, sensors: Sensors) -> Callable[[Step, WhitenedGaussian], Update]:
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

    def _search(self, step: Step, predictive: WhitenedGaussian) -> Update:
        """Keep the first proposal whose effective sample size is large enough."""
        # First the flow of a regression of h. If h is not monotone it may hide a second mode, which
        # that flow would leave behind, so there `statistical_linearisation` gives the identity.
        with proposing(self.gradient):
            is_few = predictive.size() <= tuning.policy.few
            start, is_monotone = statistical_linearisation(
                step.control, step.likelihood, predictive, widens=is_few
            )
        update = self._by_gaussian(step, predictive, start).by("linearised")
        if is_monotone is not None:
            codes = METHODS.index("linearised"), METHODS.index("unguided")
            update = update._replace(method=torch.where(is_monotone, *codes))
        if step.control.assume(accepted := self._has_ess(update, _enough_share(predictive))):
            return update  # An ordinary step ends here.

        # Then in few dimensions a better Gaussian, unless a mode may be hidden; in more, sites.
        if predictive.size() <= tuning.policy.few:
            may_hide = ~self._has_ess(update, tuning.policy.resolved)
            may_hide = may_hide & (False if is_monotone is None else ~is_monotone)
            for _ in range(tuning.policy.retries):
                last, skips = (update, accepted), accepted | may_hide
                update, accepted = retry_unless(
                    step, last, skips, self._by_matched, predictive, update
                )
        else:
            last = update, accepted
            update, accepted = retry_unless(
                step, last, accepted, self._by_sites, predictive, start, update
            )

        # Then the mixture, which assumes nothing; but may stay too wide under a diffuse prior.
        update = _or_else(step, update, accepted, self._by_mixture, predictive)
        if predictive.size() > tuning.policy.few:
            return update
        accepted = self._has_ess(update, tuning.policy.resolved)
        return retry_unless(step, update, accepted, self._by_clipped_weights, predictive, update)

    def _variational_first(self, step: Step, predictive: WhitenedGaussian) -> Update:
        """Many readings make a Jacobian large, so the flow follows the likelihood's gradient."""
        update, found = self._variational(step, predictive, None, tuning.policy.rounds)
        accepted = found.has_one_mode()
        if not step.likelihood.sensors.is_smooth:  # Only the weights feel a jump.
            accepted = accepted & self._has_ess(update, _enough_share(predictive))
        return _or_else(step, update, accepted, self._search, predictive)

    def _by_one_flow(self, step: Step, predictive: WhitenedGaussian) -> Update:
        """At about as many evaluations as there are particles, whatever their weights."""
        sensors, rounds = step.likelihood.sensors, self.particles // predictive.size()
        if _has_many_readings(sensors):
            return self._variational(step, predictive, None, rounds)[0]
        with proposing(self.gradient):
            line = statistical_linearisation(step.control, step.likelihood, predictive)[0]
        if not sensors.has_slope:
            return self._by_gaussian(step, predictive, line).by("linearised")
        return self._variational(
            step, predictive, line, max(rounds // tuning.policy.subsampling, 1)
        )[0]

    def _by_clipped_weights(self, step: Step, predictive: WhitenedGaussian, last: Update) -> Update:
        flow = clipped_weight_pmc(step, predictive, self.particles)
        update = self._by_gaussian(step, predictive, flow).by("matched").fallen_back()
        return each(partial(select, self._has_ess(update, _enough_share(predictive))), update, last)

    def _by_matched(self, step: Step, predictive: WhitenedGaussian, last: Update) -> Attempt:
        with proposing(self.gradient):
            flow = matched(step, predictive, last)
        update = self._by_gaussian(step, predictive, flow).by("matched").fallen_back()
        # Particles that fill their proposal out have probably not reached the end of a tail.
        has_room = diagonal(update.cov) <= widening(predictive.size()) * diagonal(last.cov)
        return update, self._has_ess(update, _enough_share(predictive)) & has_room.all(-1)

    def _by_sites(
        self, step: Step, predictive: WhitenedGaussian, start: AffineMap, last: Update
    ) -> Attempt:
        """Expectation propagation, if each reading depends on one direction of the state."""
        directions = find_directions(step.likelihood, predictive)
        if directions is None or step.control.all(~directions.hold):
            return last, torch.zeros_like(last.nis, dtype=torch.bool)
        sites = fit_sites(step.control, directions, start)
        cloud = SiteCloud.draw(step, sites, self.particles)
        # This flow has kinks, so a gradient along its paths would be wrong.
        is_pathwise = self.gradient == "pathwise" and self.proposal is None
        sample = weigh(
            step, predictive, cloud, "auto" if is_pathwise else self.gradient, self.proposal
        )
        update = sample.update(step).by("sites").fallen_back()
        # The mixture would do no better in so many dimensions, so less will do; but not just one.
        usable = tuning.policy.efficiency ** predictive.size() + 1 / self.particles
        return update, sites.are_sound & self._has_ess(update, usable)

    def _variational(
        self, step: Step, predictive: WhitenedGaussian, line: AffineMap | None, rounds: int
    ) -> tuple[Update, VariationalFit]:
        """From the flow of a ``line``, or else from the predictive."""
        fewest = tuning.variational.fewest if line is None else 1
        with proposing(self.gradient):
            scores = partial(scores_at, step.likelihood, predictive)
            start = line or AffineMap.identity(predictive)
            found = natural_gradient_flow(step, scores, start, rounds, fewest)
        update = self._by_gaussian(step, predictive, found.flow, found.points)
        return update.by("variational"), found

    def _by_gaussian(
        self, step: Step, predictive: WhitenedGaussian, flow: AffineMap, probe: Probe = None
    ) -> Update:
        cloud = GaussianCloud.draw(step, flow, self.particles)
        if isinstance(probe, Tensor) and self.particles <= 2 * probe.shape[-1] and not cloud.share:
            probe = cloud.xi  # So few can be their own, for one evaluation less.
        return weigh(step, predictive, cloud, self.gradient, self.proposal, probe).update(step)

    def _by_mixture(self, step: Step, predictive: WhitenedGaussian) -> Update:
        """Many flows from all over the predictive. Where too few of their particles count, new ones
        start from where those found the posterior."""
        count = 1 if step.likelihood.sensors.is_linear else self.anchors.at(step.first)
        sample = self.mixture(step, predictive, count)
        adapts = self.flow is None and min(count, self.anchors.later) >= tuning.mixture.many
        adapts = adapts and LocalLikelihood(step.likelihood, predictive).can_steer()
        return self._adapted(
            step, predictive, sample, tuning.policy.retries if adapts else 0, "mixture"
        )

    def mixture(self, step: Step, predictive: WhitenedGaussian, count: int) -> WeightedSample:
        """The weighted particles of ``count`` flows."""
        with proposing(self.gradient):
            cloud = anchors.gaussian_sum_split(
                step, predictive, checked_flow(self.flow), count, self.particles
            )
        return weigh(step, predictive, cloud, self.gradient, self.proposal)

    def _adapted(
        self,
        step: Step,
        predictive: WhitenedGaussian,
        sample: WeightedSample,
        rounds: int,
        method: str,
    ) -> Update:
        update = sample.update(step, one_labelling(step.control, sample, self.blocks)).by(method)
        if not rounds:
            return update

        # The first step's search is over. Its many anchors stay only where they are cheap.
        count = self.anchors.at(step.first and predictive.size() <= tuning.policy.few)

        def again(
            step: Step, predictive: WhitenedGaussian, last: Mixture, log_weights: Tensor
        ) -> Update:
            assert step.draws is not None
            step = step._replace(draws=step.draws.turned())
            with proposing(self.gradient):
                cloud = anchors.adapted(step, predictive, last, log_weights, count)
            sample = weigh(step, predictive, cloud, self.gradient, self.proposal)
            return self._adapted(step, predictive, sample, rounds - 1, "adapted")

        # Process noise washes a belief's errors out, so less is asked where it dominates; and less
        # of each further try, which gains less.
        part = step.memory(predictive) ** 2 * (rounds / tuning.policy.retries)
        accepted = self._has_ess(update, part * _enough_share(predictive))
        return _or_else(step, update, accepted, again, predictive, sample.cloud, sample.log_weights)

    def _has_ess(self, update: Update, share: Tensor | float) -> Tensor:
        """Whether [B] the effective sample size is at least that ``share`` of the particles."""
        assert update.ess is not None
        return update.ess >= share * self.particles

    # How much of the joint update?

    def follows_jumps(self, step: Step, found: Nonlinearity) -> bool:
        """Whether the noise's shape needs `jumps`, since the joint update's paths would miss it."""
        is_wanted = self.joint_update or (self.joint_update is None and self._may_join(step))
        is_large = step.dynamics.size > tuning.policy.few
        return bool(is_wanted) and is_large and found.is_shaped and found.residual is not None

    def _may_join(self, step: Step) -> bool:
        """Paths cannot tell relabellings apart."""
        is_free = self.flow is None and self.blocks == 1
        return is_free and not self.is_bounded(step.likelihood.sensors)

    def joint_share(
        self, step: Step, found: Nonlinearity, update: Update
    ) -> tuple[Tensor, Tensor | None] | None:
        """Its share [B], and the inflation [B, D, D] of the covariance that stands in for the rest.
        None where the ordinary ``update`` is all there is to do."""
        if self.joint_update:
            return torch.ones_like(update.nis), None
        if found.residual is None or not self._may_join(step):
            return None  # A simulator's residual cannot be told from its noise.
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
            return retry_unless(step, found, found.ess >= needed, relinearised, *given)
        accepted = found.ess >= tuning.policy.resolved * self.particles
        return retry_unless(step, found, accepted, joint.by_more_paths, *given)


def _or_else(
    step: Step, update: Update, accepted: Tensor, other: Callable[..., Update], *args: Any
) -> Update:
    """The ``update`` where it is ``accepted`` [B], and ``other(step, *args)`` elsewhere."""
    return retry_unless(step, update, accepted, lambda *given: other(*given).fallen_back(), *args)


def _enough_share(predictive: WhitenedGaussian) -> float:
    is_few = predictive.size() <= tuning.policy.few
    return tuning.policy.enough_in_few if is_few else tuning.policy.enough


def _has_many_readings(sensors: Sensors) -> bool:
    most = tuning.policy.readings_per_dimension * sensors.num_observed
    return sensors.has_slope and sensors.size > max(tuning.policy.many_readings, most)
