"""The user's callables, and how they are called."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.ambient import as_global, current_generator, default_generator
from ..numerics.host import can_read
from .arrays import Array, accepts
from .values import ArrayLike


class OneStateError(ValueError, IndexError):
    """A function works on one state, but not on a batch of them."""


class UserFunction(nn.Module):
    """A callable or module, called as ``fn(x)`` or, where there are inputs, ``fn(x, u)``.

    Its first call shows whether it writes to its arguments or draws random numbers. Only then do
    later calls pay for copies, or for lending it the caller's generator.
    """

    is_known = writes = draws = False

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"`{name}` must be callable, not {type(fn).__name__}")
        self.fn = fn
        self.name = name
        self.accepts = (accepts(fn, 1), accepts(fn, 2))

    def forward(self, x: Tensor, inputs: Tensor | None) -> Any:
        """Call on ``x`` [B, ..., D], with ``inputs`` [B, U] or [B, K, U] expanded to match."""
        if not self.accepts[inputs is not None]:
            raise TypeError(
                f"`{self.name}` takes (x, u), so pass `inputs`"
                if inputs is None
                else f"`inputs` were passed, so `{self.name}` must take (x, u)"
            )
        args = [x]
        if inputs is not None:
            u = inputs.reshape(len(inputs), *[1] * (x.ndim - inputs.ndim), *inputs.shape[1:])
            args.append(u.expand(*x.shape[:-1], -1))
        if self.writes or not self.is_known:
            args = [value.clone() for value in args]
        if torch.compiler.is_compiling():
            return self.fn(*args)
        try:
            return self.fn(*args) if self.is_known and not self.draws else self._watched(args)
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            self._explain(error, args)
            raise

    def _watched(self, args: list[Tensor]) -> Any:
        with as_global(current_generator()):
            if self.is_known or not can_read(args[0]) or args[0].is_inference():
                return self.fn(*args)
            generator, versions = default_generator(args[0].device), [v._version for v in args]
            before = generator.get_state()
            value = self.fn(*args)
            self.draws |= not torch.equal(before, generator.get_state())
        self.writes |= versions != [v._version for v in args]
        self.is_known = True
        return value

    @torch.no_grad()
    def _explain(self, error: Exception, args: list[Tensor]) -> None:
        def takes(axes: int) -> bool:
            with suppress(Exception), torch.random.fork_rng([]):
                self.fn(*[v[(0,) * (v.ndim - 1)][(None,) * axes].detach().clone() for v in args])
                return True
            return False

        shape = tuple(args[0].shape)
        if not takes(2) and takes(0):
            raise OneStateError(
                f"`{self.name}` works on one state, but gets a batch of them, here of shape "
                f"{shape}. Index coordinates as x[..., 0], multiply as x @ matrix.T, and join "
                f"results by torch.stack([...], -1). It raised {error!r}"
            ) from error
        error.add_note(f"This was raised by `{self.name}`, on states of shape {shape}.")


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
        if (function := self.function) is None:
            matrix = self.matrix(x)
            assert matrix is not None
            return x @ matrix.mT
        value = function.forward(x, inputs)
        if not isinstance(value, Tensor):
            raise TypeError(f"`{self.name}` must return a tensor, not {type(value).__name__}")
        return as_rows(value, x, self.name)


def as_rows(value: Tensor, x: Tensor, name: str) -> Tensor:
    """Check that ``value`` holds a vector, or a number, for each state of ``x`` [B, K, D]."""
    shape, lead = value.shape, x.shape[:-1]
    if shape == lead:
        value = value.unsqueeze(-1)
    elif shape[:-1] != lead:
        raise ValueError(
            f"`{name}` must map [..., D] to [..., M], but gave shape {tuple(value.shape)} for "
            f"states of shape {tuple(x.shape)}; index coordinates as x[..., i]"
        )
    return value if value.dtype == x.dtype else value.to(x.dtype)
