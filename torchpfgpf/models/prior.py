"""The distribution of x_0. The first observation is of x_1."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from .. import pickles
from ..backend.device_sync import can_read
from ..backend.generators import as_global
from ..backend.validation import unvalidated
from ..laws import GaussianLaw, Law, TorchLaw, law_of
from ..numerics.families import is_bounded
from ..numerics.noise import Noise
from ..numerics.trees import each
from .arrays import Array, Computed
from .covariance import Covariance, CovarianceLike
from .distributions import mapped, tensors
from .values import ArrayLike


class Gaussian(nn.Module):
    """A Gaussian prior.

    Either argument may be a callable or module of no arguments, which is read afresh at each
    call. That is how a prior follows the parameters, as a stationary one does.

    Args:
        mean: a number, [D], or [B, D] for one prior a sequence.
        cov: a number, variances [D], a matrix [D, D] or [B, D, D], or a `LearnableCovariance`.
            It may be singular; 0 means that the start is known.
    """

    _is_heavy = _is_bounded = False

    def __init__(
        self,
        mean: ArrayLike | Callable[[], ArrayLike],
        cov: CovarianceLike,
    ) -> None:
        super().__init__()
        self.mean = Computed(mean, "mean") if callable(mean) else Array(mean, "mean")
        self.cov = Covariance(cov, "cov", batched=True)
        shape = self.mean.value.shape
        if len(shape) > 2 or 0 in shape:
            raise ValueError(f"`mean` must have shape [D] or [B, D], not {tuple(shape)}")
        self.size = shape[-1] if shape else 1
        mean_rows = shape[0] if len(shape) == 2 else 1
        cov_rows = len(self.cov(self.mean.value, None, self.size).cov)
        if 1 not in (mean_rows, cov_rows) and mean_rows != cov_rows:
            raise ValueError(f"`mean` is for {mean_rows} sequences, but `cov` is for {cov_rows}")
        self.batch_size = max(mean_rows, cov_rows)

    def forward(self, like: Tensor) -> Law:
        """The law of K draws for each of B sequences, for ``like`` [B, K, 1]."""
        mean = self.mean(like).reshape(-1, 1, self.size).expand(*like.shape[:2], -1)
        return GaussianLaw(mean, self.cov(like, None, self.size).checked())


class DistributionPrior(nn.Module):
    """Any ``torch.distributions.Distribution`` over [D] or [B, D] as the prior."""

    _is_heavy = False  # Whether its mean or its variance is infinite.
    _like: Tensor | None = None

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        shape = distribution.batch_shape + distribution.event_shape
        if len(shape) > 2:
            raise ValueError(f"`prior` must be over [D] or [B, D], not {tuple(shape)}")
        self.given = distribution
        self.size = shape[-1] if shape else 1
        self.batch_size = shape[0] if len(shape) == 2 else 1
        with suppress(NotImplementedError):  # It may still serve to simulate.
            moments = self._law(torch.empty(1, self.batch_size, 1)).marginals()
            if moments is not None and can_read(moments[0]):
                is_finite = all(value.isfinite().all() for value in moments)
                is_discrete = getattr(distribution.support, "is_discrete", False)
                self._is_heavy = not is_finite and not is_discrete

    @property
    def _is_bounded(self) -> bool:
        return is_bounded(self.given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.prior(state))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "DistributionPrior":
        self._like = fn(tensors(self.distribution)[0].new_empty(0)) if tensors(self.given) else None
        return self

    @property
    def distribution(self) -> Distribution:
        """As it was given, but moved along with the module. Its tensors stay their owners'."""
        if (like := self._like) is None:
            return self.given
        dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
        return mapped(
            lambda v: v.to(like.device, dtype if v.is_floating_point() else None), self.given
        )

    def _law(self, like: Tensor) -> GaussianLaw | TorchLaw:
        """The distribution for ``like`` [K, B, .]."""
        shape = like.shape[:2] if self.distribution.event_shape else (*like.shape[:2], self.size)
        return unvalidated(
            like, lambda: law_of(self.distribution.expand(torch.Size(shape)), like, "prior")
        )

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density [B, K] of a heavy prior at ``x`` [B, K, D]."""
        law = self._law(x.transpose(0, 1))
        assert isinstance(law, TorchLaw)
        return law.log_prob(x.transpose(0, 1), None).mT

    def moments(self, like: Tensor) -> tuple[Tensor, Noise] | None:
        moments = self._law(like.new_empty(1, self.batch_size, 1)).bulk()
        if moments is None:
            return None
        mean, cov = (value.transpose(0, 1).to(like) for value in (moments[0], moments[1].cov))
        return mean.expand(len(like), -1, -1), Noise(cov)

    def forward(self, like: Tensor) -> Law:
        return _PriorLaw(self, like)


class _PriorLaw(Law):
    def __init__(self, prior: DistributionPrior, like: Tensor) -> None:
        self.prior = prior
        self.like = like

    def moments(self) -> tuple[Tensor, Noise] | None:
        return self.prior.moments(self.like)

    def marginals(self) -> tuple[Tensor, Tensor] | None:
        found = self.prior._law(self.like.new_empty(1, self.prior.batch_size, 1)).marginals()
        return found and each(lambda value: value.transpose(0, 1).to(self.like), found)

    def sample(self, generator: Generator | None) -> Tensor:
        batch, count = self.like.shape[:2]
        distribution = self.prior.distribution
        draw = distribution.rsample if distribution.has_rsample else distribution.sample
        with as_global(generator):
            draws = draw(torch.Size((count, batch // self.prior.batch_size)))
        return draws.reshape(count, batch, self.prior.size).transpose(0, 1).to(self.like)
