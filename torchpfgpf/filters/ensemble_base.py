"""What changes for a filter whose belief is an ensemble, and which makes no covariance."""

from torch import Generator, Tensor

from ..loop.results import FilterResult
from ..loop.state import FilterState
from ..models.prior import Gaussian
from ..models.state_space import StateSpaceModel
from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..step.interface import Belief
from .base import Filter


class EnsembleFilter(Filter):
    _is_dense = False
    _carries_the_prior = True

    def __init__(self, model: StateSpaceModel, num_members: int) -> None:
        super().__init__(model)
        self.num_particles = positive_int(num_members, "num_members", 2)

    @property
    def num_members(self) -> int:
        return self.num_particles

    def forward(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        keep_cov: bool = False,
        keep_predicted: bool = False,
        keep_particles: bool = False,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> FilterResult:
        """As `Filter.forward`, but the result's ``cov`` is None, and none can be asked for."""
        if keep_cov:
            raise ValueError(
                f"{type(self).__name__} makes no covariance, so leave `keep_cov` out; use the "
                "result's `std`, or `state.members`"
            )
        return super().forward(
            *(z, inputs, lengths, generator),
            state=state,
            keep_cov=False,
            keep_predicted=keep_predicted,
            keep_particles=keep_particles,
            parallel=parallel,
            progress=progress,
        )

    def _numbers_per_sequence(self, observation_size: int) -> int:
        return self.num_members * max(self.model.state_size, observation_size)

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        size = self.model.state_size
        return {"members": (self.num_members, size), "variances": (size,)}

    def _holding(self, members: Tensor) -> dict[str, Tensor]:
        return {"members": members, "variances": members.var(1)}

    def first_carry(self, belief: Belief, generator: Generator | None) -> dict[str, Tensor]:
        law = self.model.prior(belief.mean.new_empty(len(belief.mean), self.num_members, 1))
        members = law.sample(generator)
        if isinstance(self.model.prior, Gaussian):
            members = members - (members - law.mean).mean(1, keepdim=True)
        return self._holding(self.model._clipped(members))

    def _state_of(
        self, mean: Tensor, cov: Tensor, steps: Tensor, generator: Generator | None
    ) -> FilterState:
        """``cov`` holds the members. A sequence that has taken no ``steps`` draws new ones."""
        zero, record = mean.new_zeros(len(mean)), steps.new_zeros(len(steps), 4)
        return FilterState(
            mean, None, zero, zero, zero + 1, steps, record, self._holding(cov), False
        )
