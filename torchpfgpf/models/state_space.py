"""A state-space model:  x_0 ~ prior,  x_t ~ transition(x_{t-1}),  z_t ~ observation(x_t)."""

from collections.abc import Sequence
from functools import reduce
from itertools import chain

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from ..numerics.ambient import drawing_from, full_precision
from ..numerics.memory import require_memory
from .arrays import Array
from .distributions import tensors
from .functions import UserFunction
from .observation import BaseObservation
from .prior import DistributionPrior, Gaussian
from .transition import BaseTransition
from .values import ArrayLike, as_tensor, indices, narrowed, positive_int


class StateSpaceModel(nn.Module):
    """The one description of a system that every filter takes.

    Args:
        prior: a `Gaussian`, or any ``torch.distributions.Distribution``, for x_0.
        transition: a `GaussianTransition`, a `ContinuousTransition` or a `Transition`.
        observation: a `GaussianObservation` or an `Observation`.
        angles: the coordinates of the state that are angles in radians, counted from 0. The
            transition may wrap them or not.
        exchangeable: says that the state is so many equal blocks in a row, such as targets, whose
            order the observation cannot tell. `PFGPF` then keeps to one order of them.
    """

    template: Tensor
    angles: tuple[int, ...] = ()
    exchangeable: int | None = None
    _is_inspected = False
    _batch: int | None = None  # The one batch size that a function fits, if it fits only one.

    def __init__(
        self,
        prior: Gaussian | Distribution,
        transition: BaseTransition,
        observation: BaseObservation,
        *,
        angles: Sequence[int] | None = None,
        exchangeable: int | None = None,
    ) -> None:
        super().__init__()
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
        if exchangeable is not None:
            self.exchangeable = positive_int(exchangeable, "exchangeable")
            if self.state_size % self.exchangeable:
                raise ValueError(
                    f"`exchangeable` is the number of equal blocks, but {exchangeable} does not "
                    f"divide the state's {self.state_size} coordinates"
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

    def _decays(self) -> dict[nn.Parameter, float]:
        """The weights that the default optimiser is to shrink, and how fast."""
        return {}

    def _functions(self) -> list[UserFunction]:
        return [module for module in self.modules() if isinstance(module, UserFunction)]

    def _network_weights(self) -> list[Tensor]:
        """The weights of the torch layers among the model's callables."""
        layers = [m for f in self._functions() for m in f.modules()]
        layers = [m for m in layers if type(m).__module__.startswith("torch.nn.")]
        return [p for layer in layers for p in layer.parameters(recurse=False)]

    def check_call(self, batch_size: int, dtype: torch.dtype, has_inputs: bool) -> None:
        """Raise unless the model can run on such a batch."""
        if self.prior.batch_size not in (1, batch_size):
            raise ValueError(
                f"`prior` is for {self.prior.batch_size} sequences, but the batch has {batch_size}"
            )
        if has_inputs and not self.transition.reads_inputs and not self._functions():
            raise ValueError("`inputs` were passed, but the model has no callable to read them")
        for weight in self._network_weights():
            if weight.dtype != dtype:
                raise TypeError(
                    f"the data are {dtype}, but a network in the model is {weight.dtype}; "
                    "convert one of them with .to()"
                )

    def simulate(
        self,
        num_steps: int,
        batch_size: int | None = None,
        inputs: ArrayLike | None = None,
        generator: Generator | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw states x_1..x_T [B, T, D] and their observations [B, T, M].

        Without ``batch_size`` there is no B, unless the prior or ``inputs`` has one.
        ``inputs`` is [B, T, U], or [T, U] for all sequences alike.
        """
        positive_int(num_steps, "num_steps")
        u = None if inputs is None else as_tensor(inputs, "inputs")
        if batch_size is None and u is not None and u.ndim == 3:
            batch_size = len(u)
        if batch_size is None and self.prior.batch_size > 1:
            batch_size = self.prior.batch_size
        batch = 1 if batch_size is None else positive_int(batch_size, "batch_size")
        like = torch.empty(batch, 1, 1, dtype=self.dtype, device=self.device)
        self.check_call(batch, like.dtype, u is not None)
        u = None if u is None else batch_inputs(u, batch, num_steps, like)
        needed = 4 * batch * num_steps * self.state_size * like.element_size()
        require_memory(needed, like.device, "lower `num_steps` or the number of sequences")
        with drawing_from(generator), full_precision:
            x = self._draw_states(like, num_steps, u, generator)
            _check_draws(x, "transition")
            z = self.observation(x, u).sample(generator)
        _check_draws(z, "observation")
        return (x[0], z[0]) if batch_size is None else (x, z)

    def _draw_start(self, like: Tensor, generator: Generator | None) -> Tensor:
        return self.prior(like).sample(generator)

    def _draw_states(
        self, like: Tensor, steps: int, inputs: Tensor | None, generator: Generator | None
    ) -> Tensor:
        states = [self._draw_start(like, generator)]
        for t in range(steps):
            law = self.transition(states[-1], None if inputs is None else inputs[:, t], generator)
            states.append(law.sample(generator))
        return torch.cat(states[1:], 1)


def _follow_assigned(model: StateSpaceModel, _keys: object) -> None:
    """``load_state_dict(assign=True)`` leaves behind on the meta device what is not stored."""
    if not model.template.is_meta:
        return
    if stored := [value for value in model.state_dict().values() if not value.is_meta]:
        model.template = torch.empty_like(model.template, device=stored[0].device)
        model.observation.place(stored[0].device)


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
    return narrowed(u, like, "inputs").expand(batch, -1, -1)
