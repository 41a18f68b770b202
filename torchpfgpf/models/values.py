"""Reading and checking the numbers that callers give."""

import math
import operator
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backend.memory import require_memory
from ..errors import LimitError
from ..numerics.angles import Angles

# Rounding matters once it is this share of a difference, or of a noise's standard deviation.
BLUR = 0.05

# The most of each size that a caller may pass; docs/limits.md lists them.
LIMITS = {
    **dict.fromkeys(["num_steps", "batch_size", "num_particles", "num_samples"], 10**8),
    **dict.fromkeys(["state_size", "observation_size", "input_size", "output_size"], 10**8),
    **dict.fromkeys(["num_members", "num_anchors", "num_readings", "horizon"], 10**6),
    **dict.fromkeys(["hidden_size", "hidden_sizes", "tracks", "priors", "runs"], 10**6),
    **dict.fromkeys(["num_components", "num_bins", "grid_size"], 10**4),
    **dict.fromkeys(["num_layers", "range_components"], 10**3),
}
_BYTES_TO_BUILD = 256  # For each state.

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
                if array.dtype == object and (pandas := sys.modules.get("pandas")):
                    array = np.ma.array(
                        np.where(pandas.isna(array.data), np.nan, array), mask=array.mask
                    )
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
    tensor = as_tensor(value, name).detach().clone(memory_format=torch.contiguous_format)
    device = tensor.device if isinstance(value, Tensor) else default_device()
    return nn.Parameter(tensor if own else tensor.to(device, torch.get_default_dtype()))


def positive_int(value: int, name: str, least: int = 1, most: float | None = None) -> int:
    """``most`` is by default the limit of a size with that ``name``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}")
    if value > (most := most or LIMITS.get(name, math.inf)):
        raise LimitError(f"`{name}` is {value:,}, but its limit is {most:,}")
    return int(value)


def field_size(size: int, least: int = 1) -> int:
    """A ready model's ``state_size``, unless building it would take too much memory."""
    size = positive_int(size, "state_size", least)
    require_memory(_BYTES_TO_BUILD * size, torch.device("cpu"), "lower the size of the state")
    return size


def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    """A layer, unless it is too large for the memory."""
    needed = inputs * outputs * torch.get_default_dtype().itemsize
    require_memory(needed, default_device(), f"a layer of {inputs:,} by {outputs:,} is too large")
    return nn.Linear(inputs, outputs, bias)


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


def default_device() -> torch.device:
    """That of a ``with torch.device(...)`` block too."""
    return torch.empty(0).device
