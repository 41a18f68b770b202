"""Covariances: fixed, computed from the state, or learned."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .. import pickles
from ..backend.device_sync import can_read, is_lasting
from ..backend.internals import in_transform
from ..numerics.linalg import diagonal, outer, psd_factor, safe_sqrt, symmetric
from ..numerics.noise import Noise, Whitener, unexpanded
from .arrays import Array, Computed, Constrained, Stamp, accepts
from .functions import UserFunction
from .values import ArrayLike, as_tensor, default_device


def _checked(cov: Tensor, name: str, definite: bool) -> tuple[Tensor, Tensor, bool]:
    """Validate ``cov``. Returns it in float64 on the CPU, its factor, and if it has full rank."""
    needed = "positive definite" if definite else "positive semi-definite"
    cov = cov.detach().cpu().double()
    if cov.ndim >= 2 and cov.shape[-1] != cov.shape[-2]:
        raise ValueError(
            f"`{name}` must be a number, a vector of variances or a square matrix; "
            f"got shape {tuple(cov.shape)}"
        )
    variance = diagonal(cov) if cov.ndim >= 2 else cov
    if not cov.isfinite().all():
        raise ValueError(f"`{name}` holds NaN or infinity")
    if (variance < 0).any():
        raise ValueError(f"`{name}` must be {needed}, but has the variance {variance.min():g}")
    full_rank, scale = bool((variance > 0).all()), safe_sqrt(variance)
    factor = scale
    if cov.ndim >= 2:
        # The matrix may have been computed in float32, whatever its dtype is now.
        tolerance = 1e-6 * cov.shape[-1]
        bound = scale.unsqueeze(-1) * scale.unsqueeze(-2)
        if ((cov - cov.mT).abs() > 10 * tolerance * bound).any():
            raise ValueError(f"`{name}` must be symmetric")
        values, vectors = torch.linalg.eigh(torch.where(bound > 0, cov / bound, 0.0))
        if values.min() < -tolerance or (cov.abs() > 2 * bound).any():
            raise ValueError(f"`{name}` must be {needed}, but has a negative eigenvalue")
        if values.min() < 1e-12:
            full_rank = False
            cov = outer(scale.unsqueeze(-1) * vectors * values.clamp(min=0).sqrt().unsqueeze(-2))
        factor = psd_factor(cov)
    if definite and not full_rank:
        raise ValueError(f"`{name}` must be positive definite, but is singular")
    return cov, factor, full_rank


def _noise(cov: Tensor, factor: Tensor | None, size: int, name: str) -> Noise:
    """A number, vector, matrix or batch of matrices as the noise of ``size`` components."""
    if cov.ndim and cov.shape[-1] != size:
        raise ValueError(f"`{name}` has shape {tuple(cov.shape)}, but must cover {size} components")

    def lead(value: Tensor) -> Tensor:
        return value.reshape(-1, 1, size, size) if value.ndim >= 2 else value.expand(1, 1, size)

    return Noise(lead(cov), None if factor is None else lead(factor))


class LearnableCovariance(Constrained):
    """A covariance that stays positive definite under any optimiser step.

    It is stored as log standard deviations and a unit lower-triangular matrix, so a learning
    rate means the same in any units. Calling the module returns the current value.

    Args:
        initial: a number, a vector of variances, or a matrix.
        structure: what is learned. ``"scalar"`` is one factor on the whole of ``initial``,
            ``"diagonal"`` a variance for each coordinate, and ``"full"`` every entry.
            By default a number is scalar, a vector diagonal and a matrix full.
    """

    initial_factor: Tensor

    def __init__(
        self, initial: ArrayLike, structure: Literal["scalar", "diagonal", "full"] | None = None
    ) -> None:
        super().__init__()
        given = as_tensor(initial, "initial")
        if given.ndim > 2:
            raise ValueError(f"`initial` must be one matrix; got shape {tuple(given.shape)}")
        self.structure = structure or ("scalar", "diagonal", "full")[given.ndim]
        if self.structure not in ("scalar", "diagonal", "full"):
            raise ValueError(
                f"`structure` must be 'scalar', 'diagonal' or 'full', not {structure!r}"
            )
        if given.ndim == 0 and self.structure != "scalar":
            raise ValueError(f"a {structure} covariance needs a vector or a matrix as `initial`")
        # On the meta device there is only a shape, and the values come with the weights.
        shaped = (
            torch.eye(len(given), device="cpu")
            if given.ndim == 2
            else torch.ones_like(given, device="cpu")
        )
        cov, factor, _ = _checked(shaped if given.is_meta else given, "initial", definite=True)
        if self.structure == "diagonal" and given.ndim == 2:
            if cov.count_nonzero() > len(cov):
                raise ValueError("a diagonal covariance needs a diagonal `initial`")
            factor = diagonal(factor)
        if self.structure == "full" and given.ndim == 1:
            factor = torch.diag(factor)
        own = isinstance(initial, Tensor) and initial.is_floating_point()
        device = given.device if isinstance(initial, Tensor) else default_device()
        zero = torch.zeros((), dtype=given.dtype if own else None, device=device)
        self.register_buffer("initial_factor", factor.to(zero).contiguous())
        self.log_scale = nn.Parameter(
            zero.new_zeros(() if self.structure == "scalar" else len(cov))
        )
        self.shear = (
            nn.Parameter(zero.new_zeros(cov.shape[0], cov.shape[0]))
            if self.structure == "full"
            else None
        )

    def factor(self, dtype: torch.dtype) -> Tensor:
        """Standard deviations, or the Cholesky factor."""
        initial, scale = self.initial_factor.to(dtype), self.log_scale.to(dtype).exp()
        if self.shear is None:
            return initial * scale
        return scale.unsqueeze(-1) * (initial + initial @ self.shear.to(dtype).tril(-1))

    def forward(self) -> Tensor:
        return _square(self.factor(self.log_scale.dtype))

    def extra_repr(self) -> str:
        return f"structure={self.structure!r}"


def _square(factor: Tensor) -> Tensor:
    return outer(factor) if factor.ndim >= 2 else factor.square()


CovarianceLike = ArrayLike | Callable[..., Tensor] | LearnableCovariance


class _Factored:
    """A covariance that was checked and factorised, and its copies on the devices that need one."""

    def __init__(self, module: "Covariance", array: Array) -> None:
        given, self.stamp = array.given(), Stamp(array.value)
        value = array.value if given is None else torch.from_numpy(given)
        cov, factor, self.full_rank = _checked(value, module.name, module.definite)
        if cov.ndim == 2 and cov.count_nonzero() == diagonal(cov).count_nonzero():
            cov, factor = diagonal(cov), diagonal(factor)
        self.parts, self.is_zero = (cov.numpy().copy(), factor.numpy().copy()), not cov.any()
        self.copies: dict[str, list[Tensor]] = {}
        self.whiteners: dict[tuple[Any, ...], Whitener] = {}

    def like(self, x: Tensor) -> list[Tensor] | None:
        key = f"{x.dtype} {x.device}"
        if key not in self.copies and not torch.compiler.is_compiling():
            with torch.inference_mode(False):
                parts = (
                    self.parts if x.dtype == torch.float64 else [v.astype("f") for v in self.parts]
                )
                made = [torch.from_numpy(part).to(x.device) for part in parts]
            if not is_lasting(made[0]):
                return made
            self.copies[key] = made
        return self.copies.get(key)

    def noise(self, x: Tensor, size: int, module: "Covariance") -> Noise | None:
        """With an observation's whitener, which would be a fifth of an online step."""
        if (parts := self.like(x)) is None:
            return None
        noise, key = _noise(parts[0], parts[1], size, module.name), (x.dtype, x.device, size)
        if module.definite and is_lasting(x) and not in_transform():
            if key not in self.whiteners:
                with torch.inference_mode(False):
                    self.whiteners[key] = Whitener.lasting(noise)
            noise.kept = self.whiteners[key]
        return noise


