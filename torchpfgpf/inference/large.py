"""The updates of large models by one affine flow: the gradient's, or a learned one."""

from collections.abc import Callable
from typing import NamedTuple

from ..flows.regression import Line, fit_line
from ..flows.variational import Steered, num_points, steer
from ..numerics.frame import Frame
from ..problem.batches import either
from ..problem.kinds import Kind
from ..problem.step import Step, Update
from ..proposals.encoder import EncoderProposal
from ..proposals.gaussian import GaussianCloud
from ..proposals.learned import Proposal
from .gradient import Gradient, proposing
from .importance import weigh

# One round cannot check its own step, and a deep Markov model trained so is 0.9 nats worse.
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 6


class Steering(NamedTuple):
    """A filter's settings, and its update for the sequences that need more than one flow."""

    particles: int
    gradient: Gradient
    proposal: Proposal | None
    otherwise: Callable[..., Update]

    def update(self, step: Step, frame: Frame, kind: Kind) -> Update:
        if kind == "deep sensors":
            # The search may call the network on twice as many states as the weights do.
            rounds = _rounds(2 * self.particles, frame, _FEWEST_ROUNDS)
            return self._weighed(step, frame, self._steered(step, frame, rounds))
        if kind == "many readings":
            steered = self._steered(step, frame, _MOST_ROUNDS)
            return either(step, steered.enough, self._weighed, self.otherwise, frame, steered)
        with proposing(self.gradient):
            line = fit_line(step.likelihood, frame)
        if line is None:
            return self.otherwise(step, frame)
        return either(step, line.never_folds(), self._from_line, self.otherwise, frame, line)

    def _from_line(self, step: Step, frame: Frame, line: Line) -> Update:
        """The line has done most of the work, and the gradient only mends its noise's shape."""
        rounds = _rounds(self.particles // 2, frame, 1)
        return self._weighed(step, frame, self._steered(step, frame, rounds, line))

    def _steered(self, step: Step, frame: Frame, rounds: int, line: Line | None = None) -> Steered:
        with proposing(self.gradient):
            return steer(step, frame, rounds, None if line is None else line.flow)

    def _weighed(self, step: Step, frame: Frame, steered: Steered) -> Update:
        assert step.draws is not None
        cloud = GaussianCloud.draw(steered.flow, step.draws, self.particles)
        sample = weigh(step, frame, cloud, self.gradient, self.proposal, steered.probe.centring)
        return sample.update(step)


def _rounds(states: int, frame: Frame, fewest: int) -> int:
    return min(max(states // num_points(frame.size()), fewest), _MOST_ROUNDS)


def by_encoder(
    step: Step, frame: Frame, proposal: EncoderProposal, particles: int, gradient: Gradient
) -> Update:
    assert step.draws is not None
    factor = proposal._factor(step.likelihood, frame)
    with proposing(gradient):
        flow = factor.flow(frame)
        cloud = GaussianCloud.draw(flow, step.draws, particles)
        step.faults.suspect("proposal", cloud.xi)
    sample = weigh(step, frame, cloud, gradient, centring=flow.centring)
    update = sample.update(step)
    if gradient == "pathwise" or not factor.pull.requires_grad:
        return update
    # As for any learned proposal, the likelihood lends its gradient to the particles' density.
    fit = factor.fit(frame, flow, cloud.xi, sample.log_weights.detach().softmax(-1))
    return update._replace(log_likelihood=update.log_likelihood + (fit - fit.detach()))
