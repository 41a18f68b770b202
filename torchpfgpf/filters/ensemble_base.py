"""What changes for a filter whose belief is an ensemble, and which makes no covariance."""

from contextlib import nullcontext

import torch
from torch import Generator, Tensor

from ..backend.generators import default_generator
from ..errors import FilterError
from ..loop.arguments import Sequences
from ..loop.call import progress_bar
from ..loop.missing_inputs import filled
from ..loop.results import Estimate, FilterResult
from ..loop.run import SaveOptions
from ..loop.state import FilterState
from ..models.prior import Gaussian
from ..models.state_space import StateSpaceModel
from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import safe_sqrt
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
        return self._holding(members)

    def _state_of(
        self, mean: Tensor, cov: Tensor, steps: Tensor, generator: Generator | None
    ) -> FilterState:
        """``cov`` holds the members. A sequence that has taken no ``steps`` draws new ones."""
        zero, record = mean.new_zeros(len(mean)), steps.new_zeros(len(steps), 4)
        return FilterState(
            mean, None, zero, zero, zero + 1, steps, record, self._holding(cov), False
        )

    def _forecasts(
        self,
        data: Sequences,
        observes: bool,
        state: FilterState | None,
        generator: Generator | None,
        parallel: bool | None,
    ) -> tuple[Estimate, Estimate | None]:
        found = []
        for step in range(data.z.shape[1]):
            row = data.between(step, step + 1)
            state = self._run(row, state, generator, SaveOptions(False), parallel).state
            found.append([state.mean, state.std])
            found[-1] += self._observed(state, row, generator) if observes else ()
        mean, std, *seen = (torch.stack(column, 1) for column in zip(*found, strict=True))
        return Estimate(mean, std, None), Estimate(seen[0], seen[1], None) if seen else None

    def _predictions(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        parallel: bool | None,
        progress: bool,
    ) -> tuple[Estimate, Estimate]:
        found, source = [], generator or default_generator(data.z.device)
        with progress_bar(data.z.shape[1]) if progress else nullcontext() as bar:
            for step in range(data.z.shape[1]):
                row, saved = data.between(step, step + 1), source.get_state()
                blank = row._replace(z=torch.full_like(row.z, torch.nan))
                ahead = self._run(blank, state, generator, SaveOptions(False), parallel).state
                found.append([ahead.mean, ahead.std, *self._observed(ahead, row, generator)])
                source.set_state(saved)  # So that the step takes the draws of its prediction.
                state = self._run(row, state, generator, SaveOptions(False), parallel).state
                if bar is not None:
                    bar.update()
        columns = [torch.stack(column, 1) for column in zip(*found, strict=True)]
        return Estimate(columns[0], columns[1], None), Estimate(columns[2], columns[3], None)

    def _observed(
        self, state: FilterState, row: Sequences, generator: Generator | None
    ) -> list[Tensor]:
        """The mean and the standard deviation [B, M] of the readings at the members."""
        observation = self.model.observation
        law = observation(state.members, filled(None if row.inputs is None else row.inputs[:, 0]))
        values, variances = law.marginals() or (law.sample(generator), None)
        changes = observation._difference(values, values[:, :1])
        total = changes.var(1) + (0 if variances is None else variances.mean(1))
        if not total.is_meta and not total.isfinite().all():
            raise FilterError(
                "`observation` has no finite mean and variance at the forecast states and inputs"
            )
        return [values[:, 0] + changes.mean(1), safe_sqrt(total)]
