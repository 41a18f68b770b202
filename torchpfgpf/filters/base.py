"""What all filters share: a step on an immutable state, and a scan over it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor, nn

from ..models.faults import Faults
from ..models.state_space import StateSpaceModel
from ..models.values import ArrayLike, as_tensor, positive_int
from ..numerics.chunks import chunk_size, require_memory
from ..numerics.linalg import select
from . import arguments, diagnostics, start
from .arguments import Sequences
from .context import Prediction, Step, Update
from .forecast import forecast
from .fusion import Fusion
from .history import History
from .results import FilterResult, Forecast
from .state import FilterState, batched, combine, concatenate, unbatched


class Filter(nn.Module):
    """The base of every filter. A filter holds a model and settings, but never a belief."""

    num_particles = 1

    def __init__(self, model: StateSpaceModel, *, fused: bool = False) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"`model` must be a StateSpaceModel, not {type(model).__name__}")
        self.model = model
        self.fused = fused
        self._fusion = Fusion()

    def _advance(self, state: FilterState, step: Step) -> Update:
        """The filter's own arithmetic for one step. It must not read a tensor on the host."""
        raise NotImplementedError

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        """What a sequence's state holds besides its moments."""
        return {}

    def _first_carry(self, state: FilterState, generator: Generator | None) -> dict[str, Tensor]:
        return {}

    def _numbers_per_sequence(self, observation_size: int) -> int:
        """The size of the largest array that a step needs whole."""
        size = max(self.model.state_size, observation_size)
        return size * max(size, self.num_particles)

    def initial_state(self, batch_size: int | None = None) -> FilterState:
        """The belief about x_0. Without ``batch_size`` it has no batch axis."""
        batch = 1 if batch_size is None else positive_int(batch_size, "batch_size")
        self.model.check_call(batch, self.model.dtype, has_inputs=False)
        like = self.model.template.new_empty(batch, 1, 1, dtype=self.model.dtype)
        state = start.prior_state(self.model, like, self._carry_shapes(), self.num_particles)
        return unbatched(state) if batch_size is None else state

    def step(
        self,
        state: FilterState,
        z: ArrayLike,
        inputs: ArrayLike | None = None,
        generator: Generator | None = None,
    ) -> FilterState:
        """Take in one observation ``z`` [B, M], with ``inputs`` [B, U], and return the new belief.

        On a GPU a failure is recorded in the state instead of raised; see `FilterState.check`.
        """
        self._check_state(state)
        batch = len(state.mean) if state.mean.ndim == 2 else None
        given = arguments.observations(self.model, z, state.mean.dtype)
        z = arguments.one_step(given, batch, "z")
        if inputs is not None:
            inputs = arguments.one_step(
                as_tensor(inputs, "inputs").to(z), batch, "inputs", shared=True
            )
        self.model.check_call(len(z), z.dtype, inputs is not None)
        with arguments.running(z, generator, tuple(given.shape)):
            old = batched(state if state.mean.dtype == z.dtype else state.to(z.dtype))
            new, _ = self._step(old, z, inputs, None, generator, False)
        if z.device.type == "cpu" and not torch.compiler.is_compiling():
            diagnostics.report(new._record, since=int(old.num_steps.max()))
        return unbatched(new) if batch is None else new

    def forward(
        self,
        z: ArrayLike,
        inputs: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        keep_cov: bool = True,
        progress: bool = False,
    ) -> FilterResult:
        """Filter whole sequences.

        Args:
            z: observations [B, T, M], [T, M], or [T] for one scalar sensor. NaN means missing.
            inputs: [B, T, U] or [T, U]. Row t goes with the step into x_t and with z_t.
            lengths: [B], for a padded batch. What the padding holds does not matter.
            generator: the source of all random draws.
            state: a belief to go on from, in the place of the prior.
            keep_cov: false keeps standard deviations only, which saves T x D x D numbers.
            progress: show a progress bar.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data.z, generator, data.given_shape):
            self._check_memory(data, keep_cov)
            history = History(data, keep_cov)
            for belief, _ in self._scan(data, state, generator, progress):
                history.append(belief)
            return history.result()

    def forecast(
        self,
        state: FilterState,
        num_steps: int,
        inputs: ArrayLike | None = None,
        generator: Generator | None = None,
    ) -> Forecast:
        """Predict the next states and observations from ``state``, such as ``result.state``.

        ``inputs`` [B, num_steps, U] are those of the future steps.
        """
        self._check_state(state)
        return forecast(self.model, self._scan, state, num_steps, inputs, generator)

    def _scan(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        progress: bool,
    ) -> Iterator[tuple[FilterState, Prediction | None]]:
        """Step through ``data``, and read the record of failures once, at the end."""
        batch, steps, _ = data.z.shape
        since = 0
        if state is None:
            like = data.z.new_empty(batch, 1, 1)
            state = start.prior_state(self.model, like, self._carry_shapes(), self.num_particles)
        else:
            self._check_state(state)
            state = batched(state).to(data.z.dtype)
            if len(state.mean) != batch:
                raise ValueError(f"`state` is for {len(state.mean)} sequences, but `z` has {batch}")
            since = 0 if state.mean.is_meta else int(state.num_steps.min())
        eager = not (self.fused or data.z.is_meta or torch.compiler.is_compiling())
        complete = eager and not bool(data.z.isnan().any())
        # Slices of one tensor would each send a gradient of its whole size back.
        rows = [
            [None] * steps if v is None else v.unbind(1) for v in (data.z, data.inputs, data.active)
        ]
        for t in _progress(steps) if progress else range(steps):
            z = rows[0][t]
            assert z is not None
            state, prediction = self._step(state, z, rows[1][t], rows[2][t], generator, complete)
            yield state, prediction
        if not torch.compiler.is_compiling():
            diagnostics.report(state._record, since)

    def _check_memory(self, data: Sequences, keep_cov: bool, copies: int = 1) -> None:
        """Refuse a job that cannot fit. The estimate leaves the autograd graph out."""
        batch, steps, sensors = data.z.shape
        size = self.model.state_size
        carried = sum(math.prod(shape) for shape in self._carry_shapes().values())
        working = 8 * self._numbers_per_sequence(sensors) + 4 * batch * (carried + size**2)
        kept = 2 * batch * steps * (2 * size + 2 + keep_cov * copies * size**2)
        if kept > working:
            advice = "pass fewer steps or sequences at once" + ", or keep_cov=False" * (
                keep_cov and copies == 1
            )
        else:
            advice = (
                "lower `num_particles`"
                if self.num_particles > size
                else "pass fewer sequences at once"
            )
        require_memory((working + kept) * data.z.element_size(), data.z.device, advice)

    def _check_state(self, state: FilterState) -> None:
        if not isinstance(state, FilterState):
            raise TypeError(
                f"`state` must come from initial_state or step, not be a {type(state).__name__}"
            )
        lead = state.mean.ndim - 1
        found = {key: tuple(value.shape[lead:]) for key, value in state._carry.items()}
        if state.mean.shape[-1] != self.model.state_size or found != self._carry_shapes():
            raise ValueError(
                "`state` comes from another kind of filter or model: it has "
                f"{state.mean.shape[-1]} "
                f"coordinates and holds {found}, not {self.model.state_size} and "
                f"{self._carry_shapes()}"
            )
        if state.mean.device != self.model.device:
            raise ValueError(
                f"`state` is on {state.mean.device}, but the filter is on {self.model.device}"
            )

    def _step(
        self,
        state: FilterState,
        z: Tensor,
        inputs: Tensor | None,
        active: Tensor | None,
        generator: Generator | None,
        complete: bool,
    ) -> tuple[FilterState, Prediction | None]:
        # Fresh copies: no stride reveals the sequence's length to the compiler.
        z, inputs = _fresh(z), None if inputs is None else _fresh(inputs)
        if not state._started:
            state = start.checked(self.model, state, z, inputs)
            state = replace(state, _carry=self._first_carry(state, generator), _started=True)
        size = chunk_size(len(z), self._numbers_per_sequence(z.shape[-1]) // 4 + 1, z.device)
        if size == len(z):
            return self._dispatch(state, z, inputs, active, generator, complete)
        results = []
        for first in range(0, len(z), size):
            part = slice(first, first + size)
            rest = [None if value is None else value[part] for value in (inputs, active)]
            piece = combine(lambda value, part=part: value[part], state)
            results.append(self._dispatch(piece, z[part], rest[0], rest[1], generator, complete))
        predictions = [prediction for _, prediction in results if prediction is not None]
        joined = (
            Prediction(*map(torch.cat, zip(*predictions, strict=True))) if predictions else None
        )
        return concatenate([state for state, _ in results]), joined

    def _dispatch(
        self,
        state: FilterState,
        z: Tensor,
        inputs: Tensor | None,
        active: Tensor | None,
        generator: Generator | None,
        complete: bool,
    ) -> tuple[FilterState, Prediction | None]:
        if self.fused and not z.is_meta and not torch.compiler.is_compiling():
            args = (self, combine(_fresh, state), z, inputs, None, False)
            new, prediction = self._fusion.run(_whole_step, generator, *args)
        else:
            new, prediction = _whole_step(self, state, z, inputs, generator, complete)
        if active is not None:
            new = combine(lambda a, b: select(active, a, b), new, state)
        return new, prediction

    def extra_repr(self) -> str:
        names = ("num_particles", "num_components", "flow", "gradient", "fused")
        return ", ".join(f"{name}={vars(self)[name]!r}" for name in names if name in vars(self))


def _whole_step(
    owner: Filter,
    state: FilterState,
    z: Tensor,
    inputs: Tensor | None,
    generator: Generator | None,
    complete: bool,
) -> tuple[FilterState, Prediction | None]:
    faults = Faults(z)
    faults.require("z", ~z.isinf().any(-1))
    if inputs is not None:
        faults.require_finite("inputs", inputs)
    update = owner._advance(state, Step(owner.model, z, inputs, generator, faults, complete))
    count = (~z.isnan()).sum(-1)
    log_likelihood = torch.where(count > 0, update.log_likelihood, 0.0)
    faults.require(
        "overflow", (update.mean.sum(-1) + update.cov.sum((1, 2)) + log_likelihood).isfinite()
    )
    ess = (
        torch.full_like(log_likelihood, owner.num_particles)
        if update.ess is None
        else update.ess.detach()
    )
    collapsed = ess < min(1.5, 0.1 * owner.num_particles)
    warning = diagnostics.alarm(collapsed, update.surprise, count) * (count > 0)
    record = diagnostics.updated(state._record, state.num_steps, faults.code, warning)
    total = state.log_likelihood + log_likelihood
    new = FilterState(
        update.mean,
        update.cov,
        total,
        log_likelihood,
        ess,
        state.num_steps + 1,
        record,
        update.carry,
        True,
    )
    return new, update.prediction


def _fresh(value: Tensor) -> Tensor:
    return value.clone(memory_format=torch.contiguous_format)


def _progress(steps: int) -> Iterator[int]:
    from tqdm.auto import trange

    return iter(trange(steps, unit="step", leave=False, delay=0.5))
