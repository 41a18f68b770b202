"""A state-space model:  x_0 ~ prior,  x_t ~ transition(x_{t-1}),  z_t ~ observation(x_t)."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from ..backend.device_sync import can_read
from ..backend.generators import drawing_from
from ..backend.memory import require_memory
from ..backend.precision import full_precision, precise_backward
from ..numerics.layout import Layout, nested
from ..numerics.support import Support
from .arrays import Array, Stamp
from .constraints import Declared, declared_support
from .distributions import tensors
from .dtypes import working_dtype
from .functions import UserFunction
from .inspection import get_to_know
from .observation import BaseObservation
from .places import Period, checked_locations, checked_period
from .prior import DistributionPrior, Gaussian
from .sensors import ObservationDict
from .structure import Structured, flat_series
from .transition import BaseTransition, Transition
from .values import ArrayLike, as_tensor, indices, positive_int

HALF_PRECISION = (
    "Half precision has three digits, which rounds readings and covariances. Keep the filter and "
    "its data in float32; for half precision in its networks, use 'bf16-mixed', '16-mixed' or "
    "torch.autocast, and give the model autocast=True"
)
_BYTES_A_TENSOR = 512  # Beside its numbers.


class StateSpaceModel(nn.Module):
    """The one description of a system that every filter takes.

    Args:
        prior: a `Gaussian`, or any ``torch.distributions.Distribution``, for x_0.
        transition: a `GaussianTransition`, a `ContinuousTransition` or a `Transition`.
        observation: a `GaussianObservation`, an `Observation` or a `LogLikelihood`; or a dict of
            them, for sensors whose readings come as a dict with the same keys.
        support: where the states lie, as one of ``torch.distributions.constraints``, or a list with
            one for each coordinate. A value beyond a bound counts as on it. By default it is that
            of the transition's distribution, such as a Gamma, a Beta or a Dirichlet.
        angles: the coordinates of the state that are angles in radians, counted from 0. The
            transition may wrap them or not.
        exchangeable: says that the state is so many equal blocks in a row, such as targets, whose
            order the observation cannot tell. `PFGPF` then keeps to one order of them.
        locations: for a field, where each coordinate of the state lies; [D] or [D, axes]. Several
            may lie at one place. `LocalFlowFilter` and a local `EnKF` need them.
        period: the length of the axes that wrap round: a number for all, or one for each, with
            None for an axis that has ends.
        autocast: run the model's networks under the caller's ``torch.autocast``. The filter's own
            algebra stays in full precision, and by default so do they.
    """

    template: Tensor
    angles: tuple[int, ...] = ()
    _declared: Support | None = None
    exchangeable: int | None = None
    locations: Tensor | None = None
    period: tuple[float | None, ...] | None = None
    autocast = False
    _has_warned = False
    _is_narrowed = False  # Whether the caller has asked for float32, by `.float()` or `.to()`.
    _stamps: tuple[Stamp, ...] = ()  # See `watch_hidden`.
    _batch: int | None = None  # The one batch size that a function fits, if it fits only one.

    def __init__(
        self,
        prior: Gaussian | Distribution,
        transition: BaseTransition,
        observation: BaseObservation | dict[str, BaseObservation],
        *,
        support: Declared = None,
        angles: Sequence[int] | None = None,
        exchangeable: int | None = None,
        locations: ArrayLike | None = None,
        period: Period = None,
        autocast: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(observation, Mapping | nn.ModuleDict):
            observation = ObservationDict(dict(observation.items()))
        self.autocast = autocast
        for name, part, kind, wanted in (
            ("prior", prior, Gaussian | Distribution, "a Gaussian or a torch distribution"),
            ("transition", transition, BaseTransition, "a GaussianTransition or a Transition"),
            (
                "observation",
                observation,
                BaseObservation,
                "a GaussianObservation or an Observation",
            ),
        ):
            if not isinstance(part, kind):  # type: ignore[arg-type]
                raise TypeError(f"`{name}` must be {wanted}, not {type(part).__name__}")
        self.prior = DistributionPrior(prior) if isinstance(prior, Distribution) else prior
        self.transition = transition
        self.observation = observation
        if observation.last_observed >= self.state_size:
            raise ValueError(
                f"`observed` names coordinate {observation.last_observed}, but the state has "
                f"{self.state_size} coordinates, counted from 0"
            )
        self.angles = tuple(indices(angles, "angles") or ())
        if max(self.angles, default=0) >= self.state_size:
            raise ValueError(
                f"`angles` names coordinate {max(self.angles)}, but the state has "
                f"{self.state_size} coordinates, counted from 0"
            )
        self._declared = declared_support(support, self.state_size, self.angles)
        if exchangeable is not None:
            self.exchangeable = positive_int(exchangeable, "exchangeable")
            if self.state_size % self.exchangeable:
                raise ValueError(
                    f"`exchangeable` is the number of equal blocks, but {exchangeable} does not "
                    f"divide the state's {self.state_size} coordinates"
                )
        self.locations = checked_locations(locations)
        self.period = checked_period(period, self.locations)
        if self.locations is not None and len(self.locations) != self.state_size:
            raise ValueError(
                f"`locations` has {len(self.locations)} rows, but the state has {self.state_size} "
                "coordinates; give each its own, also where several lie at one place"
            )
        arrays = [m.value for m in self.modules() if isinstance(m, Array) and m.sets_dtype]
        if isinstance(prior, Distribution):
            arrays += [value for value in tensors(prior) if value.is_floating_point()]
        dtypes = [value.dtype for value in self._network_weights() or arrays]
        dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype()
        # An empty buffer follows .to(), and so remembers the dtype and the device.
        self.register_buffer("template", torch.empty(0, dtype=dtype), persistent=False)
        for array in self.modules():
            if isinstance(array, Array) and array.given() is not None:
                array.to(dtype)
        held = chain(arrays, self.parameters(), self.buffers())
        if devices := [value.device for value in held if value.device.type != "cpu"]:
            self.to(devices[0])
        self.register_load_state_dict_post_hook(_follow_assigned)

    @property
    def state_size(self) -> int:
        return self.prior.size

    @property
    def dtype(self) -> torch.dtype:
        """The dtype used where no floating-point tensor of observations decides it."""
        return torch.promote_types(self.template.dtype, torch.float32)

    @property
    def device(self) -> torch.device:
        return self.template.device

    @property
    def _support(self) -> Support | None:
        """The declared one; or that of the transition's distribution, once that has been seen."""
        if self._declared is not None or self.angles or type(self.transition) is not Transition:
            return self._declared
        traits = self.transition.fn.traits
        return None if traits is None else traits.support

    def _clipped(self, x: Tensor) -> Tensor:
        return x if self._declared is None else self._declared.clipped(x)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "StateSpaceModel":
        # A mere move keeps both of these dtypes.
        found = {fn(torch.empty(0, dtype=v, device="cpu")).dtype for v in (torch.half, torch.float)}
        if len(found) == 1:
            self._is_narrowed = found != {torch.float64}
        return super()._apply(fn, recurse)

    def _decays(self) -> dict[nn.Parameter, float]:
        """The weights that the default optimiser is to shrink, and how fast."""
        return {}

    @property
    def _num_observed(self) -> int:
        observed = self.observation.observed
        return self.state_size if observed is None else len(observed)

    def _functions(self) -> list[UserFunction]:
        return [module for module in self.modules() if isinstance(module, UserFunction)]

    def _network_weights(self) -> list[Tensor]:
        """The weights of the torch layers among the model's callables."""
        layers = [m for f in self._functions() for m in f.modules()]
        layers = [m for m in layers if type(m).__module__.startswith("torch.nn.")]
        return [p for layer in layers for p in layer.parameters(recurse=False)]

    def _reads_inputs(self) -> bool:
        return self.transition._reads_inputs or any(f.accepts[1] for f in self._functions())

    def _arrange(self, z: Layout | None, size: int | None, inputs: Layout | None) -> None:
        """Tell the parts what the rows of a call's data hold, and under which autocast it is."""
        self.observation._arrange(z, size)
        if inputs is not None and self.transition._reads_inputs:
            raise ValueError("this transition takes dt from `inputs`, which must be [B, T, U]")
        kind = self.device.type
        is_cast = self.autocast and kind != "meta" and torch.is_autocast_enabled(kind)
        autocast = torch.get_autocast_dtype(kind) if is_cast else None
        for function in self._functions():
            if (function.layout, function.autocast, function.batch) != (inputs, autocast, None):
                function.layout, function.autocast, function.batch = inputs, autocast, None
            if function.support is not self._declared:
                function.support = self._declared

    def _check_call(self, batch_size: int, dtype: torch.dtype, has_inputs: bool) -> None:
        """Raise unless the model can run on such a batch."""
        if self.template.dtype != self.dtype:
            raise TypeError(f"the model is {self.template.dtype}. {HALF_PRECISION}")
        if self.prior.batch_size not in (1, batch_size):
            raise ValueError(
                f"`prior` is for {self.prior.batch_size} sequences, but the batch has {batch_size}"
            )
        if has_inputs and not self._reads_inputs():
            raise ValueError(
                "`inputs` were passed, but the model has no callable to read them; one that does "
                "must take (x, u)"
            )
        for weight in self._network_weights():
            if weight.dtype not in (dtype, torch.float32):
                raise TypeError(
                    f"the data are {dtype}, but a network in the model is {weight.dtype}; "
                    "convert one of them with .to()"
                )

    @precise_backward
    def simulate(
        self,
        num_steps: int,
        batch_size: int | None = None,
        inputs: Structured | None = None,
        generator: Generator | None = None,
    ) -> tuple[Tensor, Any]:
        """Draw states x_1..x_T [B, T, D] and their observations [B, T, M], or images or a dict.

        Without ``batch_size`` there is no B, unless the prior or ``inputs`` has one.
        ``inputs`` is [B, T, U], or [T, U] for all sequences alike. The draws are differentiable,
        so detach those that are to serve as data.
        """
        positive_int(num_steps, "num_steps")
        u, layout = (None, None) if inputs is None else flat_series(inputs, "inputs")
        if batch_size is None and u is not None and u.ndim == 3:
            batch_size = len(u)
        if batch_size is None and self.prior.batch_size > 1:
            batch_size = self.prior.batch_size
        batch = 1 if batch_size is None else positive_int(batch_size, "batch_size")
        dtype = working_dtype(self, self.dtype, None, u)
        like = torch.empty(1, 1, 1, dtype=dtype, device=self.device).expand(batch, 1, 1)
        self._check_call(batch, like.dtype, u is not None)
        u = None if u is None else batch_inputs(u, batch, num_steps, like)
        needed = num_steps * (4 * batch * self.state_size * like.element_size() + _BYTES_A_TENSOR)
        require_memory(needed, like.device, "lower `num_steps` or the number of sequences")
        self._arrange(None, None, layout)
        with drawing_from(generator), full_precision:
            if can_read(like):
                start = self.prior(like).sample(Generator(like.device).manual_seed(0))[:, 0]
                get_to_know(self, start.detach(), None if u is None else u[:, 0], None)
            x = self._draw_states(like, num_steps, u, generator)
            _check_draws(x, "transition")
            z = (law := self.observation(x, u)).sample(generator)
        _check_draws(z, "observation")
        x, z = (x[0], z[0]) if batch_size is None else (x, z)
        return x, nested(z, law.layout)

    def _draw_start(self, like: Tensor, generator: Generator | None) -> Tensor:
        return self.prior(like).sample(generator)

    def _draw_states(
        self, like: Tensor, steps: int, inputs: Tensor | None, generator: Generator | None
    ) -> Tensor:
        states = [self._clipped(self._draw_start(like, generator))]
        move = self.transition if self.locations is None else self.transition._simulated
        for t in range(steps):
            law = move(states[-1], None if inputs is None else inputs[:, t], generator)
            states.append(self._clipped(law.sample(generator)))
        return torch.cat(states[1:], 1)


