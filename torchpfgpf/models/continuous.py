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
from .integration import diffused, exponential
from .neural import NeuralFunction
from .ode import Leg, Limits, Rate, adaptive_steps, resolving_share, runge_kutta, step_count
from .sparse import is_sparse
from .traits import Traits
from .transition import Additive, BaseTransition, check_size
from .values import ArrayLike

# A step's error may be this share of the move, as far as the dtype resolves that; and the second
# share of the process noise.
_TOLERANCE, _OF_NOISE = 1e-7, 1e-3
# The shortest step, as a share of the longest. No step resolves a jump, such as dry friction's, so
# a rate that may have one stops sooner: at the second share of dt, or the third of `max_step`.
_SHORTEST, _ROUGH, _ROUGH_IF_TOLD = 1e-6, 1 / 256, 1 / 8
# A traced graph holds as many tries as eager calls have needed, up to the first number; without any
# such call, the second. It gives NaN if they are too few, and a fused step is then taken eagerly.
_MOST_TRACED, _UNTRIED = 8, 4
# More steps than this in one interval mean that dt and `max_step` are in different units.
_MOST_STEPS = 10**6
_MOST_TRIES = 20_000  # Without a `max_step`.


class ContinuousTransition(BaseTransition):
    """``dx = rate(x) dt + noise``, from one observation to the next.

    A dense matrix is solved exactly. Any other rate is integrated by Dormand and Prince's method,
    which controls its own error, and its noise is spread by the rate's Jacobian along each path.

    Args:
        rate: dx/dt, as a matrix [D, D], or a callable or module like ``f``. It need not take
            inputs that it has no use for, and a `NeuralFunction` need not count dt among its own.
        diffusion: the noise's covariance per unit of time, in any form that ``cov`` may have.
        cov: in the place of ``diffusion``, noise that is added whole at the end of each interval.
            It needs no Jacobian, so it is much the faster with many states.
        dt: the time between observations. By default it is the first column of the inputs.
        max_step: the longest step of integration. It is needed only where the rate has a feature
            so brief that a step could pass over it.
    """

    _may_draw = False
    _tries = 0  # The most that an eager call has needed, up to `_MOST_TRACED`.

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
        self.dt, self.max_step, self.diffuses = dt, max_step, diffusion is not None
        self._reads_inputs = dt is None
        is_dense = not callable(rate) and not is_sparse(rate)
        self.is_exact = is_dense and not (self.diffuses and self.cov.function)
        if self.is_exact and max_step is not None:
            raise ValueError("a matrix is solved exactly, so leave `max_step` out")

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
        function, rate = self.rate.function, self._rate(inputs)
        if function is not None and getattr(function.fn, "_has_classical_steps", False):
            assert self.dt is not None and self.max_step is not None
            for _ in range(count := step_count(self.dt, self.max_step)):
                x = runge_kutta(rate, x, self.dt / count)
            return x
        # A lone state, or a copy of it for each coordinate, is how a filter asks for a Jacobian.
        is_linearised = x.shape[1] in (1, x.shape[2])
        for leg in self._legs(x, inputs, self._interval(x, inputs), is_linearised):
            x = leg.end
        return x

    def forward(self, x: Tensor, inputs: Tensor | None, generator: Generator | None = None) -> Law:
        if self.is_exact:
            slope, noise = self._exactly(x, inputs)
            return GaussianLaw(x @ slope.mT, noise)
        if not self._spreads():
            return GaussianLaw(self.f(x, inputs), self.cov(x, inputs, x.shape[-1]))
        rate, cov = self._rate(inputs), None
        for leg in self._legs(x, inputs, self._interval(x, inputs), is_linearised=True):
            x, middle = leg.end, leg.middle()
            diffusion = self.cov(middle, inputs, x.shape[-1]).checked().matrix()
            cov = diffused(rate, derivative_of(self), middle, leg.time, diffusion, cov)
        assert cov is not None
        return GaussianLaw(x, Noise(cov, trusted=True))

    def _simulated(self, x: Tensor, inputs: Tensor | None, generator: Generator | None) -> Law:
        number = self.rate.array is not None and self.rate.array.value.ndim == 0
        if type(self).forward is not ContinuousTransition.forward or not (
            number if self.is_exact else self._spreads()
        ):
            return self(x, inputs, generator)

        def noise(x: Tensor, time: Tensor | None) -> Tensor:
            draws = self.cov(x, inputs, x.shape[-1]).colour(normal(x.shape, x, generator))
            return draws if time is None else draws * safe_sqrt(time)

        dt = self._interval(x, inputs)
        if self.is_exact:
            assert self.rate.array is not None
            growth = 2 * self.rate.array(x) * dt
            safe = growth.masked_fill(is_slight := growth.abs() < 1e-4, 1.0)
            time = dt * torch.where(is_slight, 1 + growth / 2, safe.expm1() / safe)
            return SampledLaw(x * (growth / 2).exp() + noise(x, time if self.diffuses else None))
        # Strang's splitting. Over a quarter of the rate's time scale, its variance is 2% off.
        shortest, longest = self._step_range(dt)
        share = resolving_share(self._rate(inputs), x, dt, shortest, 4 * longest).amin(
            1, keepdim=True
        )
        counts = (4 / share - 1e-6).ceil().nan_to_num(1.0)
        most = int(counts.max()) if can_read(x) else _MOST_TRACED
        for done in range(most):
            time = (dt / counts).masked_fill(counts > most, math.nan) * (counts > done)
            *_, last = self._legs(x + noise(x, time / 2), inputs, time, is_linearised=False)
            x = last.end + noise(last.end, time / 2)
        return SampledLaw(x)

    def _exactly(self, x: Tensor, inputs: Tensor | None) -> tuple[Tensor, Noise]:
        """In float64, since a slow rate may be the difference of two fast ones."""
        has_float64 = x.device.type in ("cpu", "cuda")
        like = x.new_empty(1, 1, x.shape[-1], dtype=torch.float64) if has_float64 else x
        matrix, noise = self.rate.matrix(like), self.cov(x, inputs, x.shape[-1])
        assert matrix is not None
        check_size(len(matrix), x, "rate")
        dt = self._interval(like, inputs)
        diffusion = noise.checked().matrix()[0, 0] if self.diffuses else torch.zeros_like(matrix)
        slope, cov = (v.to(x.dtype) for v in exponential(matrix, diffusion.to(like.dtype), dt))
        return slope, Noise(cov.unsqueeze(1), trusted=True) if self.diffuses else noise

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

    def _interval(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        """dt [B, 1, 1]. Where a read would wait, a negative one becomes NaN."""
        if self.dt is not None:
            return x.new_full((1, 1, 1), self.dt)
        if inputs is None:
            raise TypeError(
                "this transition takes dt from the first column of `inputs`, so pass them"
            )
        dt = inputs[:, :1].unsqueeze(1).to(x.dtype)
        if reads_are_free(dt) and (dt < 0).any():
            raise ValueError(f"the first column of `inputs` is dt, but holds {float(dt.min()):g}")
        return dt.masked_fill(dt < 0, math.nan)

    def _step_range(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The shortest step and the longest, as shares of ``dt``."""
        longest = ((self.max_step or math.inf) / dt.detach()).clamp(max=1).nan_to_num(1.0)
        if reads_are_free(dt) and (most := 1 / float(longest.min())) > _MOST_STEPS:
            raise ValueError(f"dt is {most:.3g} times `max_step`; check units")
        function = self.rate.function
        if function is None or ((function.traits or Traits()).is_smooth and not function.draws):
            return (longest * _SHORTEST).clamp(min=4 * torch.finfo(dt.dtype).eps), longest
        is_told = self.max_step not in (None, self.dt)
        return longest * (_ROUGH_IF_TOLD if is_told else _ROUGH), longest

    def _legs(
        self, x: Tensor, inputs: Tensor | None, dt: Tensor, is_linearised: bool
    ) -> Iterator[Leg]:
        rate, (shortest, longest) = self._rate(inputs), self._step_range(dt)
        noise = self.cov(x.detach(), inputs, x.shape[-1]).variances().detach()
        allowed = (_OF_NOISE**2 * noise * (dt.detach() if self.diffuses else 1.0)).sqrt()
        allowed = allowed.nan_to_num(0.0)
        autocast = self.rate.function and self.rate.function.autocast
        digits = torch.finfo(autocast).eps if autocast else 100 * torch.finfo(x.dtype).eps
        tries = step_count(self.dt, self.max_step) if self.dt and self.max_step else 1
        if is_eager := can_read(x):
            tries = _MOST_TRIES + _MOST_STEPS * (self.max_step not in (None, self.dt))
        else:
            tries = max(tries, self._tries or _UNTRIED)
        limits = Limits(max(_TOLERANCE, digits), allowed, shortest, longest, tries, is_linearised)
        for count, leg in enumerate(adaptive_steps(rate, x, dt, limits), 1):
            if is_eager and self._tries < count <= _MOST_TRACED:
                self._tries = count
            yield leg


class _Linear:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        return x @ self.matrix.mT
