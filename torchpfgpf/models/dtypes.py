"""The dtype in which a call computes. Data are rounded on request, or where nothing is lost."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..backend.device_sync import can_read
from ..errors import FilterWarning
from .structure import is_tensors
from .values import BLUR

# Float32 serves while its spacing is below this share of the data's differences, of the sensors'
# noise, and of one.
_HARMLESS = 1e-3
_SPACING = torch.finfo(torch.float32).eps


def given_dtype(model: Any, given: Any, z: Tensor, usual: torch.dtype) -> torch.dtype:
    """The one that the observations ask for, which were ``given`` so and then read as ``z``."""
    if is_tensors(given):
        return z.dtype if z.dtype in (torch.float32, torch.float64) else usual
    parts = given.values() if isinstance(given, Mapping) else [given]
    is_array = any(hasattr(part, "__array__") for part in parts)
    is_wide = is_array and z.dtype == array_dtype(model) == torch.float64
    return torch.float64 if is_wide else usual


def array_dtype(model: Any) -> torch.dtype:
    """For float64 that is NumPy's default, and not the caller's choice. Networks keep their own."""
    return model.dtype if _must_round(model) or model._network_weights() else torch.float64


def working_dtype(
    model: Any, dtype: torch.dtype, z: Tensor | None, inputs: Tensor | None
) -> torch.dtype:
    """``dtype``, or float64 if that would blur ``z`` or the ``inputs``; each [..., T, n]."""
    if dtype == torch.float64:
        return dtype
    for name, value in (("z", z), ("inputs", inputs)):
        if value is None or value.dtype not in (torch.float64, torch.long, torch.int):
            continue
        if not (can_read(value) and value.numel()):
            continue
        value = value.detach().cpu().double().nan_to_num(torch.nan, torch.nan, torch.nan)
        noise = _noise_spacings(model, value) if name == "z" else 0.0
        share = max(noise, _difference_spacings(value))
        if not _must_round(model):
            if max(share, _SPACING * float(value.nan_to_num().abs().max())) > _HARMLESS:
                return torch.float64
        elif share > 4 * BLUR:  # The mean error of rounding is a quarter of the spacing.
            warnings.warn(
                f"float32 has too few digits for `{name}`, and rounds away differences that "
                "matter. Call .double() on the filter, or subtract an offset first",
                FilterWarning,
                stacklevel=2,
            )
    return dtype


def _must_round(model: Any) -> bool:
    return model._is_narrowed or model.device.type == "mps"


def _noise_spacings(model: Any, z: Tensor) -> float:
    """Float32's widest spacing at the readings, in deviations of their noise if that is fixed."""
    noise = model.observation._fixed_noise()
    if noise is None or not can_read(model.template) or z.numel() % (size := noise.size or 1):
        return 0.0
    with torch.no_grad():
        std = noise(model.template.float(), None, size).variances().flatten().cpu().sqrt()
    return float((_SPACING * z.reshape(-1, size).abs() / std).nan_to_num().max())


def _difference_spacings(value: Tensor) -> float:
    """The same in the median difference between sequences, steps or columns, at its worst."""
    worst = 0.0
    for axis in range(max(value.ndim - 3, 0), value.ndim):
        if (count := value.shape[axis] - 1) > 0:
            shares = _SPACING * (value.narrow(axis, 1, count) / value.diff(dim=axis)).abs()
            shares = shares.nan_to_num(torch.nan, torch.nan)
            shares = shares.reshape(-1, shares.shape[-1] if value.ndim > 1 else 1)
            worst = max(worst, float(shares.nanmedian(0).values.nan_to_num().max()))
    return worst
