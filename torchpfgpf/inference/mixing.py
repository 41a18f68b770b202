"""The update by a mixture of flows, which is placed anew for as long as its weights are uneven."""

from typing import NamedTuple

from torch import Tensor

from ..flows.flow import Flow
from ..numerics.frame import Frame
from ..numerics.linalg import diagonal
from ..numerics.moments import effective_size
from ..numerics.sampling import FEW_DIMENSIONS
from ..problem.batches import either
from ..problem.local import LocalLikelihood
from ..problem.step import Step, Update
from ..proposals.anchors import refined
from ..proposals.learned import Proposal
from ..proposals.mixture import AnchorCounts, Mixture, flow_mixture
from .gradient import Gradient, proposing
from .importance import WeightedSample, weigh
from .modes import one_labelling

# A mixture will do if this share of its particles count: the first, the second and the third. With
# one refinement at 0.3, the acoustic likelihood is a quarter noisier.
ENOUGH = (0.6, 0.4, 0.2)
# Process noise washes a belief's errors out. So those shares hold in full only where the belief
# makes up four fifths of the predictive, and fall from there toward none at one fifth. The least
# part of them that is asked for adds 3% to the step's own squared error.
_FORGETFUL, _MINDFUL, _LEAST_PART = 0.2, 0.8, 0.1
# Fewer flows than this cannot follow a curve.
_FEWEST_ANCHORS = 16


class Mixing(NamedTuple):
    """A filter's settings."""

    flow: Flow
    anchors: AnchorCounts
    particles: int
    gradient: Gradient
    proposal: Proposal | None
    blocks: int | None  # Those that are exchangeable.

    def update(self, step: Step, frame: Frame, adapts: bool) -> Update:
        anchors = 1 if step.likelihood.is_linear else self.anchors.at(step.first)
        with proposing(self.gradient):
            cloud = flow_mixture(step, self.flow, frame, anchors, self.particles)
        adapts = adapts and anchors >= _FEWEST_ANCHORS
        can_refine = adapts and LocalLikelihood(step.likelihood, frame).can_steer()
        return self._weighed(step, frame, cloud, ENOUGH if can_refine else ())

    def _weighed(
        self, step: Step, frame: Frame, cloud: Mixture, enough: tuple[float, ...]
    ) -> Update:
        sample = weigh(step, frame, cloud, self.gradient, self.proposal)
        if not enough:
            return self._fitted(step, sample)

        def anew(step: Step, sample: WeightedSample, frame: Frame) -> Update:
            assert step.draws is not None and isinstance(sample.cloud, Mixture)
            step = step._replace(draws=step.draws.turned())
            # The first step's search is over. Its many anchors stay only where they are cheap.
            is_costly = frame.size() > FEW_DIMENSIONS and self.anchors.later >= _FEWEST_ANCHORS
            anchors = self.anchors.at(step.first and not is_costly)
            with proposing(self.gradient):
                cloud = refined(step, frame, sample.cloud, sample.log_weights, anchors)
            return self._weighed(step, frame, cloud, enough[1:])

        ess = effective_size(sample.log_weights.detach().softmax(-1))
        # The sample's own frame is pinned to these particles, and would not serve for others.
        return either(
            step,
            ~(ess < enough[0] * self.particles * _memory(step, frame)),
            self._fitted,
            anew,
            sample,
            frame,
        )

    def _fitted(self, step: Step, sample: WeightedSample, *_: Frame) -> Update:
        return sample.update(step, one_labelling(step.control, sample, self.blocks))


def _memory(step: Step, frame: Frame) -> Tensor | float:
    """The part [B] of `ENOUGH` to ask for, by the last belief's mean share in the predicted
    variances of the observed coordinates."""
    if (noise := step.dynamics.noise_matrix) is None:
        return 1.0
    fresh = frame.seen(diagonal(noise)) / frame.block().square().sum(-1)
    share = 1 - fresh.nan_to_num(0.0).mean(-1)
    return ((share - _FORGETFUL) / (_MINDFUL - _FORGETFUL)).clamp(_LEAST_PART, 1)
