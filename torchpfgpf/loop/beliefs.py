"""Beliefs as whole distributions: mixtures of Gaussians, and weighted particles.

Their tensors lead with the axes of the result or the state that holds them, such as [B, T].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    MixtureSameFamily,
    MultivariateNormal,
    Transform,
    TransformedDistribution,
    constraints,
)

from ..backend.internals import tree_map
from ..numerics.linalg import diagonal, eye, log_volume, psd_factor, safe_sqrt, take, whiten
from ..numerics.moments import mixture_moments, weighted_moments, weighted_quantiles
from ..numerics.noise import LOG_2PI
from ..numerics.sampling import fixed_points, normal, resampled
from ..numerics.support import Support
from ..numerics.trees import joined
from .chunks import chunk_size
from .pytrees import Tree

_FOR_MOMENTS, _FOR_QUANTILES = 256, 4096  # Points of a Gaussian.


def gaussian(mean: Tensor, cov: Tensor) -> MultivariateNormal:
    """Unchecked, so that a singular covariance can still be drawn from."""
    return MultivariateNormal(mean, scale_tril=psd_factor(cov), validate_args=False)


@dataclass(frozen=True, eq=False)
class Mixture(Tree):
    """Of G parts, with ``weights`` [..., G] and ``means`` [..., G, D]."""

    weights: Tensor
    means: Tensor
    support_key: str | None

    @property
    def support(self) -> Support | None:
        return None if self.support_key is None else Support.of(self.support_key)

    def rows(self) -> Self:
        """With one leading axis."""
        lead = self.weights.ndim - 1
        return tree_map(lambda v: v.reshape(-1, *v.shape[lead:]), self)

    def in_chunks(self, fn: Callable[[Self], Any], numbers: int) -> list[Tensor]:
        """The tensors that ``fn`` gives for its `rows`, each of which needs so many ``numbers``."""
        rows, lead = self.rows(), self.weights.shape[:-1]
        size = chunk_size(lead.numel(), numbers, self.weights.device)
        starts = range(0, lead.numel(), size)
        parts = joined([fn(tree_map(lambda v, i=i: v[i : i + size], rows)) for i in starts])
        return [part.reshape(lead + part.shape[1:]) for part in parts]

    def is_gaussian(self) -> bool:
        return False

    def points(self, count: int) -> tuple[Tensor, Tensor]:
        """For a mixture of `rows`: states [R, K, D] and weights [R, K] that integrate over it."""
        raise NotImplementedError

    def draws(self, count: int, generator: Generator | None) -> Tensor:
        """Likewise, ``count`` states [R, count, D] at random."""
        raise NotImplementedError

    def log_prob(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def quantiles(self, levels: Tensor) -> Tensor:
        """[..., D, Q], for the ``levels`` [Q]."""

        def of(part: Mixture) -> tuple[Tensor]:
            return (weighted_quantiles(*part.points(_FOR_QUANTILES), levels),)

        count, size = self.means.shape[-2:]
        return self.in_chunks(of, max(count, _FOR_QUANTILES) * size)[0]


@dataclass(frozen=True, eq=False)
class Gaussians(Mixture):
    """With ``covs`` [..., G, D, D]. If it has a support, they are of unconstrained coordinates."""

    covs: Tensor

    @staticmethod
    def of(mean: Tensor, cov: Tensor, support_key: str | None = None) -> "Gaussians":
        weights = torch.ones_like(mean[..., :1])
        return Gaussians(weights, mean.unsqueeze(-2), support_key, cov.unsqueeze(-3))

    def is_gaussian(self) -> bool:
        return self.weights.shape[-1] == 1 and self.support_key is None

    def placed(self, points: Tensor) -> Tensor:
        """The states [R, G, n, D] for standard normal ``points`` [..., n, D]."""
        y = self.means.unsqueeze(-2) + points @ psd_factor(self.covs).mT
        return y if (support := self.support) is None else support.constrained(y)

    def points(self, count: int) -> tuple[Tensor, Tensor]:
        x = self.placed(fixed_points(count // self.weights.shape[-1], self.means))
        return x.flatten(1, 2), self.weights.repeat_interleave(x.shape[2], -1) / x.shape[2]

    def draws(self, count: int, generator: Generator | None) -> Tensor:
        rows, parts, size = self.means.shape
        x = self.placed(normal((rows, 1, count, size), self.means, generator))
        if parts == 1:
            return x[:, 0]
        chosen = resampled(self.weights, count, generator)
        return x.take_along_dim(chosen[:, None, :, None], 1)[:, 0]

    def components(self) -> tuple[Tensor, Tensor]:
        """Each Gaussian's mean and covariance, in the states' own coordinates."""
        if self.support_key is None:
            return self.means, self.covs
        numbers = self.means.shape[-2:].numel() * max(_FOR_MOMENTS, 4 * self.means.shape[-1])
        means, covs = self.in_chunks(Gaussians._constrained_moments, numbers)
        return means, covs

    def _constrained_moments(self) -> tuple[Tensor, Tensor]:
        support = self.support
        assert support is not None
        x = self.placed(fixed_points(_FOR_MOMENTS, self.means))
        first = x[..., :1, :].detach()
        mean, cov = weighted_moments(x - first, torch.full_like(x[..., 0], 1 / x.shape[-2]))
        # Points miss a lognormal's tail, but its moments are known.
        exact, std, holds = support.half_line_moments(self.means, diagonal(self.covs))
        found = safe_sqrt(diagonal(cov))
        gain = (std / found.masked_fill(found == 0, 1.0)).where(holds, 1.0)
        mean = support.clipped(exact.where(holds, mean + first[..., 0, :]))
        return mean, cov * gain.unsqueeze(-1) * gain.unsqueeze(-2)

    def moments(self) -> tuple[Tensor, Tensor]:
        return mixture_moments(*self.components(), self.weights)

    def quantiles(self, levels: Tensor) -> Tensor:
        support = self.support
        if self.weights.shape[-1] > 1 or (support is not None and support.has_simplex):
            return super().quantiles(levels)
        y = self.means + torch.special.ndtri(levels)[:, None] * safe_sqrt(diagonal(self.covs))
        return (y if support is None else support.constrained(y)).mT

    def distribution(self) -> Distribution:
        means, covs, support = self.means, self.covs, self.support
        if support is not None and support.has_simplex:
            # Only ratios to the last share matter. In its place stands noise of density 1 at zero.
            is_share, last = _shares(support, means)
            ratios = eye(len(last), means) - is_share.unsqueeze(-1) * last
            means, covs = means @ ratios.mT, ratios @ covs @ ratios.mT + last.diag() / math.tau
        found: Distribution = gaussian(means[..., 0, :], covs[..., 0, :, :])
        if self.weights.shape[-1] > 1:
            choice = Categorical(self.weights, validate_args=False)
            found = MixtureSameFamily(choice, gaussian(means, covs), validate_args=False)
        if support is None:
            return found
        return TransformedDistribution(found, _Constraining(support), validate_args=False)

    def log_prob(self, x: Tensor) -> Tensor:
        found = self.distribution().log_prob(x)
        if (support := self.support) is None:
            return found
        own = support.on(x)
        is_outside = (own.has_low & (x < own.low)) | (own.has_high & (x > own.high))
        return found.masked_fill(is_outside.any(-1), -math.inf)


def _shares(support: Support, like: Tensor) -> tuple[Tensor, Tensor]:
    """Ones [D] at the coordinates of its simplex, and a one at the last of those."""
    is_share = support.on(like).is_share.expand(like.shape[-1])
    return is_share.to(like), (is_share & (is_share.flip(0).cumsum(0).flip(0) == 1)).to(like)


class _Constraining(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, support: Support) -> None:
        super().__init__()
        self.support = support

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constraining) and self.support == other.support

    def _call(self, x: Tensor) -> Tensor:
        return self.support.constrained(x * (1 - _shares(self.support, x)[1]))

    def _inverse(self, y: Tensor) -> Tensor:
        (is_share, last), logs = _shares(self.support, y), self.support.unconstrained(y)[0]
        return logs - is_share * (logs * last).sum(-1, keepdim=True)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.support.unconstrained(y)[1]


@dataclass(frozen=True, eq=False)
class Particles(Mixture):
    """Its ``means`` are the particles, in the states' own coordinates."""

    def points(self, count: int) -> tuple[Tensor, Tensor]:
        return self.means, self.weights

    def draws(self, count: int, generator: Generator | None) -> Tensor:
        return take(self.means, resampled(self.weights, count, generator))

    def log_prob(self, x: Tensor) -> Tensor:
        """A kernel density with Silverman's bandwidth, shrunk to keep the moments (West, 1993)."""
        mean, cov = weighted_moments(self.means, self.weights)
        size, count = mean.shape[-1], 1 / self.weights.detach().square().sum(-1, keepdim=True)
        share = (4 / (size + 2) / count).pow(2 / (size + 4)).clamp(max=0.9).unsqueeze(-1)
        factor, mean = psd_factor(share * cov), mean.unsqueeze(-2)
        white = whiten(factor, x.unsqueeze(-2) - mean - (1 - share).sqrt() * (self.means - mean))
        logs = self.weights.clamp(min=torch.finfo(x.dtype).tiny).log()
        terms = logs - white.square().sum(-1) / 2 - log_volume(factor)
        return terms.logsumexp(-1) - (diagonal(factor) > 0).sum(-1) * LOG_2PI / 2


