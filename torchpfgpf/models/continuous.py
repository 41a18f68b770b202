"""Dynamics in continuous time:  dx = rate(x) dt + noise, between one observation and the next."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from .. import pickles
from ..backend.device_sync import can_read, reads_are_free
from ..laws import GaussianLaw, Law, SampledLaw
from ..numerics.linalg import safe_sqrt
from ..numerics.noise import Noise
from ..numerics.sampling import normal
from .covariance import Covariance, CovarianceLike
from .functions import Map, derivative_of
from .integration import Rate, diffused, exponential, runge_kutta, step_count
from .neural import NeuralFunction
from .sparse import is_sparse
from .transition import Additive, BaseTransition, check_size
from .values import ArrayLike

# A traced graph holds as many steps as eager calls have needed, up to this. A longer interval gives
# NaN there, which sends a fused step back to be taken eagerly.
_MOST_TRACED = 8
# More steps than this in one interval mean that dt and `max_step` are in different units.
_MOST_STEPS = 10**6


class ContinuousTransition(BaseTransition):
    """``dx = rate(x) dt + noise``, from one observation to the next.

    A dense matrix is solved exactly. Any other rate is integrated by the classical Runge-Kutta
    method, and its noise is spread as the rate's Jacobian along each path spreads it.

    Args:
        rate: dx/dt, as a matrix [D, D], or a callable or module like ``f``. It need not take
            inputs that it has no use for, and a `NeuralFunction` need not count dt among its own.
        diffusion: the noise's covariance per unit of time, in any form that ``cov`` may have.
        cov: in the place of ``diffusion``, noise that is added whole at the end of each interval.
            It needs no Jacobian, so it is much the faster with many states.
        dt: the time between observations. By default it is the first column of the inputs.
        max_step: the longest step of integration. It is ``dt`` by default, and must be given for
            a callable whose dt comes from the inputs.
    """

    _may_draw = False

    def __init__(
        self,
        rate: ArrayLike | Callable[..., Tensor],
        diffusion: CovarianceLike | None = None,
        *,
        cov: CovarianceLike | None = None,
        dt: float | None = None,
        max_step: float | None = None,
    ) -> None:
        super().__init__()
        noise = cov if diffusion is None else diffusion
        if noise is None or (cov is not None and diffusion is not None):
            raise ValueError("give either `diffusion` or `cov`; 0 means that there is no noise")
        for name, value in (("dt", dt), ("max_step", max_step)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}")
        self.rate = Map(rate, "rate")
        self.cov = Covariance(noise, "cov" if diffusion is None else "diffusion")
        self.dt, self.max_step, self.diffuses = dt, max_step or dt, diffusion is not None
        self._reads_inputs = dt is None
        is_dense = not callable(rate) and not is_sparse(rate)
        self.is_exact = is_dense and not (self.diffuses and self.cov.function)
        if self.is_exact and max_step is not None:
            raise ValueError("a matrix is solved exactly, so leave `max_step` out")
        if not self.is_exact and self.max_step is None:
            raise ValueError(
                "with dt from the inputs, give `max_step`: a time over which the rate changes "
                "little. Longer intervals are cut into such steps"
            )
        self._traced_steps = 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.transition(state))

    @property
    def _full_rank(self) -> bool:
        # A dt from the inputs may be zero.
        return self.cov.full_rank and not (self.diffuses and self.dt is None)

    @property
    def _is_noiseless(self) -> bool:
        return self.cov.is_zero

    def _additive(self, like: Tensor) -> Additive | None:
        if self.cov.function is not None or type(self).forward is not ContinuousTransition.forward:
            return None
        if self.is_exact and self.dt is not None:
            slope, noise = self._exactly(like, None)
            return Additive(_Linear(slope[0]), slope[0], noise)
        if self._spreads():
            return None
        return Additive(self.f, None, self.cov(like, None, like.shape[-1]))

    def _spreads(self) -> bool:
        return self.diffuses and not self.cov.is_zero

    def f(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        """Where the states ``x`` [B, K, D] go without noise."""
        if self.is_exact:
            return x @ self._exactly(x, inputs)[0].mT
        rate = self._rate(inputs)
        for h in self._steps(x, inputs):
            x = runge_kutta(rate, x, h)
        return x

    def forward(self, x: Tensor, inputs: Tensor | None, generator: Generator | None = None) -> Law:
        if self.is_exact:
            slope, noise = self._exactly(x, inputs)
            return GaussianLaw(x @ slope.mT, noise)
        if not self._spreads():
            return GaussianLaw(self.f(x, inputs), self.cov(x, inputs, x.shape[-1]))
        rate, cov = self._rate(inputs), None
        for h in self._steps(x, inputs):
            start, x = x, runge_kutta(rate, x, h)
            middle = (start + x) / 2
            diffusion = self.cov(middle, inputs, x.shape[-1]).checked().matrix()
            h = h if isinstance(h, Tensor) else x.new_full((1, 1, 1), h)
            cov = diffused(rate, derivative_of(self), middle, h, diffusion, cov)
        assert cov is not None
        return GaussianLaw(x, Noise(cov, trusted=True))

    def _simulated(self, x: Tensor, inputs: Tensor | None, generator: Generator | None) -> Law:
        number = self.rate.array is not None and self.rate.array.value.ndim == 0
        if type(self).forward is not ContinuousTransition.forward or not (
            number if self.is_exact else self._spreads()
        ):
            return self(x, inputs, generator)

        def noise(x: Tensor, time: Tensor | float) -> Tensor:
            draws = self.cov(x, inputs, x.shape[-1]).colour(normal(x.shape, x, generator))
            return draws * (safe_sqrt(time) if isinstance(time, Tensor) else time**0.5)

        if self.is_exact:
            assert self.rate.array is not None
            dt = self.dt or _interval(x, inputs)
            growth = 2 * self.rate.array(x) * dt
            safe = growth.masked_fill(is_slight := growth.abs() < 1e-4, 1.0)
            time = dt * torch.where(is_slight, 1 + growth / 2, safe.expm1() / safe)
            return SampledLaw(x * (growth / 2).exp() + noise(x, time if self.diffuses else 1.0))
        rate = self._rate(inputs)
        for h in self._steps(x, inputs):  # Strang's splitting.
            x = runge_kutta(rate, x + noise(x, h / 2), h)
            x = x + noise(x, h / 2)
        return SampledLaw(x)

    def _exactly(self, x: Tensor, inputs: Tensor | None) -> tuple[Tensor, Noise]:
        """In float64, since a slow rate may be the difference of two fast ones."""
        has_float64 = x.device.type in ("cpu", "cuda")
        like = x.new_empty(1, 1, x.shape[-1], dtype=torch.float64) if has_float64 else x
        matrix, noise = self.rate.matrix(like), self.cov(x, inputs, x.shape[-1])
        assert matrix is not None
        check_size(len(matrix), x, "rate")
        dt = like.new_full((1, 1, 1), self.dt) if self.dt else _interval(like, inputs)
        diffusion = noise.checked().matrix()[0, 0] if self.diffuses else torch.zeros_like(matrix)
        slope, cov = (v.to(x.dtype) for v in exponential(matrix, diffusion.to(like.dtype), dt))
        return slope, Noise(cov.unsqueeze(1), trusted=True) if self.diffuses else noise

    def _step_error(self, x: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
        """How much steps of half the length change `f`; and how far it then moves ``x``."""
        rate, finer = self._rate(inputs), x
        for h in self._steps(x, inputs):
            finer = runge_kutta(rate, runge_kutta(rate, finer, h / 2), h / 2)
        return (self.f(x, inputs) - finer).abs(), (finer - x).abs()

    def _rate_inputs(self, inputs: Tensor | None) -> Tensor | None:
        """Those that the rate takes."""
        function = self.rate.function
        if function is None or inputs is None or self.dt is not None:
            return inputs
        network = function.fn if isinstance(function.fn, NeuralFunction) else None
        if not function.accepts[1] or (network is not None and network.sizes[1] == 0):
            return None
        is_without_dt = network is not None and network.sizes[1] == inputs.shape[-1] - 1
        return inputs[:, 1:] if is_without_dt else inputs

    def _rate(self, inputs: Tensor | None) -> Rate:
        inputs = self._rate_inputs(inputs)

        def rate(x: Tensor) -> Tensor:
            value = self.rate.forward(x, inputs)
            check_size(value.shape[-1], x, "rate")
            return value

        return rate

    def _steps(self, x: Tensor, inputs: Tensor | None) -> Iterator[Tensor | float]:
        """The lengths of the steps. A sequence that has arrived takes ones of zero."""
        assert self.max_step is not None
        if self.dt is not None:
            count = step_count(self.dt, self.max_step)
            yield from [self.dt / count] * count
            return
        dt, most = _interval(x, inputs), self._traced_steps
        counts = (dt.detach() / self.max_step - 1e-6).ceil().clamp(min=1)
        if can_read(counts):
            most = int(counts.nan_to_num(1.0, 1.0).max())
            if most > _MOST_STEPS:
                raise ValueError(
                    f"a dt of the `inputs` is {most:.3g} times `max_step`; check units"
                )
            self._traced_steps = max(self._traced_steps, min(most, _MOST_TRACED))
        h = (dt / counts).masked_fill(counts > most, math.nan)
        for done in range(most):
            yield h * (counts > done)


class _Linear:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        return x @ self.matrix.mT


def _interval(x: Tensor, inputs: Tensor | None) -> Tensor:
    """dt [B, 1, 1]. Where a read would wait, a negative one becomes NaN."""
    if inputs is None:
        raise TypeError("this transition takes dt from the first column of `inputs`, so pass them")
    dt = inputs[:, :1].unsqueeze(1).to(x.dtype)
    if reads_are_free(dt) and (dt < 0).any():
        raise ValueError(f"the first column of `inputs` is dt, but holds {float(dt.min()):g}")
    return dt.masked_fill(dt < 0, math.nan)