def _follow_assigned(model: StateSpaceModel, _keys: object) -> None:
    """``load_state_dict(assign=True)`` leaves behind on the meta device what is not stored."""
    if not model.template.is_meta:
        return
    if stored := [value for value in model.state_dict().values() if not value.is_meta]:
        model.template = torch.empty_like(model.template, device=stored[0].device)
        model.observation._place(stored[0].device)


def _check_draws(draws: Tensor, name: str) -> None:
    bad = ~draws.isfinite().all(-1)
    if not bad.is_meta and bad.any():
        step, sequence = bad.T.nonzero()[0].tolist()
        raise ValueError(
            f"sequence {sequence}, step {step} (counted from 0): `{name}` gave NaN or infinity; "
            "check its function, its `cov` and the `inputs`"
        )


def batch_inputs(inputs: ArrayLike, batch: int, steps: int, like: Tensor) -> Tensor:
    """``inputs`` of shape [T], [T, U] or [B, T, U] as [B, T, U]."""
    given = as_tensor(inputs, "inputs")
    u = given.unsqueeze(-1) if given.ndim == 1 else given
    u = u.unsqueeze(0) if u.ndim == 2 else u
    if u.ndim != 3 or len(u) not in (1, batch) or u.shape[1] != steps:
        raise ValueError(
            f"`inputs` must have shape ({steps}, U) or ({batch}, {steps}, U), not "
            f"{tuple(given.shape)}"
        )
    return u.to(like).expand(batch, -1, -1)
