"""The generalised hyperbolic skewed-t distribution, as a normal variance-mean mixture:

    x = loc + W skew + sqrt(W) N(0, scale),      W ~ InverseGamma(df / 2, df / 2).

Integrating W out gives a modified Bessel function of order (df + D) / 2, which overflows in many
dimensions. Its logarithm is found here by quadrature around the integrand's peak.
"""

import copy
import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from ...numerics.linalg import diagonal
from ...numerics.noise import LOG_2PI


class SkewedT(Distribution):
    """A heavy-tailed, asymmetric distribution over vectors [..., D].

    Args:
        loc: [..., D].
        scale_tril: the lower Cholesky factor [D, D] of the scale matrix.
        df: the degrees of freedom, a number. The mean needs more than 2, the variance more than 4.
        skew: [D]. Zero gives the multivariate Student-t.
    """

    arg_constraints: ClassVar = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
        "df": constraints.positive,
        "skew": constraints.real_vector,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        scale_tril: Tensor,
        df: Tensor | float,
        skew: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        size = loc.shape[-1]
        self.loc, self.scale_tril, self.skew = loc, scale_tril, skew
        self.df = df if isinstance(df, Tensor) else loc.new_full((), df)
        if scale_tril.shape != (size, size) or skew.shape != (size,) or self.df.ndim:
            raise ValueError(
                f"for `loc` [..., {size}], `scale_tril` must be [{size}, {size}], `skew` [{size}] "
                "and `df` a number"
            )
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=validate_args)

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "SkewedT":  # type: ignore[override]
        other = copy.copy(self)
        other.loc = self.loc.expand(*batch_shape, -1)
        Distribution.__init__(other, torch.Size(batch_shape), self.event_shape, False)
        return other

    @property
    def mean(self) -> Tensor:
        return self.loc + torch.where(self.df > 2, self.df / (self.df - 2), math.nan) * self.skew

    @property
    def covariance_matrix(self) -> Tensor:
        cov = self._spread(self._scale(), self.skew.unsqueeze(-1) * self.skew)
        return cov.expand(*self.batch_shape, -1, -1)

    @property
    def variance(self) -> Tensor:
        return self._spread(self._scale_diagonal(), self.skew.square()).expand_as(self.loc)

    def _spread(self, scale: Tensor, along: Tensor) -> Tensor:
        mean_w = torch.where(self.df > 2, self.df / (self.df - 2), math.inf)
        variance_w = torch.where(self.df > 4, 2 * mean_w**2 / (self.df - 4), math.inf)
        return mean_w * scale + torch.where((along == 0) & (self.df <= 4), 0.0, variance_w) * along

    def _scale(self) -> Tensor:
        return self.scale_tril @ self.scale_tril.mT

    def _scale_diagonal(self) -> Tensor:
        return self.scale_tril.square().sum(-1)

    def _coloured(self, draws: Tensor) -> Tensor:
        return draws @ self.scale_tril.mT

    def _whitened(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Also returns the log-determinant of the scale's root."""
        white = torch.linalg.solve_triangular(self.scale_tril.mT, rows, upper=True, left=False)
        return white, diagonal(self.scale_tril).log().sum()

    def rsample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        shape = self._extended_shape(sample_shape)
        half = self.df / 2
        w = 1 / Gamma(half, half, validate_args=False).rsample((*shape[:-1], 1))
        draws = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + w * self.skew + w.sqrt() * self._coloured(draws)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        centred, size = value - self.loc, self.loc.shape[-1]
        rows = torch.cat([self.skew.unsqueeze(0), centred.reshape(-1, size)])
        white, log_volume = self._whitened(rows)
        skew, white = white[0], white[1:].reshape(centred.shape)
        half = self.df / 2
        constant = half * half.log() - half.lgamma() - 0.5 * size * LOG_2PI - log_volume
        integral = _log_integral(
            half + size / 2, self.df + white.square().sum(-1), skew.square().sum()
        )
        return constant + white @ skew + integral


def _log_integral(order: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """``log of the integral of w^(-order - 1) exp(-(a / w + b w) / 2) dw``, which is
    ``log(2 (b / a)^(order / 2) K_order(sqrt(a b)))``."""
    curvature = (order**2 + a * b).sqrt().detach().unsqueeze(-1)
    peak = (a.unsqueeze(-1) / (order + curvature)).log().detach()
    # In t = log w the integrand is log-concave. The trapezoid rule on a sinh grid covers both its
    # Gaussian core, from 10 widths below the peak, and its exponential tail, to 45 above.
    spacing = 0.075
    grid = spacing * torch.arange(-40, 61, dtype=a.dtype, device=a.device)
    width = curvature.rsqrt()
    t = (peak + width * grid.sinh()).clamp(max=80)
    terms = -order * t - 0.5 * (a.unsqueeze(-1) * (-t).exp() + b * t.exp())
    return (terms + (spacing * width * grid.cosh()).log()).logsumexp(-1)
