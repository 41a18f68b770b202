"""Checking what a caller passes to a filter, and giving it a batch axis."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..backend.generators import drawing_from
from ..backend.precision import full_precision
from ..models.dtypes import given_dtype, working_dtype
from ..models.state_space import StateSpaceModel, batch_inputs
from ..models.structure import Layouts, Structured, flat_series, flat_step, is_tensors, with_layouts
from ..models.values import ArrayLike, as_tensor
from ..numerics.trees import each
from ..step.parts import SizeMismatchError


class Sequences(NamedTuple):
    z: Tensor  # [B, T, M]; NaN in the padding
    inputs: Tensor | None  # [B, T, U]; the last real row repeats in the padding
    active: Tensor | None  # [B, T]; false in the padding
    given_shape: tuple[int, ...]  # With each step's images or dict as one row.
    layouts: Layouts = None, None

    def between(self, first: int, last: int) -> "Sequences":
        """Of those steps alone."""
        if first == 0 and last >= self.z.shape[1]:
            return self
        return self.map(lambda v: v[:, first:last])

    def cut(self, length: int) -> "Sequences":
        """Each sequence as several of that ``length``, which must divide its own."""
        return self.map(lambda v: v.reshape(-1, length, *v.shape[2:]))

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Sequences":
        z, inputs, active = each(fn, (self.z, self.inputs, self.active))
        return Sequences(z, inputs, active, self.given_shape, self.layouts)

    def as_given(self) -> tuple[Structured, Structured | None, Tensor | None]:
        """A filter's first arguments. A sequence that has ended idles for a step, unobserved."""
        lengths = None if self.active is None else self.active.sum(-1).clamp(min=1)
        return *with_layouts(self.layouts, self.z, self.inputs), lengths


def _typed(
    model: StateSpaceModel, given: Structured, z: Tensor, inputs: Tensor | None, usual: torch.dtype
) -> Tensor:
    """``z``, which was ``given`` so, on the model's device and in the dtype of the computation."""
    if is_tensors(given) and z.device != model.device:
        raise ValueError(f"`z` is on {z.device}, but the filter is on {model.device}; use .to()")
    return z.to(model.device, working_dtype(model, given_dtype(model, given, z, usual), z, inputs))


def sequences(
    model: StateSpaceModel,
    z: Structured,
    inputs: Structured | None,
    lengths: ArrayLike | None,
) -> Sequences:
    given, layout = flat_series(z, "z")
    u, input_layout = (None, None) if inputs is None else flat_series(inputs, "inputs")
    given = _typed(model, z, given, u, model.dtype)
    if given.ndim == 0 or given.numel() == 0:
        raise ValueError(f"`z` must have shape [T], [T, M] or [B, T, M], not {tuple(given.shape)}")
    data, active = given if given.ndim == 3 else given.reshape(1, len(given), -1), None
    batch, steps, size = data.shape
    model._check_call(batch, data.dtype, inputs is not None)
    u = None if u is None else batch_inputs(u, batch, steps, data)
    model._arrange(layout, size, input_layout)
    if lengths is not None:
        ends = checked_lengths(lengths, data)
        active = torch.arange(steps, device=data.device) < ends.unsqueeze(-1)
        data = data.masked_fill(~active.unsqueeze(-1), torch.nan)
        u = None if u is None else repeat_last(u, ends)
    return Sequences(data, u, active, tuple(given.shape), (layout, input_layout))


def one_row(
    model: StateSpaceModel, mean: Tensor, z: Structured | None, inputs: Structured | None
) -> Sequences:
    """One step's data for the belief with this ``mean``. Without ``z``, nothing is observed."""
    batch, layout, input_layout, u = len(mean) if mean.ndim == 2 else None, None, None, None
    if inputs is not None:
        u, input_layout = flat_step(inputs, "inputs", batch is not None)
    if z is None:
        dtype = working_dtype(model, mean.dtype, None, u)
        given = row = mean.new_full((batch or 1, 1), torch.nan, dtype=dtype)
    else:
        given, layout = flat_step(z, "z", batch is not None)
        given = _typed(model, z, given, u, mean.dtype)
        row = one_step(given, batch, "z")
    if u is not None:
        u = one_step(u.to(row), batch, "inputs", shared=True).unsqueeze(1)
    model._check_call(len(row), row.dtype, inputs is not None)
    model._arrange(layout, None if z is None else row.shape[1], input_layout)
    return Sequences(row.unsqueeze(1), u, None, tuple(given.shape), (layout, input_layout))


