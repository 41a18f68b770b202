"""What the runtime asks of a filter."""

from torch import Generator, Tensor, nn

from ..models.state_space import StateSpaceModel
from ..problem.step import Belief, Step, Update
from .fusion import Fusion


class Algorithm(nn.Module):
    model: StateSpaceModel
    fused: bool
    _fusion: Fusion
    num_particles = 1

    def _advance(self, belief: Belief, step: Step) -> Update:
        """The filter's own arithmetic for one step. It must not read a tensor on the host."""
        raise NotImplementedError

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        """What a sequence's state holds besides its moments."""
        return {}

    def _first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        return {}

    def _numbers_per_sequence(self, observation_size: int) -> int:
        """The size of the largest array that a step needs whole."""
        size = max(self.model.state_size, observation_size)
        return size * max(size, self.num_particles)
