"""The distribution of a next state or an observation, given K states in each of B sequences.

Filters see Gaussians, ``torch.distributions`` and plain simulators through this one interface.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MultivariateNormal,
    constraints,
)

from .numerics import families
from .numerics.ambient import Unvalidated, as_global
from .numerics.host import reads_are_free
from .numerics.noise import Noise, unexpanded
from .numerics.sampling import normal
from .numerics.small import summed, transposed


class Law(ABC):
    @abstractmethod
    def moments(self) -> tuple[Tensor, Noise] | None:
        """The exact mean [B, K, n] and covariance, or None where they are not known."""

    @abstractmethod
    def sample(self, generator: Generator | None) -> Tensor:
        """One draw [B, K, n] for each state, differentiable where possible."""

    def score(self, draws: Tensor) -> Tensor | None:
        """Zeros [B, K] that carry the gradient which ``draws`` lack, if they lack one."""
        return None


class GaussianLaw(Law):
    def __init__(self, mean: Tensor, noise: Noise) -> None:
        self.mean = mean
        self.noise = noise

    def moments(self) -> tuple[Tensor, Noise]:
        return self.mean, self.noise

    def guide(self) -> tuple[Tensor, Noise]:
        return self.mean, self.noise

    def sample(self, generator: Generator | None) -> Tensor:
        return self.mean + self.noise.colour(normal(self.mean.shape, self.mean, generator))


class SampledLaw(Law):
    """A simulator has already made its draws, and nothing else is known."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = draws

    def moments(self) -> None:
        return None

    def sample(self, generator: Generator | None) -> Tensor:
        return self.draws


def law_of(distribution: Distribution, x: Tensor, name: str) -> "GaussianLaw | TorchLaw":
    """The law that ``distribution`` gives to the states ``x`` [B, K, D]."""
    if not isinstance(distribution, Distribution):
        kind = type(distribution).__name__
        raise TypeError(f"`{name}` must return a torch.distributions.Distribution, not {kind}")
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    shape = distribution.batch_shape + distribution.event_shape
    if shape[:2] != x.shape[:2] or len(shape) > 3:
        raise ValueError(
            f"`{name}` must give a distribution over [..., M], but gave one over {tuple(shape)} "
            f"for states of shape {tuple(x.shape)}"
        )
    if type(distribution) is MultivariateNormal:
        factor = unexpanded(distribution.scale_tril).to(x.dtype)
        return GaussianLaw(distribution.mean.to(x.dtype), Noise(factor @ factor.mT, factor))
    return TorchLaw(distribution, x)


class TorchLaw(Law):
    def __init__(self, distribution: Distribution, like: Tensor) -> None:
        self.distribution = distribution
        self.like = like
        self.shape = shape = distribution.batch_shape + distribution.event_shape
        self.is_scalar = len(shape) == 2
        self.size = 1 if self.is_scalar else shape[-1]
        self.has_event = len(distribution.event_shape) > 0
        self.is_joint = self.has_event and self.size > 1

    def _rows(self, value: Tensor) -> Tensor:
        value = value.to(self.like.dtype)
        value = value.unsqueeze(-1) if self.is_scalar else value
        return value.expand(*self.like.shape[:2], self.size)

    def _property(self, name: str) -> Tensor | None:
        if getattr(type(self.distribution), name, None) is getattr(
            Distribution, name, NotImplemented
        ):
            return None
        try:
            return getattr(self.distribution, name, None)
        except NotImplementedError:
            return None

    def _spread(self) -> Noise | None:
        cov = self._property("covariance_matrix") if self.has_event else None
        if cov is not None:
            cov = cov.expand(*self.like.shape[:2], self.size, self.size)
            return Noise(unexpanded(cov).to(self.like.dtype), trusted=True)
        variance = self._property("variance")
        if variance is not None and isinstance(self.distribution, torch.distributions.VonMises):
            variance = -2 * (-variance).log1p()  # From the circular one to a wrapped normal's.
        return None if variance is None else Noise(self._rows(variance))

    def moments(self) -> tuple[Tensor, Noise] | None:
        mean, noise = self._property("mean"), self._spread()
        if mean is None or noise is None or (self.is_joint and noise.is_diagonal):
            return None
        return self._rows(mean), noise

    def guide(self) -> tuple[Tensor, Noise] | None:
        """A Gaussian that is close enough to steer a flow, or None."""
        if isinstance(self.distribution, torch.distributions.Categorical):
            return None  # Labels have no mean, for which torch gives NaN.
        if (bulk := families.bulk(self.distribution)) is not None:
            return self._rows(bulk[0]), Noise(self._rows(bulk[1]))
        mean, noise = self._property("mean"), self._spread()
        return None if mean is None or noise is None else (self._rows(mean), noise)

    def sample(self, generator: Generator | None) -> Tensor:
        distribution = self.distribution
        own_rsample = type(distribution).sample is Distribution.sample
        with as_global(generator), Unvalidated(self.like):
            smooth = distribution.has_rsample or own_rsample
            return self._rows(distribution.rsample() if smooth else distribution.sample())

    def has_density(self) -> bool:
        return type(self.distribution).log_prob is not Distribution.log_prob

    def bounds(self) -> constraints.Constraint | None:
        """The support, if it is one interval for the whole family, with a density on it."""
        support = getattr(type(self.distribution), "support", None)
        if self.has_event or not self.has_density() or isinstance(support, property):
            return None
        is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
        return support if support is not None and is_bounded and not support.is_discrete else None

    def score(self, draws: Tensor) -> Tensor | None:
        if draws.requires_grad or not torch.is_grad_enabled() or not self.has_density():
            return None
        log_prob = self.log_prob(draws, None)
        return log_prob - log_prob.detach()

    def log_prob(self, value: Tensor, present: Tensor | None, possible: bool = False) -> Tensor:
        """The log-density [B, K] of the components of ``value`` that are ``present`` [B, 1, n].

        ``possible`` promises that they are all in the distribution's support.
        """
        terms = self.terms(value, present, possible)
        return summed(transposed(terms)) if terms.ndim == 3 else terms

    def terms(self, value: Tensor, present: Tensor | None, possible: bool = False) -> Tensor:
        """The same for each component [B, K, n], where they are several and independent."""
        if self.has_event:
            present = None if present is None else present.all(-1)
        elif self.is_scalar:
            value, present = value[..., 0], None if present is None else present[..., 0]
        support = families.support_of(self.distribution)
        inside = None if support is None or possible else support.check(value)
        if inside is not None and reads_are_free(inside) and inside.all():
            inside = None
        if inside is not None and self.has_event and inside.ndim == 3:
            inside = inside.all(-1)
        used = present if inside is None else inside if present is None else inside & present
        if used is not None:
            # Unused values become harmless ones first: a masked NaN would poison the gradient.
            keep = used.unsqueeze(-1) if self.has_event else used
            value = torch.where(keep, value, families.harmless(support, self.size))
        with Unvalidated(self.like):
            log_prob = families.log_prob(self.distribution, value, self.shape)
        if log_prob.dtype != self.like.dtype:
            log_prob = log_prob.to(self.like.dtype)
        if inside is not None:
            log_prob = log_prob.masked_fill(~inside & ~log_prob.isnan(), -math.inf)
        if present is not None:
            log_prob = log_prob.masked_fill(~present, 0.0)
        return log_prob