def checked_lengths(lengths: ArrayLike | None, z: Tensor) -> Tensor:
    """The ``lengths`` [B] of the sequences ``z`` [B, T, M], which are whole by default."""
    batch, steps, _ = z.shape
    ends = as_tensor([steps] * batch if lengths is None else lengths, "lengths").reshape(-1)
    if len(ends) != batch or not (
        ends.is_meta or ((ends >= 1) & (ends <= steps) & (ends % 1 == 0)).all()
    ):
        raise ValueError(
            f"`lengths` must be {batch} whole numbers from 1 to {steps}, not {lengths}"
        )
    return ends.to(z.device, torch.long)


def repeat_last(inputs: Tensor, lengths: Tensor) -> Tensor:
    """Fill the padding of ``inputs`` [B, T, U] with each sequence's last row, which is valid."""
    time = torch.arange(inputs.shape[1], device=inputs.device)
    return inputs.gather(1, time.minimum(lengths.unsqueeze(-1) - 1).unsqueeze(-1).expand_as(inputs))


def one_step(value: Tensor, batch: int | None, name: str, shared: bool = False) -> Tensor:
    """One step's ``value`` as [B, n]. ``shared`` lets one vector serve every sequence."""
    if batch is None and value.ndim <= 1:
        return value.reshape(1, -1)
    rows = batch or 1
    if value.ndim == 2 and len(value) == rows:
        return value
    if value.ndim == 1 and len(value) == rows:
        return value.unsqueeze(-1)
    if value.ndim <= 1 and (shared or rows == 1):
        return value.reshape(1, -1).expand(rows, -1)
    wanted = "(n,)" if batch is None else f"({batch}, n)"
    raise ValueError(
        f"`{name}` must have shape {wanted} to match the state, not {tuple(value.shape)}"
    )


@contextmanager
def running(data: Sequences, generator: Generator | None) -> Iterator[None]:
    """The modes that a filter runs under, whatever the caller's are."""
    like, z_shape, layout = data.z, data.given_shape, data.layouts[0]
    if generator is not None and not isinstance(generator, Generator):
        raise TypeError(f"`generator` must be a torch.Generator, not {type(generator).__name__}")
    if generator is not None and generator.device.type != like.device.type and not like.is_meta:
        raise ValueError(
            f"`generator` is on {generator.device}, but the filter is on {like.device}"
        )
    # Half precision cannot hold a covariance. An idle switch would stop an export from loading.
    is_cast = not like.is_meta and torch.is_autocast_enabled(like.device.type)
    uncast = torch.autocast(like.device.type, enabled=False) if is_cast else nullcontext()
    if torch.compiler.is_compiling():
        with uncast:
            yield
        return
    with ExitStack() as stack:
        stack.enter_context(drawing_from(generator))
        if like.dtype == torch.float32:
            stack.enter_context(full_precision)
        stack.enter_context(uncast)
        if torch.is_inference_mode_enabled():
            # Automatic Jacobians need autograd.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        try:
            yield
        except SizeMismatchError as error:
            if error.layout is not None or layout is not None:
                raise ValueError(
                    f"each step of `z` has the shape {layout or z_shape[-1:]}, but {error}. "
                    "Sequences of images need their batch axis: [B, T, ...]"
                ) from None
            raise ValueError(
                f"`z` has shape {z_shape}, but {error}, so it should have a shape like "
                f"{(*z_shape[: max(1, len(z_shape) - 1)], error.size)}"
            ) from None
        except RuntimeError as error:
            if "vmap" not in str(error) and "that doesn't have storage" not in str(error):
                raise
            raise RuntimeError(
                "a filter cannot run under vmap, since it decides what to do by its data. Use its "
                "own batch axis: pass z as [B, T, M], and give each sequence its parameters as "
                "`inputs`, or as a [B, 1, n] tensor that f or h closes over. Forward-mode "
                "derivatives use vmap too: with particles, write torch.func.hessian as "
                "jacrev(grad(...)), and pass gradient='pathwise'"
            ) from error