class Covariance(nn.Module):
    """Any accepted ``cov`` argument, evaluated to a `Noise`. Only a prior's is ``batched``."""

    _factored: _Factored | None = None

    def __init__(
        self, cov: CovarianceLike, name: str, *, definite: bool = False, batched: bool = False
    ) -> None:
        super().__init__()
        self.name, self.definite = name, definite
        self.learned = cov if isinstance(cov, LearnableCovariance) else None
        self.function: UserFunction | None = None
        self.array: Array | Computed | None = None
        if isinstance(cov, LearnableCovariance):
            pass
        elif not callable(cov):
            self.array = Array(cov, name)
        elif batched or (accepts(cov, 0) and not accepts(cov, 1)):
            self.array = Computed(cov, name)
        else:
            self.function = UserFunction(cov, name)
        if self.array is not None:
            if self.array.value.ndim > 2 + batched:
                raise ValueError(f"`{name}` has too many axes: {tuple(self.array.value.shape)}")
            _factorise(self)
            self.register_load_state_dict_post_hook(_factorise)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factored": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.covariance(state))

    def _fixed(self) -> _Factored | None:
        """What is known of a constant. It is worked out again if that was changed or swapped."""
        if not isinstance(self.array, Array):
            return None
        value = self.array.value
        if value.requires_grad or isinstance(value, nn.Parameter):
            return None
        if self._factored is None or not self._factored.stamp.fits(value):
            if torch.compiler.is_compiling() or not is_lasting(value):
                return None
            if value.is_meta and self.array.given() is None:
                return None
            self._factored = _Factored(self, self.array)
        return self._factored

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Covariance":
        super()._apply(fn, recurse)
        # Done now, so that no step has to wait for it.
        with suppress(ValueError):
            if isinstance(self.array, Array) and self.array.given() is not None:
                self._fixed()
        return self

    @property
    def full_rank(self) -> bool:
        """Whether it is known to be positive definite."""
        return self.learned is not None or (
            (fixed := self._fixed()) is not None and fixed.full_rank
        )

    @property
    def is_zero(self) -> bool:
        return (fixed := self._fixed()) is not None and fixed.is_zero

    @property
    def is_stepwise(self) -> bool:
        """Whether it is a callable that is known to read the inputs alone."""
        traits = None if self.function is None else self.function.traits
        return traits is not None and not traits.reads_state

    @property
    def size(self) -> int | None:
        """The number of components, or None if any number will do."""
        if self.learned is not None:
            shape = self.learned.initial_factor.shape
        else:
            shape = torch.Size() if self.array is None else self.array.value.shape
        return shape[-1] if shape else None

    def forward(self, x: Tensor, inputs: Tensor | None, size: int) -> Noise:
        """The noise of ``size`` components at the states ``x`` [B, K, D]."""
        if self.learned is not None:
            factor = self.learned.factor(x.dtype)
            return _noise(_square(factor), factor, size, self.name)
        if self.array is None:
            return self._computed(x, inputs, size)
        if (fixed := self._fixed()) is not None and (
            noise := fixed.noise(x, size, self)
        ) is not None:
            return noise
        value = self.array(x)
        return _noise(symmetric(value) if value.ndim >= 2 else value, None, size, self.name)

    def _computed(self, x: Tensor, inputs: Tensor | None, size: int) -> Noise:
        assert self.function is not None
        if self.is_stepwise and (inputs is None or inputs.ndim == 2):
            x = x[:, :1]
        cov = self.function(x, inputs)
        cov = cov.to(x.dtype) if isinstance(cov, Tensor) else x.new_full((), cov)
        lead = x.shape[:-1]
        per_state = cov.shape == lead
        if per_state and lead == (size, size):
            # One number a state, or one matrix for all? Only the former grows with x.
            per_state = self.function(x.unsqueeze(1), inputs).ndim == 3
        if per_state:
            cov = cov.unsqueeze(-1)
        if cov.shape in ((), (size,), (size, size)):
            return _noise(cov, None, size, self.name)
        if cov.shape in ((*lead, 1), (*lead, size)):
            return Noise(cov.expand(*lead, size))
        if cov.shape == (*lead, size, size):
            return Noise(unexpanded(cov))
        if cov.shape[:2] == lead and cov.shape[2:].numel() == size:  # One for each pixel.
            return Noise(cov.flatten(2))
        raise ValueError(
            f"`{self.name}` must return variances [..., {size}] or a matrix [..., {size}, {size}], "
            f"but gave shape {tuple(cov.shape)} for states of shape {tuple(x.shape)}"
        )


def _factorise(module: Covariance, _keys: Any = None) -> None:
    """Validate an array, when it is given or loaded."""
    assert module.array is not None
    module._factored = None
    if module._fixed() is None and can_read(value := module.array.value):
        _checked(value, module.name, module.definite)
