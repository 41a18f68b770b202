"""Cutting a batch into windows, and scoring a filter's result on one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.state_space import StateSpaceModel
from ..models.values import difference
from ..runtime import arguments
from ..runtime.results import FilterResult

_KEYS = ("z", "inputs", "lengths", "states", "starts", "index")


class Window(NamedTuple):
    z: Tensor  # [B, T, M]
    inputs: Tensor | None  # [B, T, U]
    active: Tensor  # [B, T]; false in the padding
    scored: Tensor  # [B, T]
    states: Tensor | None  # [B, T, D]

    @classmethod
    def of(cls, batch: Any, model: StateSpaceModel) -> "Window":
        """A whole batch: a tensor of observations, or a dictionary as `SequenceData` makes."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        batch = {"z": batch} if isinstance(batch, Tensor) else batch
        if not isinstance(batch, Mapping) or "z" not in batch or not set(batch) <= set(_KEYS):
            raise TypeError(
                f"a batch must be a tensor z, or a dict with 'z' and no keys but {_KEYS}"
            )
        data = arguments.sequences(
            model, batch["z"].to(model.dtype), batch.get("inputs"), batch.get("lengths")
        )
        time = torch.arange(data.z.shape[1], device=data.z.device).expand(data.z.shape[:2])
        if (
            model.prior.batch_size > 1
            and "index" in batch
            and batch["index"].tolist() != list(range(len(time)))
        ):
            raise ValueError(
                "a prior with a batch axis cannot follow shuffled sequences; use one prior for all"
            )
        active = time >= 0 if data.active is None else data.active
        scored = active & (time >= batch["starts"].unsqueeze(-1)) if "starts" in batch else active
        states = batch.get("states")
        if states is not None and states.shape != (*time.shape, model.state_size):
            raise ValueError(
                f"`states` must have shape {(*time.shape, model.state_size)}, with NaN "
                "where unknown, "
                f"not {tuple(states.shape)}; for a file, name every coordinate in `columns.states`"
            )
        return cls(data.z, data.inputs, active, scored, states)

    def cut(self, first: int, size: int) -> "Window":
        return Window._make(
            None if part is None else part[:, first : first + size] for part in self
        )

    @property
    def lengths(self) -> Tensor:
        # A sequence that has ended takes one step with nothing observed, which is not scored.
        return self.active.sum(-1).clamp(min=1)

    def totals(
        self, result: FilterResult, model: StateSpaceModel
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """Each measure's sum, and the count of its terms."""
        seen = self.scored & ~self.z.isnan().all(-1)
        totals = {
            "log_likelihood": ((result.step_log_likelihood * seen).sum(), seen.sum()),
            "ess": ((result.ess * seen).sum(), seen.sum()),
        }
        if self.states is not None:
            known = self.scored.unsqueeze(-1) & ~self.states.isnan()
            error = difference(result.mean, self.states.to(result.mean.dtype), model.angles)
            error = torch.where(known, error, 0.0)
            totals["mse"] = (error.square().sum(), known.sum())
        return totals
