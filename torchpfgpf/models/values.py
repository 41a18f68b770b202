"""The numbers, matrices and callables that a model is made of."""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..numerics.angles import Angles

Rows = Sequence[Sequence[float]]
ArrayLike = float | Sequence[float] | Rows | Sequence[Rows] | Tensor | np.ndarray
Series = ArrayLike | Sequence[ArrayLike]


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """``value`` as a real tensor. Python numbers keep their full precision."""
    if not isinstance(value, Tensor):
        try:
            if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
                value = torch.stack(list(value))
            else:
                array: Any = np.ma.asarray(value)
                if value is None or array.dtype.kind in "cSUMm":
                    raise TypeError(f"got {type(value).__name__} of {array.dtype}")
                dtype = np.float32 if array.dtype == np.float32 else np.float64
                value = torch.from_numpy(np.array(array.astype(dtype).filled(np.nan), order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if value.is_complex():
        raise TypeError(f"`{name}` must be real, not {value.dtype}")
    return value


def as_sequences(value: Series, name: str) -> list[Tensor]:
    """A list of [T, n] tensors."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape") and value[0].shape:
        rows = [as_tensor(item, name) for item in value]
    else:
        tensor = as_tensor(value, name)  # type: ignore[arg-type]
        rows = list(tensor) if tensor.ndim >= 3 else [tensor]
    if not rows or any(not 1 <= row.ndim <= 2 or not row.numel() for row in rows):
        raise ValueError(f"`{name}` must be [T], [T, n], [B, T, n], or a list of [T, n] arrays")
    rows = [row.detach().reshape(len(row), -1) for row in rows]
    if len({row.shape[1] for row in rows}) > 1:
        raise ValueError(f"the sequences of `{name}` have different numbers of columns")
    return [row if row.is_floating_point() else row.double() for row in rows]


def parameter(value: ArrayLike, name: str) -> nn.Parameter:
    """A trainable copy of ``value``, in the default dtype unless it is a floating-point tensor."""
    own = isinstance(value, Tensor) and value.is_floating_point()
    tensor = as_tensor(value, name).detach().clone()
    return nn.Parameter(tensor if own else tensor.to(torch.get_default_dtype()))


def positive_int(value: int, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}")
    return int(value)


def indices(values: Sequence[int] | None, name: str) -> list[int] | None:
    if values is None:
        return None
    try:
        indices = [operator.index(value) for value in values]
    except TypeError:
        raise TypeError(f"`{name}` must be a list of integer positions, not {values!r}") from None
    if len(set(indices)) != len(indices) or min(indices, default=0) < 0:
        raise ValueError(f"`{name}` must hold distinct positions, counted from 0; got {indices}")
    return indices


def difference(a: Tensor, b: Tensor, angles: Sequence[int] | None) -> Tensor:
    """``a - b`` [..., D], within half a turn in the coordinates ``angles``."""
    value, positions = a - b, indices(angles, "angles")
    if not positions:
        return value
    if value.ndim == 0 or max(positions) >= value.shape[-1]:
        raise ValueError(
            f"`angles` names coordinate {max(positions)} of the last axis, counted from 0, but the "
            f"shape is {tuple(value.shape)}"
        )
    return value - Angles(positions, value).turns(value)


class Array(nn.Module):
    """A tensor of the model: a parameter if it was given as one, else a buffer."""

    value: Tensor
    if_absent: float | None = None  # What it is in stored weights from before it was added.

    def __init__(self, value: ArrayLike, name: str) -> None:
        super().__init__()
        tensor = as_tensor(value, name)
        if not tensor.is_meta and not tensor.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or infinity")
        # Python numbers and integers do not decide the model's dtype.
        self.sets_dtype = tensor.is_floating_point() and (
            isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
        )
        if isinstance(tensor, nn.Parameter):
            self.value = tensor
            return
        if not tensor.requires_grad:
            tensor = tensor.clone() if tensor.is_floating_point() else tensor.double()
        self.register_buffer("value", tensor)

    def forward(self, like: Tensor) -> Tensor:
        return self.value.to(like.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.if_absent is not None:
            state_dict.setdefault(f"{prefix}value", torch.full_like(self.value, self.if_absent))
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Computed(nn.Module):
    """A callable or module of no arguments, in the place of an `Array`."""

    def __init__(self, fn: Callable[[], ArrayLike], name: str) -> None:
        super().__init__()
        if not accepts(fn, 0):
            raise TypeError(
                f"the prior's `{name}` must be callable without arguments: there is no state to "
                "call it on"
            )
        self.fn, self.name = fn, name

    @property
    def value(self) -> Tensor:
        return as_tensor(self.fn(), self.name)

    def forward(self, like: Tensor) -> Tensor:
        return self.value.to(like)


class Constrained(nn.Module):
    """Holds free parameters. Called, it returns the value in natural units that they stand for."""


class UserFunction(nn.Module):
    """A callable or module, called as ``fn(x)`` or, where there are inputs, ``fn(x, u)``."""

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"`{name}` must be callable, not {type(fn).__name__}")
        self.fn = fn
        self.name = name
        self.accepts = (accepts(fn, 1), accepts(fn, 2))

    def forward(self, x: Tensor, inputs: Tensor | None) -> Any:
        """Call on ``x`` [B, ..., D], with ``inputs`` [B, U] expanded to match."""
        if not self.accepts[inputs is not None]:
            raise TypeError(
                f"`{self.name}` takes (x, u), so pass `inputs`"
                if inputs is None
                else f"`inputs` were passed, so `{self.name}` must take (x, u)"
            )
        if inputs is None:
            return self.fn(x)
        u = inputs.reshape(len(inputs), *[1] * (x.ndim - 2), -1)
        return self.fn(x, u.expand(*x.shape[:-1], -1))


def accepts(fn: Callable[..., Any], count: int) -> bool:
    """Whether ``fn`` can be called with so many arguments."""
    try:
        inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass  # A built-in without a signature: the call itself will tell.
    return True


class Map(nn.Module):
    """``f`` or ``h``: a matrix, a number or a callable, from states [B, K, D] to [B, K, M]."""

    def __init__(self, value: ArrayLike | Callable[..., Tensor], name: str) -> None:
        super().__init__()
        self.name = name
        self.function = UserFunction(value, name) if callable(value) else None
        self.array = None if callable(value) else Array(value, name)
        if self.array is not None and self.array.value.ndim > 2:
            shape = tuple(self.array.value.shape)
            raise ValueError(f"`{name}` must be one matrix or a callable; got shape {shape}")

    def matrix(self, like: Tensor) -> Tensor | None:
        """The matrix that acts on the states ``like``, or None for a callable."""
        if self.array is None:
            return None
        matrix, size = self.array(like), like.shape[-1]
        if matrix.ndim == 0:
            return torch.diag_embed(matrix.expand(size))
        if matrix.shape[-1] != size:
            raise ValueError(
                f"`{self.name}` has shape {tuple(matrix.shape)}, but the state has "
                f"{size} coordinates"
            )
        return matrix.reshape(-1, size)

    def forward(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        matrix = self.matrix(x)
        if matrix is not None:
            return x @ matrix.mT
        assert self.function is not None
        value = self.function(x, inputs)
        if not isinstance(value, Tensor):
            raise TypeError(f"`{self.name}` must return a tensor, not {type(value).__name__}")
        return as_rows(value, x, self.name)


def as_rows(value: Tensor, x: Tensor, name: str) -> Tensor:
    """Check that ``value`` holds a vector, or a number, for each state of ``x`` [B, K, D]."""
    if value.shape == x.shape[:-1]:
        value = value.unsqueeze(-1)
    if value.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"`{name}` must map [..., D] to [..., M], but gave shape {tuple(value.shape)} for "
            f"states of shape {tuple(x.shape)}; index coordinates as x[..., i]"
        )
    return value if value.dtype == x.dtype else value.to(x.dtype)
