"""What all filters share: a step on an immutable state, and a run through whole sequences."""

from contextlib import nullcontext
from functools import partial

import torch
from torch import Generator, Tensor

from ..backend.device_sync import reads_are_free
from ..backend.precision import precise_backward
from ..loop import arguments, diagnostics, start
from ..loop.algorithm import Algorithm
from ..loop.arguments import Sequences
from ..loop.call import Call, Finished, progress_bar
from ..loop.forecast import forecast, innovations, observed
from ..loop.fusion import Fusion
from ..loop.memory_estimate import check_memory
from ..loop.missing_inputs import filled
from ..loop.results import Estimate, FilterResult, Forecast, Innovations, as_given
from ..loop.run import SaveOptions
from ..loop.state import FilterState, batched, combine, unbatched
from ..loop.stepping import Half
from ..models.state_space import StateSpaceModel
from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import select
from ..parallel.scan import by_associative_scan
from ..parallel.shooting import by_multiple_shooting
from ..step.interface import Belief


class Filter(Algorithm):
    """The base of every filter. A filter holds a model and settings, but never a belief."""

    def __init__(self, model: StateSpaceModel, *, fused: bool = False) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"`model` must be a StateSpaceModel, not {type(model).__name__}")
        self.model = model
        self.fused = fused
        self._fusion = Fusion()

    def initial_state(self, batch_size: int | None = None) -> FilterState:
        """The belief about x_0. Without ``batch_size`` it has no batch axis."""
        batch = 1 if batch_size is None else positive_int(batch_size, "batch_size")
        self.model._check_call(batch, self.model.dtype, has_inputs=False)
        like = self.model.template.new_empty(1, 1, 1, dtype=self.model.dtype).expand(batch, 1, 1)
        check_memory(self, like, kept_matrices=0)
        state = start.prior_state(self, like)
        return unbatched(state) if batch_size is None else state

    def step(
        self,
        state: FilterState,
        z: Structured,
        inputs: Structured | None = None,
        generator: Generator | None = None,
    ) -> FilterState:
        """Take in one observation ``z`` [B, M], with ``inputs`` [B, U], and return the new belief.

        On a GPU a failure is recorded in the state instead of raised; see `FilterState.check`.
        """
        return self._one(state, z, inputs, generator, None)

    def predict(
        self,
        state: FilterState,
        inputs: Structured | None = None,
        generator: Generator | None = None,
    ) -> FilterState:
        """The first half of a `step`: the belief about the next state, before its observation."""
        return self._one(state, None, inputs, generator, "predict")

    def update(
        self,
        state: FilterState,
        z: Structured,
        inputs: Structured | None = None,
        generator: Generator | None = None,
    ) -> FilterState:
        """The second half: take in an observation of the state that is believed in. No time passes.

        It sees only the predicted belief. So `PFGPF` cannot look back through f here, as its
        `step` may, and `PFPF` has no transition to flow under, and only weighs its particles.
        """
        return self._one(state, z, inputs, generator, "update")

    def reset(self, state: FilterState, where: ArrayLike) -> FilterState:
        """``state``, with the sequences for which ``where`` [B] is true back at the prior."""
        self._check_state(state)
        flags = torch.as_tensor(where, device=state.mean.device)
        if flags.dtype != torch.bool or flags.shape != state.mean.shape[:-1]:
            raise ValueError(
                f"`where` must be booleans of shape {tuple(state.mean.shape[:-1])}, not "
                f"{flags.dtype} of shape {tuple(flags.shape)}"
            )
        if reads_are_free(flags) and not flags.any():
            return state
        fresh = self.initial_state(len(flags) if flags.ndim else None).to(state.mean.dtype)
        return combine(partial(select, flags), fresh, state)

    @precise_backward
    def _one(
        self,
        state: FilterState,
        z: Structured | None,
        inputs: Structured | None,
        generator: Generator | None,
        half: Half | None,
    ) -> FilterState:
        self._check_state(state)
        if z is None and half != "predict":
            raise TypeError("`z` must be an array of real numbers; write NaN for a missing one")
        data = arguments.one_row(self.model, state.mean, z, inputs)
        with arguments.running(data, generator):
            old = start.in_dtype(self, batched(state), data.z)
            call = Call(self, SaveOptions(half=half), data, old, generator)
            call.stepwise(1)
            new = call.finish().state
        if reads_are_free(data.z) or (data.z.is_cpu and torch.compiler.is_compiling()):
            new = diagnostics.reported(
                self, new, new._record, old.num_steps.max() - int(half == "update")
            )
        return new if state.mean.ndim == 2 else unbatched(new)

    @precise_backward
    def forward(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        keep_cov: bool = True,
        keep_predicted: bool = False,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> FilterResult:
        """Filter whole sequences.

        Args:
            z: observations [B, T, M], [T, M], or [T] for one scalar sensor; images [B, T, ...];
                or a dict of these for several sensors. NaN means missing.
            inputs: [B, T, U], [T, U], images or a dict. Row t goes with the step into x_t and z_t.
            lengths: [B], for a padded batch. What the padding holds does not matter.
            generator: the source of all random draws.
            state: a belief to go on from, in the place of the prior.
            keep_cov: false keeps standard deviations only, which saves T x D x D numbers.
            keep_predicted: also give each step's prediction, as ``result.predicted``.
            parallel: true runs pieces of long sequences side by side, for any filter with one
                Gaussian. By default only a linear model is run in parallel, by an associative
                scan; false takes every step in turn.
            progress: show a progress bar.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data, generator):
            check_memory(self, data.z, kept_matrices=keep_cov * (1 + keep_predicted))
            saves = SaveOptions(keep_cov, predicting=keep_predicted)
            run = self._run(data, state, generator, saves, parallel, progress)
            return as_given(run.result(), data)

    @precise_backward
    def forecast(
        self,
        state: FilterState,
        num_steps: int,
        inputs: Structured | None = None,
        generator: Generator | None = None,
        *,
        parallel: bool | None = None,
    ) -> Forecast:
        """Predict the next states and observations from ``state``, such as ``result.state``.

        ``inputs`` [B, num_steps, U] are those of the future steps, and ``parallel`` is as for a
        call of the filter.
        """
        self._check_state(state)
        steps = batched(state).mean[:, :1, None].expand(-1, positive_int(num_steps, "num_steps"), 1)
        check_memory(self, steps, kept_matrices=2 * self._is_dense)
        ahead = partial(self._forecasts, state=state, generator=generator, parallel=parallel)
        return forecast(self.model, ahead, state, num_steps, inputs, generator)

    def _forecasts(
        self,
        data: Sequences,
        observes: bool,
        state: FilterState,
        generator: Generator | None,
        parallel: bool | None,
    ) -> tuple[Estimate, Estimate | None]:
        """Of the states through blank ``data``, and of the observations if it ``observes``."""
        columns = self._run(data, state, generator, SaveOptions(), parallel).columns
        seen = observed(self.model, columns, data, generator) if observes else None
        return Estimate(*columns.moments()), seen

    @precise_backward
    def innovations(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> Innovations:
        """Predict each step from the observations before it, to check a model against its data.

        The arguments are those of a call of the filter.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        with arguments.running(data, generator):
            check_memory(self, data.z, kept_matrices=2 * self._is_dense)
            found = self._predictions(data, state, generator, parallel, progress)
            return innovations(self.model, *found, data)

    def _predictions(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        parallel: bool | None,
        progress: bool,
    ) -> tuple[Estimate, Estimate]:
        """Of each step's state and observation, from the observations before it."""
        run = self._run(data, state, generator, SaveOptions(predicting=True), parallel, progress)
        assert run.predicted is not None
        data = data._replace(inputs=filled(data.inputs))
        return Estimate(*run.predicted.moments()), observed(
            self.model, run.predicted, data, generator
        )

    def _state_of(
        self, mean: Tensor, cov: Tensor, steps: Tensor, generator: Generator | None
    ) -> FilterState:
        """The state that believes in N(mean, cov) after so many ``steps`` [B]."""
        zero, carry = mean.new_zeros(len(mean)), self._carry_of(Belief(mean, cov, {}), generator)
        record = steps.new_zeros(len(steps), 4)
        return FilterState(mean, cov, zero, zero, zero + 1, steps, record, carry, True)

    def _run(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        saves: SaveOptions,
        parallel: bool | None,
        progress: bool = False,
    ) -> Finished:
        """Step through ``data``, and read the record of failures once, at the end."""
        if parallel not in (None, False, True):
            raise TypeError(f"`parallel` must be True, False or None, not {parallel!r}")
        if parallel and not self._has_one_gaussian:
            raise ValueError(
                f"parallel=True needs a belief that is one Gaussian, which {type(self).__name__} "
                "has not; use PFGPF, GPF, FlowFilter, EKF or UKF"
            )
        batch = len(data.z)
        if state is None:
            like = data.z.new_empty(batch, 1, 1)
            state = start.prior_state(self, like)
        else:
            self._check_state(state)
            if len((state := batched(state)).mean) != batch:
                raise ValueError(f"`state` is for {len(state.mean)} sequences, but `z` has {batch}")
            state = start.in_dtype(self, state, data.z)
        call = Call(self, saves, data, state, generator)
        with progress_bar(call.left) if progress else nullcontext() as call.bar:
            if parallel is not False:
                by_associative_scan(call, is_asked=bool(parallel))
            if parallel and not call.is_scanned:
                by_multiple_shooting(call)
            call.stepwise(call.left)
        run = call.finish()
        found = diagnostics.reported(
            self, (run.state, run.columns), run.state._record, state.num_steps.min()
        )
        return run._replace(state=found[0], columns=found[1])

    def _check_state(self, state: FilterState) -> None:
        if not isinstance(state, FilterState):
            raise TypeError(
                f"`state` must come from initial_state or step, not be a {type(state).__name__}"
            )
        lead = state.mean.ndim - 1
        found = {key: tuple(value.shape[lead:]) for key, value in state._carry.items()}
        if state.mean.shape[-1] != self.model.state_size or found != self.carry_shapes():
            raise ValueError(
                "`state` comes from another kind of filter or model, or from another number of "
                f"particles or members: it has the size {state.mean.shape[-1]} and holds {found}, "
                f"where this filter needs {self.model.state_size} and {self.carry_shapes()}"
            )
        if state.mean.device != self.model.device:
            raise ValueError(
                f"`state` is on {state.mean.device}, but the filter is on {self.model.device}"
            )

    def extra_repr(self) -> str:
        names = "num_particles", "num_components", "flow", "joint_update", "bounded_cost"
        shown = [name for name in (*names, "gradient", "fused") if name in vars(self)]
        return ", ".join(f"{name}={vars(self)[name]!r}" for name in shown)
