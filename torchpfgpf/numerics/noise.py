"""Zero-mean Gaussian noise with a diagonal or a full covariance.

Leading axes are ``[B, K]``, for K states in each of B sequences. Either may have length one.
"""

import math

import torch
from torch import Tensor

from .linalg import diagonal, eye, free_pivots, jitter, psd_factor, safe_sqrt, times, whiten
from .small import product, squared_norms, transposed

LOG_2PI = math.log(2 * math.pi)


class Noise:
    """Holds variances [B, K, n] or a matrix [B, K, n, n], and its factor where that is known."""

    kept: "Whitener | None" = None  # The lasting one of a constant.

    def __init__(self, cov: Tensor, factor: Tensor | None = None, trusted: bool = False) -> None:
        self.cov = cov
        self.trusted = trusted  # Positive semi-definite by construction, so not worth a check.
        self.known_factor = factor
        self.is_diagonal = cov.ndim == 3

    def factor(self, lenient: bool = True) -> Tensor:
        """Standard deviations or a lower-triangular factor; NaN if ``cov`` is no covariance."""
        if self.known_factor is not None:
            return self.known_factor
        if self.is_diagonal and not self.cov.requires_grad:
            return self.cov.sqrt()
        if self.is_diagonal:
            return safe_sqrt(self.cov).masked_fill(self.cov < 0, math.nan)
        if self.trusted:
            return psd_factor(self.cov, lenient)
        scale = diagonal(self.cov).abs().sqrt()
        bound = scale.unsqueeze(-1) * scale.unsqueeze(-2)
        invalid = ((self.cov - self.cov.mT).abs() > 1e-4 * bound) | (self.cov.abs() > 2 * bound)
        return psd_factor(self.cov.masked_fill(invalid, math.nan), lenient)

    def checked(self) -> "Noise":
        """The same noise, but NaN where ``cov`` is no covariance."""
        if self.trusted or self.known_factor is not None:
            return self
        if self.is_diagonal:
            return Noise(self.cov.masked_fill(self.cov < 0, math.nan), trusted=True)
        factor = self.factor()
        return Noise(self.cov.masked_fill(factor.isnan(), math.nan), factor, trusted=True)

    def average(self, weights: Tensor | None = None) -> "Noise":
        """The mean covariance, with K = 1, under ``weights`` [B, K] or equal ones."""
        if self.cov.shape[1] == 1:
            return self
        cov = self.cov
        if not (self.trusted and self.is_diagonal):  # A negative one must not hide in the mean.
            variance = cov if self.is_diagonal else diagonal(cov).unsqueeze(-1)
            cov = cov.masked_fill(variance < 0, math.nan).flatten(2)
        mean = transposed(cov).mean(-1) if weights is None else product(weights.unsqueeze(1), cov)
        return Noise(mean.view(-1, 1, *self.cov.shape[2:]), trusted=self.is_diagonal)

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.cov) if self.is_diagonal else self.cov

    def variances(self) -> Tensor:
        return self.cov if self.is_diagonal else diagonal(self.cov)

    def colour(self, draws: Tensor) -> Tensor:
        """Turn standard normal ``draws`` [B, K, n] into draws of this noise."""
        if self.is_diagonal:
            return draws * self.factor()
        return times(draws.unsqueeze(-2), self.factor().mT).squeeze(-2)

    def whitener(self, present: Tensor | None = None) -> "Whitener":
        """The whitener of the marginal over the components ``present`` [B, 1, n]."""
        if present is None:
            return Whitener(self.factor(lenient=False), None)
        if self.is_diagonal:
            return Whitener(torch.where(present, self.factor(), 1.0), present)
        both = present.unsqueeze(-1) & present.unsqueeze(-2)
        marginal = torch.where(both, self.cov, eye(self.cov.shape[-1], self.cov))
        return Whitener(Noise(marginal, trusted=self.trusted).factor(lenient=False), present)


class Whitener:
    """Maps residuals to standard normal ones. Missing components map to zero."""

    def __init__(self, factor: Tensor, present: Tensor | None) -> None:
        self.factor = factor
        self.present = present
        self.is_diagonal = factor.ndim == 3
        self.scale = factor  # What a diagonal one multiplies by; zero where missing.
        if self.is_diagonal:
            self.scale = factor.reciprocal() if present is None else present / factor
        self.inverse: Tensor | None = None  # For columns: [1, n, n], or [1, n, 1] if diagonal.
        self.peak: Tensor | None = None

    @classmethod
    def lasting(cls, noise: Noise) -> "Whitener":
        """One for many steps, of a ``noise`` with B = K = 1. It gives NaN unless it is valid."""
        if noise.kept is not None:
            return noise.kept
        whitener = noise.whitener()
        whitener.peak = whitener.log_peak().masked_fill(~whitener.is_valid(), math.nan)
        if whitener.is_diagonal:
            whitener.inverse = whitener.scale.mT
        else:
            factor = whitener.factor[:, 0]
            whitener.inverse = whiten(factor, eye(factor.shape[-1], factor).unsqueeze(0)).mT
        return whitener

    def is_valid(self) -> Tensor:
        """Whether the covariance is positive definite; [B] or [1]."""
        return self.valid_points().all(-1)

    def valid_points(self) -> Tensor:
        """The same for each state; [B, K]."""
        if self.is_diagonal:
            good = (self.factor > 0) & self.factor.isfinite()
        else:
            rounding = jitter(self.factor.dtype, self.factor.shape[-1])
            good = free_pivots(self.factor, max(4 * rounding, 1e-11))
        return good.all(-1)

    def rows(self, rows: Tensor) -> Tensor:
        """Whiten ``rows`` [B, K, r, n]."""
        if self.is_diagonal:
            return rows * self.scale.unsqueeze(-2)
        if self.present is not None:
            rows = rows * self.present.unsqueeze(-2)
        if self.factor.shape[1] == 1:
            return whiten(self.factor[:, 0], rows.flatten(1, 2)).unflatten(1, rows.shape[1:3])
        return whiten(self.factor, rows)

    def __call__(self, residual: Tensor) -> Tensor:
        """Whiten ``residual`` [B, K, n]."""
        if self.is_diagonal:
            return residual * self.scale
        return self.rows(residual.unsqueeze(-2)).squeeze(-2)

    def columns(self, columns: Tensor) -> Tensor:
        """Whiten ``columns`` [B, n, K]."""
        if self.is_diagonal:
            return columns * (self.scale.mT if self.inverse is None else self.inverse)
        return self(columns.mT).mT if self.inverse is None else product(self.inverse, columns)

    def log_peak(self) -> Tensor:
        """The log-density at zero; [B, K]."""
        if self.peak is not None:
            return self.peak
        pivots = self.factor if self.is_diagonal else diagonal(self.factor)
        terms = -pivots.log() - 0.5 * LOG_2PI
        return (terms if self.present is None else terms * self.present).sum(-1)

    def log_prob(self, residual: Tensor) -> Tensor:
        """The log-density [B, K] of the columns of ``residual`` [B, n, K]."""
        return torch.sub(self.log_peak(), squared_norms(self.columns(residual)), alpha=0.5)


def unexpanded(cov: Tensor) -> Tensor:
    """Undo an ``expand`` over the K axis, so that one matrix is not treated as many."""
    return cov[:, :1] if cov.stride(1) == 0 else cov