@dataclass(frozen=True, eq=False)
class Ensemble(Mixture):
    """The Gaussian with the moments of the members ``means``, clipped to the support."""

    def _around(self, mixing: Tensor | None) -> Tensor:
        count, mean = self.means.shape[-2], self.means.mean(-2, keepdim=True)
        anomalies = (self.means - mean) / math.sqrt(count - 1)
        x = mean + (anomalies * math.sqrt(count) if mixing is None else mixing @ anomalies)
        return x if (support := self.support) is None else support.clipped(x)

    def is_gaussian(self) -> bool:
        return self.support_key is None

    def points(self, count: int) -> tuple[Tensor, Tensor]:
        if count <= self.means.shape[-2]:
            return self._around(None), self.weights
        x = self._around(fixed_points(count, self.weights))
        return x, torch.full_like(x[..., 0], 1 / x.shape[1])

    def draws(self, count: int, generator: Generator | None) -> Tensor:
        rows, members = self.weights.shape
        if count == members:  # They are draws already, and have the dynamics' own shape.
            return self.means
        return self._around(normal((rows, count, members), self.means, generator))

    def quantiles(self, levels: Tensor) -> Tensor:
        mean, std = self.means.mean(-2, keepdim=True), self.means.std(-2, keepdim=True)
        x = mean + torch.special.ndtri(levels)[:, None] * std
        if (support := self.support) is not None:
            x = x.clamp(*support.on(x).allowed)
        return x.mT

    def log_prob(self, x: Tensor) -> Tensor:
        """As if the states were independent."""
        own = self.means.mean(-2), self.means.std(-2)
        return torch.distributions.Normal(*own, validate_args=False).log_prob(x).sum(-1)
