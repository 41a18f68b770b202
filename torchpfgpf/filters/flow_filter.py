"""The unweighted particle flow filters that the paper calls EDH and LEDH."""

import torch

from ..flows.flow import Flow, checked_flow
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from ..step.interface import Belief, Step, Update
from ..updates import ensemble
from ..updates.kalman import Kalman, checked_kalman, kalman_step
from .gaussian_base import GaussianFilter


class FlowFilter(GaussianFilter):
    """Moves particles by a flow and takes their mean, with no weights to correct it.

    The covariance and the log-likelihood are those of the Kalman filter that runs beside the
    flow. Each step draws its particles afresh from the estimate and that covariance.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()`` or ``EDH()``; by default an `LEDH` that stops once it has settled.
        kalman: ``"ekf"`` or ``"ukf"``.
        fused: compile each step with ``torch.compile``.
    """

    _method = "flow"
    _needs_a_mean = True

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        kalman: Kalman = "ekf",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        self.num_particles = positive_int(num_particles, "num_particles")
        self.flow = checked_flow(flow)
        self.kalman = checked_kalman(kalman)

    def advance(self, belief: Belief, step: Step) -> Update:
        drawn = ensemble.redraw(belief.mean, belief.cov, self.num_particles, step.generator)
        before = ensemble.propagate(step, drawn)[1]
        companion, predictive = kalman_step(self.kalman, step, belief)
        after, _ = ensemble.migrate(step, self.flow, predictive, before, before, volumes=False)
        step.faults.suspect("observation", after)
        after = ensemble.gathered(step, after, torch.zeros_like(after[..., 0]))
        return companion._replace(mean=after.mean(1))
