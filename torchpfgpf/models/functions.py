"""The user's callables, and how they are called."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..backend.device_sync import can_read
from ..backend.generators import as_global, current_generator, default_generator
from ..backend.internals import tree_leaves, tree_map_only, version_of
from ..backend.validation import is_rejection
from ..backend.widening import in_float64, is_about_dtypes
from ..numerics.derivatives import Mode, common_mode
from ..numerics.layout import Layout, nested
from ..numerics.support import Support
from .arrays import Array, Stamp, accepts
from .distributions import mapped, rebatched
from .sparse import SparseArray, is_sparse
from .traits import Traits
from .values import ArrayLike

# How a function gets its states and its other arguments: as [B, K, D] and [B, 1, ...]; as [B, K, D]
# and [B, K, ...]; or as [B K, D] and [B K, ...].
Form = Literal["broadcast", "expanded", "flat"]


# What a function raises at states that it cannot take: of another shape, or outside its domain.
REFUSALS = (ArithmeticError, AssertionError, LookupError, RuntimeError, TypeError, ValueError)


class OneStateError(ValueError, IndexError):
    """A function works on one state, but not on a batch of them."""


class UserFunction(nn.Module):
    """A callable or module, called as ``fn(x)`` or, if it reads inputs, ``fn(x, u)``. One that
    ``scores`` an observation takes ``z`` after ``x``.

    Its first call shows whether it writes to its arguments or draws random numbers. Only then do
    later calls pay for copies, or for lending it the caller's generator.
    """

    is_known = writes = draws = scores = False
    is_narrow = False  # Whether it has refused float64 states, since it holds float32 tensors.
    # What `inspection` finds out:
    form: Form = "expanded"
    traits: Traits | None = None
    uses: tuple[Stamp, ...] = ()  # The parameters, its own or not.
    # What the latest call of a filter has set:
    layout: Layout | None = None  # Of the inputs.
    autocast: torch.dtype | None = None
    support: Support | None = None  # It never sees a state outside.
    batch: int | None = (
        None  # The one size that fits, where it closes over a value for each sequence.
    )

    def __init__(self, fn: Callable[..., Any], name: str, scores: bool = False) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"`{name}` must be callable, not {type(fn).__name__}")
        self.fn, self.name, self.scores = fn, name, scores
        self.form = "broadcast" if scores else "expanded"
        takes_inputs = accepts(fn, 2 + scores) and getattr(fn, "_takes_inputs", True)
        self.accepts = (accepts(fn, 1 + scores), takes_inputs)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"traits": None, "uses": ()}

    def forward(self, x: Tensor, inputs: Tensor | None, z: Any = None) -> Any:
        """Call on ``x`` [B, ..., D], with ``inputs`` [B, U] or [B, K, U], and ``z`` [B, 1, ...].

        A distribution that a ``"flat"`` function returns still has one batch axis.
        """
        if self.batch is None or len(x) == self.batch:
            return self.call(self.arguments(x, inputs, z), x)
        # A bank of filters has several rows for each sequence. They go as one with more states.
        group = len(x) // self.batch
        inputs, z = tree_map_only(Tensor, lambda value: value[::group], (inputs, z))
        together = x.reshape(self.batch, -1, x.shape[-1])
        return rebatched(self.forward(together, inputs, z), together.shape[:2], x.shape[:2])

    def arguments(self, x: Tensor, inputs: Tensor | None, z: Any = None) -> list[Any]:
        inputs = inputs if self.accepts[1] else None
        if not self.accepts[0 if inputs is None else 1]:
            words = "x, z" if self.scores else "x"
            raise TypeError(
                f"`{self.name}` takes ({words}, u), so pass `inputs`"
                if self.accepts[1]
                else f"`{self.name}` must take ({words}) or ({words}, u)"
            )
        x = x if self.support is None else self.support.clipped(x)
        args = [x] if z is None else [x, tree_map_only(Tensor, lambda v: self._beside(x, v), z)]
        if inputs is not None:
            u = inputs.reshape(len(inputs), *[1] * (x.ndim - inputs.ndim), *inputs.shape[1:])
            args.append(nested(self._beside(x, u), self.layout, typed=True))
        if self.form == "flat":
            args[0] = x.flatten(0, -2)
        if self.writes or not self.is_known:
            args = tree_map_only(Tensor, Tensor.clone, args)
        return args

    def _beside(self, x: Tensor, value: Tensor) -> Tensor:
        if self.form == "broadcast":
            return value
        value = value.expand(*x.shape[:-1], *value.shape[x.ndim - 1 :])
        return value.flatten(0, x.ndim - 2) if self.form == "flat" else value

    def call(self, args: list[Any], x: Tensor) -> Any:
        if self.autocast is None or self.traits is None or not self.traits.has_weights:
            value = self._called(args)
        else:
            # A cast that was kept from a call without gradients would cut the weights off.
            with torch.autocast(x.device.type, self.autocast, cache_enabled=False):
                value = self._called(args)
            value = mapped(lambda v: v.to(x.dtype) if v.is_floating_point() else v, value)
        if (
            self.form == "flat"
            and isinstance(value, Tensor)
            and value.shape[:1] == args[0].shape[:1]
        ):
            return value.unflatten(0, x.shape[:-1])
        return value

    def _called(self, args: list[Any]) -> Any:
        if torch.compiler.is_compiling():
            return self._typed(*args)
        try:
            return self._typed(*args) if self.is_known and not self.draws else self._watched(args)
        except REFUSALS as error:
            if not is_rejection(error):
                self._explain(error, args)
            raise

    def _typed(self, x: Tensor, *rest: Any) -> Any:
        if x.dtype != torch.float64:
            return self.fn(x, *rest)
        if not self.is_narrow:
            try:
                return self.fn(x, *rest)
            except (RuntimeError, ValueError) as error:
                if not is_about_dtypes(error):
                    raise
        self.is_narrow = True
        return in_float64(self.fn, x, *rest)

    def _watched(self, args: list[Any]) -> Any:
        with as_global(current_generator()):
            if self.is_known or not can_read(args[0]) or args[0].is_inference():
                return self._typed(*args)
            tensors = tree_leaves(args)
            generator, versions = (
                default_generator(args[0].device),
                [version_of(v) for v in tensors],
            )
            before = generator.get_state()
            value = self._typed(*args)
            self.draws |= not torch.equal(before, generator.get_state())
        self.writes |= versions != [version_of(v) for v in tensors]
        self.is_known = True
        return value

    @torch.no_grad()
    def _explain(self, error: Exception, args: list[Any]) -> None:
        def takes(axes: int) -> bool:
            def one(value: Tensor) -> Tensor:
                return value[(0,) * (args[0].ndim - 1)][(None,) * axes].detach().clone()

            with suppress(*REFUSALS), torch.random.fork_rng([]):
                self._typed(*tree_map_only(Tensor, one, args))
                return True
            return False

        shape = tuple(args[0].shape)
        if not takes(2) and not takes(1) and takes(0):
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
        kind = SparseArray if is_sparse(value) else Array
        self.array = None if callable(value) else kind(value, name)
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
        self._check(matrix.shape, size)
        return matrix.reshape(-1, size)

    def _check(self, shape: tuple[int, ...], size: int) -> None:
        if shape[-1] != size:
            raise ValueError(
                f"`{self.name}` has shape {tuple(shape)}, but the state has {size} coordinates"
            )

    def forward(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        value = self.shaped(x, inputs)
        return value if value.ndim == x.ndim else value.flatten(x.ndim - 1)

    def shaped(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        """The same, but an image stays one."""
        if isinstance(self.array, SparseArray):
            self._check(self.array.shape, x.shape[-1])
            return self.array.times(x)
        if self.array is not None and self.array.value.ndim == 0:
            return x * self.array(x)
        if (function := self.function) is None:
            matrix = self.matrix(x)
            assert matrix is not None
            return x @ matrix.mT
        value = function.forward(x, inputs)
        if not isinstance(value, Tensor):
            raise TypeError(f"`{self.name}` must return a tensor, not {type(value).__name__}")
        return for_each(value, x, self.name)


def for_each(value: Tensor, x: Tensor, name: str) -> Tensor:
    """Check that ``value`` holds a number, a vector or an image for each state of ``x``."""
    shape, lead = value.shape, x.shape[:-1]
    if shape == lead:
        value = value.unsqueeze(-1)
    elif shape[: len(lead)] != lead:
        raise ValueError(
            f"`{name}` must map [..., D] to [..., M], but gave shape {tuple(value.shape)} for "
            f"states of shape {tuple(x.shape)}; index coordinates as x[..., i]"
        )
    return value if value.dtype == x.dtype else value.to(x.dtype)


def functions_of(owner: nn.Module) -> Iterator[UserFunction]:
    """The outermost ones."""
    for part in owner.children():
        yield from [part] if isinstance(part, UserFunction) else functions_of(part)


def traits_of(owner: nn.Module) -> list[Traits]:
    """Those of the functions that say what a transition or an observation is."""
    return [f.traits or Traits() for f in functions_of(owner) if f.name != "jacobian"]


def derivative_of(owner: nn.Module) -> Mode:
    return common_mode([found.derivative for found in traits_of(owner)])


def unless_refused(call: Callable[..., Any], *args: Any) -> Any:
    """What the ``call`` gives, or None if it refuses its arguments.

    This is the one place where a model's error is taken for an answer. A lack of memory is no
    refusal, nor is an error that does not come again.
    """
    errors: list[Exception] = []
    for _ in range(2):
        try:
            found = call(*args)
        except (OneStateError, torch.OutOfMemoryError):
            raise
        except REFUSALS as error:
            errors.append(error)
            continue
        if errors:
            raise errors[0]
        return found
    return None
