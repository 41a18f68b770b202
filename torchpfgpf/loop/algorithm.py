"""What the loop asks of a filter."""

import warnings

import torch
from torch import Generator, Tensor, nn

from ..errors import FilterWarning, kind_of
from ..flows.flow import LEDH, DefaultFlow
from ..models.arrays import Stamp
from ..models.state_space import StateSpaceModel
from ..step.draws import DrawPlan
from ..step.interface import Belief, Step, Update
from ..step.parts import Dynamics, Sensors
from .fusion import Fusion


class Algorithm(nn.Module):
    model: StateSpaceModel
    fused: bool
    _fusion: Fusion
    num_particles = 1
    _method = "custom"  # What its `Info` says of a step that does not say itself.
    _needs_a_mean = False  # Whether it learns of the state only through the observation's mean.
    _weighs_the_prior = True  # Whether it can start from draws of a prior that has no moments.
    _carries_the_prior = False  # Whether its own first step does that.
    _takes_discrete_states = False
    _is_dense = True  # If not, no matrix of states is made, and a `Belief.cov` holds variances.
    _has_one_gaussian = False  # Its state then holds a square root of the covariance too.
    _unconstrains = False  # Whether its belief is in the unconstrained coordinates of a `support`.
    # For each kind of warning: the parameters' versions when it last came, and if they had changed.
    _warned: dict[str, tuple[int, bool]] = {}  # noqa: RUF012

    def advance(self, belief: Belief, step: Step) -> Update:
        """The filter's own arithmetic for one step, which a subclass supplies."""
        raise NotImplementedError

    def _follows_jumps(self) -> bool:
        """Whether it takes the process noise as it is, and not as a Gaussian."""
        return self._carries_the_prior

    def _remedy_for_collapse(self) -> str:
        return "Try more particles, or the default PFGPF"

    def _warn(self, message: str) -> None:
        """Of a run. While the parameters are being trained, each kind is given only once."""
        used = [stamp.tensor for function in self.model._functions() for stamp in function.uses]
        weights = [v for v in (*self.parameters(), *used) if v is not None]
        now, kind = sum(Stamp(weight).version or 0 for weight in weights), kind_of(message)
        then, was_training = self._warned.get(kind, (now, False))
        is_training = now != then or (was_training and torch.is_grad_enabled())
        self._warned = self._warned | {kind: (now, is_training or was_training)}
        if not is_training:
            warnings.warn(message, FilterWarning, stacklevel=6)

    def _draw_plan(self, dynamics: Dynamics, sensors: Sensors, first: bool) -> DrawPlan | None:
        """The block of draws that a step takes, unless it draws from the generator itself."""
        return None

    def _is_kalman(self, sensors: Sensors) -> bool:
        """Whether the Kalman filter may stand in for it, if the model is linear and Gaussian."""
        return False

    def _draws_unplanned(self) -> bool:
        """Whether a step without a plan may draw from the generator."""
        return True

    def _adapts(self) -> bool:
        """Whether a step loops through pseudo-time only where its data are hard."""
        return False

    def _stops_early(self) -> bool:
        """Whether a step saves so much work by reading its progress that it may wait for a GPU."""
        flow = getattr(self, "flow", None)
        return isinstance(flow, DefaultFlow) or (flow is None and self._has_one_gaussian)

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        """What a sequence's state holds besides its moments."""
        return {}

    def first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        """Those tensors, each with a batch axis, for the prior ``belief``."""
        return {}

    def _carry_of(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        """What it holds when it believes in just this Gaussian, which is not the prior."""
        return self.first_carry(belief, generator)

    def _numbers_per_sequence(self, observation_size: int) -> int:
        """The size of the largest array that a step needs whole."""
        size = self.model.state_size
        return max(size, observation_size) * max(size, self.num_particles)

    def _num_flows(self) -> tuple[int, bool]:
        """The most flows that a step runs for a sequence, and whether they make a mixture."""
        return self.num_particles if isinstance(getattr(self, "flow", None), LEDH) else 0, False
