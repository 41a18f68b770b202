"""A batch in the form that a filter takes, its windows, and the score of a result on one."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..filters.base import Filter
from ..loop import arguments
from ..loop.results import FilterResult
from ..loop.state import FilterState
from ..models.dtypes import array_dtype, working_dtype
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.structure import Layouts, flat_series, with_layouts
from ..models.values import as_tensor, difference
from .seeds import checksum

_KEYS = ("z", "inputs", "lengths", "states", "starts", "index")
# A segment has its number, and the end of its own steps. A window has its `Place`.
# Images and dicts travel as rows, with their `Layouts`.
_OWN_KEYS = ("segments", "ends", "place", "layouts")

# For each measure, its sum and the count of its terms.
Totals = dict[str, tuple[Tensor, Tensor]]


class Place(NamedTuple):
    """Where a window lies in its batch."""

    first: int = 0
    is_last: bool = True
    checksum: int | None = None  # Of the whole batch.
    ends_pass: bool | None = None  # Whether it is the loader's last window; None if not known.


def as_dict(batch: Any) -> dict[str, Any]:
    if isinstance(batch, list | tuple) and len(batch) == 1:
        batch = batch[0]
    batch = {"z": batch} if isinstance(batch, Tensor) else batch
    if not isinstance(batch, Mapping) or "z" not in batch or set(batch) - {*_KEYS, *_OWN_KEYS}:
        raise TypeError(f"a batch must be a tensor z, or a dict with 'z' and no keys but {_KEYS}")
    batch = dict(batch)
    if "layouts" not in batch:
        flat = {k: flat_series(batch[k], k) for k in ("z", "inputs") if batch.get(k) is not None}
        if any(layout is not None for _, layout in flat.values()):
            batch |= {name: rows for name, (rows, _) in flat.items()}
            batch["layouts"] = flat["z"][1], flat["inputs"][1] if "inputs" in flat else None
    return batch


def in_dtype(batch: dict[str, Any], model: StateSpaceModel) -> dict[str, Any]:
    """The batch in the dtype that the filter is to compute in."""
    z, inputs = (
        v if isinstance(v := batch.get(name), Tensor) else None for name in ("z", "inputs")
    )
    dtype = array_dtype(model) if z is not None and z.dtype == torch.float64 else model.dtype
    dtype = working_dtype(model, dtype, z, inputs)
    return {
        name: value.to(dtype)
        if isinstance(value, Tensor) and (value is z or value.dtype == torch.float64)
        else value
        for name, value in batch.items()
    }


def num_steps(batch: Any) -> int:
    batch = as_dict(batch)
    z = batch["z"]
    return int(batch["ends"].max()) if "ends" in batch else z.shape[1 if z.ndim == 3 else 0]


def windows(batch: Any, size: int, ahead: int, count: int, ends_pass: bool) -> Iterator[Any]:
    """``count`` windows of ``size`` steps, each with up to so many more ``ahead``."""
    batch = as_dict(batch)
    z = batch["z"] if batch["z"].ndim == 3 else batch["z"].reshape(1, len(batch["z"]), -1)
    lengths = arguments.checked_lengths(batch.get("lengths"), z)
    series = {"z": z, "states": batch.get("states")}
    if batch.get("inputs") is not None:
        inputs = as_tensor(batch["inputs"], "inputs")
        inputs = batch_inputs(inputs, len(z), z.shape[1], inputs)
        series["inputs"] = arguments.repeat_last(inputs, lengths)
    whole = checksum(z, series.get("inputs"))
    for first in range(0, count * size, size):
        start = min(first, z.shape[1] - 1)
        cut = {k: v[:, start : start + size + ahead] for k, v in series.items() if v is not None}
        cut["lengths"] = (lengths - first).clamp(1, cut["z"].shape[1])
        cut["ends"] = (batch.get("ends", lengths) - first).clamp(0, size)
        if "starts" in batch:
            cut["starts"] = batch["starts"] - first
        is_last = first == (count - 1) * size
        yield {**batch, **cut, "place": Place(first, is_last, whole, is_last and ends_pass)}


class Window(NamedTuple):
    z: Tensor  # [B, T, M]; NaN in the padding
    inputs: Tensor | None  # [B, T, U]
    active: Tensor  # [B, T]; whether the filter takes the step. Forecasts also read later ones.
    scored: Tensor  # [B, T]
    states: Tensor | None  # [B, T, D]
    size: int  # Beyond so many steps, none is active.
    layouts: Layouts

    @classmethod
    def of(cls, batch: Any, model: StateSpaceModel) -> "Window":
        """From a tensor of observations, or a dictionary as `SequenceData` makes."""
        batch = in_dtype(as_dict(batch), model)
        layouts = batch.get("layouts", (None, None))
        given = with_layouts(layouts, batch["z"], batch.get("inputs"))
        data = arguments.sequences(model, *given, batch.get("lengths"))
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
        if "ends" in batch:
            active = time < batch["ends"].unsqueeze(-1)
        states = batch.get("states")
        if states is not None and states.shape != (*time.shape, model.state_size):
            raise ValueError(
                f"`states` must have shape {(*time.shape, model.state_size)}, with NaN where "
                f"unknown, not {tuple(states.shape)}; for a file, name every coordinate in "
                "`columns.states`"
            )
        return cls(data.z, data.inputs, active, scored, states, max(1, num_steps(batch)), layouts)

    @property
    def lengths(self) -> Tensor:
        # A sequence that has ended takes one step with nothing observed, which is not scored.
        return self.active.sum(-1).clamp(min=1)

    def sequences(self) -> arguments.Sequences:
        own = self._own()
        return arguments.Sequences(own.z, own.inputs, own.active, own.z.shape, self.layouts)

    def _own(self) -> "Window":
        z, inputs, active, scored, states = (
            v if v is None else v[:, : self.size] for v in self[:5]
        )
        assert z is not None and active is not None and scored is not None
        z = z.masked_fill(~active.unsqueeze(-1), torch.nan)
        return Window(z, inputs, active, scored & active, states, self.size, self.layouts)

    def filtered(
        self,
        filter: Filter,
        state: FilterState | None,
        generator: Generator,
        is_whole: bool = False,
    ) -> FilterResult:
        """With each step's whole belief if it ``is_whole``, and else its mean and deviations."""
        own = self._own()
        lengths = None if own.active.all() else own.lengths
        given = with_layouts(self.layouts, own.z, own.inputs)
        return filter(
            *given,
            lengths,
            generator,
            state=state,
            keep_cov=is_whole,
            keep_particles=is_whole and filter._carries_the_prior,
        )

    def totals(self, result: FilterResult, model: StateSpaceModel) -> Totals:
        own = self._own()
        seen = own.scored & ~own.z.isnan().all(-1)
        totals = {
            "log_likelihood": ((result.step_log_likelihood * seen).sum(), seen.sum()),
            "ess": ((result.ess * seen).sum(), seen.sum()),
        }
        if own.states is not None:
            known = own.scored.unsqueeze(-1) & ~own.states.isnan()
            error = difference(result.mean, own.states.to(result.mean.dtype), model.angles)
            error = torch.where(known, error, 0.0)
            totals["mse"] = (error.square().sum(), known.sum())
        return totals
