"""What all filters share: a step on an immutable state, and a run through whole sequences."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read, reads_are_free
from ..backend.precision import precise_backward
from ..forecasts.forecast import blank_data, checked_count, innovations
from ..forecasts.paths import as_belief, drawn_ahead, estimate_of, read_along
from ..forecasts.readings import belief_of, readings_of
from ..loop import arguments, diagnostics, start, unconstrained
from ..loop.algorithm import Algorithm
from ..loop.arguments import Sequences
from ..loop.call import Call, Finished, progress_bar
from ..loop.fusion import Fusion
from ..loop.memory_estimate import check_memory
from ..loop.online import next_state
from ..loop.results import FilterResult, Forecast, Innovations, as_given
from ..loop.run import SaveOptions
from ..loop.state import FilterState, batched, combine, unbatched
from ..loop.stepping import Half
from ..models.state_space import StateSpaceModel
from ..models.structure import Structured
from ..models.values import ArrayLike, positive_int
from ..numerics.linalg import select
from ..numerics.support import Support
from ..parallel.linear_model import may_be_linear, system_of
from ..parallel.scan import by_associative_scan
from ..parallel.shooting import by_multiple_shooting
from ..step.interface import Belief
from ..step.parts import Sensors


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
        if state._support_key is not None:
            support = Support.of(state._support_key)
            fresh = unconstrained.entered(fresh, support, not self.model.prior._is_bounded)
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
            new = next_state(Call(self, SaveOptions(half=half), data, old, generator))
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
        keep_particles: bool = False,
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
            keep_particles: of a filter that carries particles or an ensemble, keep each step's.
                The result's quantiles and densities are then theirs.
            parallel: true runs pieces of long sequences side by side, for any filter with one
                Gaussian. By default only a linear model is run in parallel, by an associative
                scan; false takes every step in turn.
            progress: show a progress bar.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        if keep_particles and not self._carries_the_prior:
            raise ValueError(f"{type(self).__name__} carries no particles for `keep_particles`")
        with arguments.running(data, generator):
            saves = SaveOptions(keep_cov, predicting=keep_predicted, particles=keep_particles)
            self._check_memory(data.z, keep_cov * (1 + keep_predicted), saves)
            run = self._run(data, state, generator, saves, parallel, progress)
            return as_given(run.result(keep_cov), data)

    @precise_backward
    def forecast(
        self,
        state: FilterState,
        num_steps: int,
        inputs: Structured | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int | None = None,
        parallel: bool | None = None,
    ) -> Forecast:
        """Predict the next states and observations from ``state``, such as ``result.state``.

        Args:
            state: the belief to start from.
            num_steps: how far ahead.
            inputs: [B, num_steps, U], those of the future steps.
            generator: the source of all random draws.
            num_samples: draw so many whole paths from the model, as the ``samples``. They then
                stand for each step's belief too, in the place of the filter's own predictions,
                unless the model is linear and Gaussian.
            parallel: as for a call of the filter. Paths are drawn step by step.
        """
        self._check_state(state)
        first, steps = batched(state), positive_int(num_steps, "num_steps")
        saves = SaveOptions(self._is_dense, particles=num_samples is None)
        self._check_memory(first.mean[:, :1, None].expand(-1, steps, 1), 2, saves)
        data, observes = blank_data(self.model, first.mean, steps, inputs, generator)
        count, paths = checked_count(self, num_samples, data.z), None
        first = start.in_dtype(self, first, data.z)
        with arguments.running(data, generator):
            is_exact = count is not None and self._is_exact(first, data)
            if count is not None:
                x = self._draws_of(first, count, generator)
                paths = drawn_ahead(self.model, x, data.inputs, steps, self._is_dense, generator)
            if paths is None or is_exact:
                parallel = True if parallel is None and paths is not None else parallel
                run = self._run(data, first, generator, saves, parallel)
                states = run.estimate(run.beliefs)
            else:
                states = estimate_of(as_belief(paths), self._is_dense)
            readings = readings_of(self, belief_of(states), data)
            if paths is None:
                seen = readings.packed(*readings.moments(generator), None) if observes else None
            else:
                states = replace(states, _draws=paths.mT)
                seen = read_along(readings, paths, generator, not is_exact) if observes else None
        return as_given(Forecast(states, seen), data._replace(given_shape=(1, *state.mean.shape)))

    @torch.no_grad()
    def _is_exact(self, state: FilterState, data: Sequences) -> bool:
        """Whether the model is linear and Gaussian, and this filter then is Kalman's."""
        model, like = self.model, state.mean.unsqueeze(1)
        if not (self._is_dense and can_read(like) and may_be_linear(model)):
            return False
        is_kalman = self._is_kalman(Sensors(model.observation, like, data.z))
        return is_kalman and system_of(model, data.between(0, 1), state._belief) is not None

    def _draws_of(self, state: FilterState, count: int, generator: Generator | None) -> Tensor:
        """[B, count, D]. A sequence that is at its prior draws from that."""
        found = state._shape.draws(count, generator)
        if state._started is not False:
            return found
        return select(state._is_fresh, self.model.prior(found[..., :1]).sample(generator), found)

    @precise_backward
    def innovations(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int | None = None,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> Innovations:
        """Predict each step from the observations before it, to check a model against its data.

        ``num_samples`` adds so many draws of each prediction, which are independent from step to
        step. The other arguments are those of a call of the filter.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        count = checked_count(self, num_samples, data.z)
        saves = SaveOptions(self._is_dense, predicting=True, particles=True)
        with arguments.running(data, generator):
            self._check_memory(data.z, 2, saves)
            run = self._run(data, state, generator, saves, parallel, progress)
            assert run.predicted is not None
            readings = readings_of(self, belief_of(states := run.estimate(run.predicted)), data)
            return as_given(innovations(states, readings, data, count, generator), data)

    def _check_memory(self, z: Tensor, matrices: int, saves: SaveOptions) -> None:
        check_memory(self, z, matrices * self._is_dense, saves.particles)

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
        if (run := call.finish()).is_quiet:
            return run
        found = diagnostics.reported(
            self, (run.state, run.beliefs), run.state._record, state.num_steps.min()
        )
        return run._replace(state=found[0], beliefs=found[1])

    def _check_state(self, state: FilterState) -> None:
        if not isinstance(state, FilterState):
            raise TypeError(
                f"`state` must come from initial_state or step, not be a {type(state).__name__}"
            )
        lead = state.mean.ndim - 1
        found = {key: tuple(value.shape[lead:]) for key, value in state._belief.carry.items()}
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
