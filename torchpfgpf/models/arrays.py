"""The tensors of a model: constants, parameters, and values that are computed from those."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backend.device_sync import can_read
from ..backend.internals import in_transform, version_of
from ..numerics import derivatives
from .values import ArrayLike, as_tensor, default_device

STALE = (
    "{} was computed from parameters once, when the model was built, and does not follow them. "
    "Compute it in a callable, which is read afresh at each call, as in "
    "Gaussian(0, lambda: 1 / (1 - phi**2)); or build the model anew for each step"
)


class Stamp:
    """Tells whether a tensor is still the one that something was worked out from."""

    def __init__(self, tensor: Tensor | None = None) -> None:
        self.tensor, self.version = tensor, None if tensor is None else _version(tensor)

    def fits(self, tensor: Tensor) -> bool:
        if tensor is not self.tensor:
            return False
        return torch.compiler.is_compiling() or self.version == _version(tensor)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stamp, ()


def _version(tensor: Tensor) -> int:
    return -1 if tensor.is_inference() else version_of(tensor)


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy().copy(order="C")


class Array(nn.Module):
    """A tensor of the model: a parameter if it was given as one, else a buffer.

    Python and NumPy numbers are also kept on the host as they were given. So a float32 model holds
    no float64 tensor, which some devices lack, and still gives float64 data their full precision.
    """

    value: Tensor
    if_absent: float | None = None  # What it is in stored weights from before it was added.
    _given: np.ndarray | None = None
    _stamp = Stamp()  # Of the last value that was compared with what was given,
    _agrees = False  # and whether it was that, rounded.
    _wide: Tensor | None = None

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
        if tensor.grad_fn is not None:
            self.origin = Origin(tensor, name)
        elif not tensor.requires_grad:
            # Within a transform of ``torch.func``, a tensor may carry a tangent, and has no memory.
            if not isinstance(value, Tensor):
                self._given = np.array(tensor.tolist()) if in_transform() else _numbers(tensor)
            elif not tensor.is_meta and not in_transform():
                self._given = _numbers(tensor)
            device = tensor.device if isinstance(value, Tensor) else default_device()
            dtype = tensor.dtype if self.sets_dtype else torch.get_default_dtype()
            tensor = tensor.to(device, dtype, copy=True, memory_format=torch.contiguous_format)
        self.register_buffer("value", tensor)
        self._stamp, self._agrees = Stamp(tensor), self._given is not None

    def given(self) -> np.ndarray | None:
        """The numbers that it was made from, unless it has been changed since."""
        value = self.value
        if self._given is None or value.requires_grad:
            return None
        if not self._stamp.fits(value):
            if not (value.is_meta or can_read(value)):
                return None
            rounded = torch.from_numpy(self._given).to(value.dtype)
            self._agrees = value.is_meta or torch.equal(rounded, value.cpu())
            self._stamp, self._wide = Stamp(value), None
        return self._given if self._agrees else None

    def forward(self, like: Tensor) -> Tensor:
        value = self.value
        if like.dtype != torch.float64 or value.dtype == like.dtype:
            return value.to(like.dtype)
        if not torch.compiler.is_compiling() and (given := self.given()) is not None:
            if self._wide is None:
                with torch.inference_mode(False):
                    self._wide = torch.from_numpy(given).to(value.device, copy=True)
            return self._wide
        is_ready = self._wide is not None and self._agrees and self._stamp.fits(value)
        return self._wide if self._wide is not None and is_ready else value.to(like.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Array":
        given, before = self.given(), self.value
        super()._apply(fn, recurse)
        if given is not None and self.value is not before:  # Even `to_empty` keeps a constant.
            self.value = torch.from_numpy(given).to(self.value, copy=True)
            self._stamp, self._wide = Stamp(self.value), None
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # safetensors refuses a transposed parameter.
            destination[f"{prefix}value"] = destination[f"{prefix}value"].contiguous()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        key = f"{prefix}value"
        if self.if_absent is not None:
            state_dict.setdefault(key, torch.full_like(self.value, self.if_absent))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        stored = state_dict.get(key)
        if self._given is not None and isinstance(stored, Tensor) and not stored.is_meta:
            if stored.dtype == torch.float64 and stored.shape == self.value.shape:
                self._given = stored.detach().cpu().numpy().copy()
            self._stamp = Stamp()


class Origin:
    """The parameters that a tensor was computed from. It does not follow them when they change."""

    def __init__(self, tensor: Tensor, name: str) -> None:
        self.tensor, self.is_used = tensor, [False]
        self.advice = STALE.format(f"`{name}`")
        self.leaves: list[Stamp] = []
        if torch.compiler.is_compiling():
            return
        self.leaves = [Stamp(leaf) for leaf in derivatives.leaves(tensor)]
        tensor.register_hook(lambda _, used=self.is_used: used.append(True))

    def is_stale(self) -> bool:
        leaves = [stamp.tensor for stamp in self.leaves if stamp.tensor is not None]
        if not all(map(Stamp.fits, self.leaves, leaves)):
            return True
        if self.is_used[-1] and leaves:
            try:  # A backward pass may have freed its graph.
                torch.autograd.grad(self.tensor, leaves, self.tensor, retain_graph=True)
            except RuntimeError:
                return True
        return False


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


def accepts(fn: Callable[..., Any], count: int) -> bool:
    """Whether ``fn`` can be called with so many arguments."""
    try:
        inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass  # A built-in without a signature: the call itself will tell.
    return True
