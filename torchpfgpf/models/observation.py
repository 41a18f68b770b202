"""What the sensors report: the law of z_t given x_t."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .. import pickles
from ..backend.validation import unvalidated
from ..laws import Density, GaussianLaw, law_of
from ..numerics.layout import Layout
from ..numerics.linalg import wrap
from .covariance import Covariance, CovarianceLike
from .functions import Map, UserFunction
from .joint import joint_law, wanted
from .places import checked_locations
from .values import ArrayLike, default_device, indices

# So many steps follow an angle through three turns.
_RAY_STEPS = 6


class BaseObservation(nn.Module):
    """Called on states [B, K, D] and inputs [B, U], it returns a `Law`."""

    observed: Tensor | None
    angles: Tensor | None
    locations: Tensor | None = None
    _layout: Layout | None = None  # That of the latest call's data.

    def __init__(
        self,
        jacobian: Callable[..., Tensor] | None,
        observed: Sequence[int] | None,
        angles: Sequence[int] | None,
        elementwise: bool,
        locations: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.locations = checked_locations(locations)
        self.jacobian = None if jacobian is None else UserFunction(jacobian, "jacobian")
        self.elementwise = elementwise
        observed, angles = indices(observed, "observed"), indices(angles, "angles")
        if observed is not None and not observed:
            raise ValueError("`observed` must name at least one state coordinate")
        self.last_observed = max(observed or [0])
        self.last_angle = max(angles or [0])
        self._positions = {"observed": observed, "angles": angles}
        self._place(default_device())

    def _place(self, device: torch.device) -> None:
        """Make the tensors of positions, which no ``state_dict`` holds."""
        for name, positions in self._positions.items():
            value = torch.tensor(positions, device=device) if positions else None
            self.register_buffer(name, value, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "BaseObservation":
        super()._apply(fn, recurse)
        if moved := [value for value in (self.observed, self.angles) if value is not None]:
            self._place(moved[0].device)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.observation(state))

    def _arrange(self, layout: Layout | None, size: int | None) -> None:
        """Take note of what the data of a call hold, and of their ``size`` if there are any."""
        if layout != self._layout:
            self._layout = layout

    def matrix(self, like: Tensor) -> Tensor | None:
        """H, if the mean is ``H x``."""
        return None

    def _fixed_noise(self) -> Covariance | None:
        """The covariance, if the noise is Gaussian and the same for every state."""
        return None

    def _mean_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The mean and its Jacobian's observed columns, where they are cheaper found together."""
        return None

    def _difference(self, a: Tensor, b: Tensor) -> Tensor:
        """``a - b`` for observations [..., M], with the angles wrapped."""
        difference = a - b
        if self.angles is None:
            return difference
        if self.last_angle >= difference.shape[-1]:
            raise ValueError(
                f"`angles` names component {self.last_angle}, but the observation has "
                f"{difference.shape[-1]} components, counted from 0"
            )
        wraps = difference.new_zeros(difference.shape[-1]).index_fill(0, self.angles, 1.0) > 0
        return torch.where(wraps, wrap(difference), difference)

    def _along_rays(self, mean_at: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """``mean_at(points) - mean_at(0)`` [B, n, M], for the columns ``points`` [B, d, n].

        An angle is followed along each ray, so that it may change by more than half a turn.
        """
        rays = [points * (step / _RAY_STEPS) for step in range(_RAY_STEPS + 1)]
        values = mean_at(torch.cat(rays, 2)).unflatten(1, (len(rays), -1))
        return self._difference(values[:, 1:], values[:, :-1]).sum(1)


class GaussianObservation(BaseObservation):
    """``z_t = h(x_t) + N(0, cov)``.

    Args:
        h: a number, a dense or sparse matrix [M, D], or a callable or module from [..., D] to
            [..., M] or to images.
        cov: a number, variances, a positive definite matrix, a callable of the state that
            returns one of these, or a `LearnableCovariance`.
        jacobian: a callable that returns dh/dx, as [..., M, D] or for the ``observed`` columns
            alone. Without it, autograd differentiates ``h``.
        observed: the state coordinates that ``h`` and ``cov`` read. They still receive the whole
            state, but filters sample and solve in these coordinates only.
        angles: the components of z that are angles in radians, whose residuals wrap.
        elementwise: promises that component i depends on the i-th observed coordinate alone.
            ``jacobian`` then returns the slopes [..., M].
        locations: in a field, where each reading lies; [M] or [M, axes]. By default it lies among
            the states that it depends on.
    """

    def __init__(
        self,
        h: ArrayLike | Callable[..., Tensor],
        cov: CovarianceLike,
        *,
        jacobian: Callable[..., Tensor] | None = None,
        observed: Sequence[int] | None = None,
        angles: Sequence[int] | None = None,
        elementwise: bool = False,
        locations: ArrayLike | None = None,
    ) -> None:
        super().__init__(jacobian, observed, angles, elementwise, locations)
        self.h = Map(h, "h")
        self.cov = Covariance(cov, "cov", definite=True)
        if not callable(h) and (jacobian is not None or elementwise):
            raise ValueError("`jacobian` and `elementwise` are for a callable `h`, not a matrix")

    def matrix(self, like: Tensor) -> Tensor | None:
        return self.h.matrix(like)

    def _fixed_noise(self) -> Covariance | None:
        return self.cov if self.cov.function is None else None

    def forward(self, x: Tensor, inputs: Tensor | None) -> GaussianLaw:
        mean = self.h.shaped(x, inputs)
        if mean.ndim == x.ndim:
            return GaussianLaw(mean, self.cov(x, inputs, mean.shape[-1]))
        layout, mean = Layout.of(mean.shape[2:]), mean.flatten(2)
        return GaussianLaw(mean, self.cov(x, inputs, mean.shape[-1]), layout)


class Observation(BaseObservation):
    """``z_t ~ fn(x_t)``, for any distribution.

    The weights use the distribution's ``log_prob``. The default flow steers by it too, and any
    other by the mean and covariance.

    Args:
        fn: maps states [..., D] to a ``torch.distributions.Distribution`` over [..., M] or over
            images, or to a dict of them for several sensors.
        jacobian, observed, angles, elementwise, locations: as for `GaussianObservation`, with
            the distribution's mean in the place of ``h``.
    """

    def __init__(
        self,
        fn: Callable[..., Distribution | Mapping[str, Distribution]],
        *,
        jacobian: Callable[..., Tensor] | None = None,
        observed: Sequence[int] | None = None,
        angles: Sequence[int] | None = None,
        elementwise: bool = False,
        locations: ArrayLike | None = None,
    ) -> None:
        super().__init__(jacobian, observed, angles, elementwise, locations)
        self.fn = UserFunction(fn, "fn")

    def forward(self, x: Tensor, inputs: Tensor | None) -> GaussianLaw | Density:
        return unvalidated(x, self._law, x, inputs)

    def _law(self, x: Tensor, inputs: Tensor | None) -> GaussianLaw | Density:
        given, is_flat = self.fn(x, inputs), self.fn.form == "flat"
        if not isinstance(given, dict):
            return law_of(given, x, "observation", is_flat)
        names = wanted(given, self._layout)
        return joint_law({name: law_of(given[name], x, name, is_flat) for name in names})
