"""A field on a square grid, with skewed heavy-tailed dynamics, seen through Poisson counts.

The model is from Septier and Peters (2016), and the defaults are those of the PFGPF paper.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Poisson
from torch.distributions.utils import lazy_property

from ...numerics.linalg import outer
from ..arrays import Array
from ..observation import Observation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import Transition
from ..values import field_size, positive_int
from .skewed_t import SkewedT


class _OnAGrid(SkewedT):
    """Its scale's eigenvectors are products of the columns of one ``basis`` [G, G], and have the
    eigenvalues ``roots`` [G, G] squared. So no dense factor is needed."""

    def __init__(self, loc: Tensor, basis: Tensor, roots: Tensor, df: Tensor, skew: Tensor) -> None:
        self.loc, self.basis, self.roots, self.df, self.skew = loc, basis, roots, df, skew
        Distribution.__init__(self, loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @lazy_property
    def scale_tril(self) -> Tensor:  # type: ignore[override]
        return torch.linalg.cholesky(self._scale())

    def _scale(self) -> Tensor:
        basis = self.basis.contiguous()
        return outer(torch.kron(basis, basis) * self.roots.flatten())

    def _scale_diagonal(self) -> Tensor:
        return (self.basis.square() @ self.roots.square() @ self.basis.square().mT).flatten()

    def _coloured(self, draws: Tensor) -> Tensor:
        waves = draws.unflatten(-1, self.roots.shape) * self.roots
        return (self.basis @ waves @ self.basis.mT).flatten(-2)

    def _whitened(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        waves = self.basis.mT @ rows.unflatten(-1, self.roots.shape) @ self.basis
        return (waves / self.roots).flatten(-2), self.roots.log().sum()


class _Field(nn.Module):
    def __init__(self, factor: Tensor, decay: float, df: float, skew: float) -> None:
        super().__init__()
        # The basis and the roots of `_OnAGrid`. Older weights hold the Cholesky factor here.
        self.scale_tril = Array(factor.tolist(), "scale")
        self.decay, self.df, self.skew = decay, df, skew

    def forward(self, x: Tensor) -> SkewedT:
        factor, skew = self.scale_tril(x), x.new_full(x.shape[-1:], self.skew)
        if factor.ndim == 2:
            return SkewedT(self.decay * x, factor, self.df, skew)
        return _OnAGrid(self.decay * x, factor[0], factor[1], x.new_full((), self.df), skew)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        stored, own = state_dict.get(f"{prefix}scale_tril.value"), self.scale_tril.value
        if isinstance(stored, Tensor) and _size(stored) == _size(own) and stored.ndim != own.ndim:
            self.scale_tril = Array(stored.tolist(), "scale").to(own)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _size(factor: Tensor) -> int:
    return factor.shape[-1] ** (factor.ndim - 1)


class _Counts(nn.Module):
    def __init__(self, rate: float, gain: float) -> None:
        super().__init__()
        self.rate, self.gain = rate, gain

    def forward(self, x: Tensor) -> Poisson:
        return Poisson(self.rate * (self.gain * x).exp())

    def slopes(self, x: Tensor) -> Tensor:
        return self.gain * self.rate * (self.gain * x).exp()


class SensorNetwork(StateSpaceModel):
    """``x_t ~ SkewedT(decay * x_{t-1})`` and ``z_t ~ Poisson(rate * exp(gain * x_t))``.

    It starts from x_0 = 0.

    Args:
        grid_size: sensors along each side; the state has its square as dimension.
        decay: the paper's alpha.
        df: the degrees of freedom, nu.
        skew: gamma, the same in every coordinate.
        variance: alpha_0 in the scale matrix, ``variance * exp(-distance^2 / reach) + nugget * I``.
        reach: beta there.
        nugget: alpha_1 there.
        rate: m_1.
        gain: m_2.
    """

    def __init__(
        self,
        grid_size: int = 12,
        *,
        decay: float = 0.9,
        df: float = 7.0,
        skew: float = 0.3,
        variance: float = 3.0,
        reach: float = 20.0,
        nugget: float = 0.01,
        rate: float = 1.0,
        gain: float = 1 / 3,
    ) -> None:
        if not all(value > 0 for value in (df, variance, reach, nugget, rate)):
            raise ValueError("`df`, `variance`, `reach`, `nugget` and `rate` must be positive")
        field_size(positive_int(grid_size, "grid_size") ** 2)
        side = torch.arange(grid_size, dtype=torch.float64, device="cpu")
        along = (-(side.unsqueeze(-1) - side).square() / reach).exp()
        values, basis = torch.linalg.eigh(along)
        roots = (variance * torch.outer(values, values).clamp(min=0) + nugget).sqrt()
        counts = _Counts(rate, gain)
        super().__init__(
            Gaussian([0.0] * grid_size**2, 0.0),
            Transition(_Field(torch.stack([basis, roots]), decay, df, skew)),
            Observation(counts, jacobian=counts.slopes, elementwise=True),
            locations=torch.cartesian_prod(side, side),
        )
