"""The distribution of a next state or an observation, given K states in each of B sequences.

Filters see Gaussians, ``torch.distributions`` and plain simulators through this one interface.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
)
from torch.distributions.constraints import Constraint

from .backend.generators import as_global
from .backend.validation import unvalidated
from .numerics import families
from .numerics.layout import Layout
from .numerics.noise import Noise, unexpanded
from .numerics.sampling import normal
from .numerics.small import summed, transposed

_TRACES_VARS = torch.__version__ >= "2.13"  # Whether the compiler can list an object's attributes.


class Law(ABC):
    layout: Layout | None = None  # What its rows hold, unless that is a plain vector.
    is_shaped = False  # Whether it has a density, on a continuum, that is not a Gaussian's.
    is_gaussian = False
    is_bounded = False  # Whether it has bounds of its own, which a Gaussian has not.

    @property
    def is_additive(self) -> bool:
        """Whether it is a mean plus Gaussian noise that is the same for all the K states."""
        return False

    @abstractmethod
    def moments(self) -> tuple[Tensor, Noise] | None:
        """The exact mean [B, K, n] and covariance, or None where they are not known."""

    @abstractmethod
    def sample(self, generator: Generator | None) -> Tensor:
        """One draw [B, K, n] for each state, differentiable where possible."""

    def bulk(self) -> tuple[Tensor, Noise] | None:
        """The `moments`, with finite ones in the place of those that heavy tails lack."""
        return self.moments()

    def marginals(self) -> tuple[Tensor, Tensor] | None:
        """The mean and the variances [B, K, n] alone, for which no covariance is made."""
        found = self.moments()
        return None if found is None else (found[0], found[1].variances())

    def score(self, draws: Tensor) -> Tensor | None:
        """Zeros [B, K] that carry the gradient which ``draws`` lack, if they lack one."""
        return None

    def is_saturated(self, like: Tensor) -> Tensor:
        """Whether [B, K] a parameter has overflowed or underflowed, as exp(x) does far out. A
        density of NaN then stands for zero."""
        return _is_saturated([], like)


class GaussianLaw(Law):
    is_gaussian = True

    def __init__(self, mean: Tensor, noise: Noise, layout: Layout | None = None) -> None:
        self.mean, self.noise, self.layout = mean, noise, layout
        self.size = mean.shape[-1]

    @property
    def is_additive(self) -> bool:
        return self.noise.cov.shape[1] == 1

    def moments(self) -> tuple[Tensor, Noise]:
        return self.mean, self.noise

    def guide(self) -> tuple[Tensor, Noise]:
        return self.mean, self.noise

    def sample(self, generator: Generator | None) -> Tensor:
        return self.mean + self.noise.colour(normal(self.mean.shape, self.mean, generator))

    def is_saturated(self, like: Tensor) -> Tensor:
        return _is_saturated([self.mean, self.noise.variances()], like)


def _is_saturated(parameters: list[Tensor], like: Tensor) -> Tensor:
    """One that is the same for all the states is not the states' doing."""
    found = is_undefined = torch.zeros_like(like[..., 0], dtype=torch.bool)
    for value in parameters:
        square = value.detach().square()
        is_extreme = square.isinf() | ((square == 0) & (square > 0).any(1, keepdim=True))
        found, is_undefined = found | is_extreme.any(-1), is_undefined | square.isnan().any(-1)
    return found & ~is_undefined


class SampledLaw(Law):
    """A simulator has already made its draws, and nothing else is known."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = draws

    def moments(self) -> None:
        return None

    def sample(self, generator: Generator | None) -> Tensor:
        return self.draws


class Density(Law):
    """A law that is not known to be Gaussian, and is used through its log-density."""

    size: int

    @abstractmethod
    def guide(self) -> tuple[Tensor, Noise] | None:
        """A Gaussian that is close enough to steer a flow, or None."""

    @abstractmethod
    def terms(self, value: Tensor, present: Tensor | None) -> Tensor:
        """The log-density [B, K, n] of each independent part of ``value``; [B, K] if it has one.

        Only the components that are ``present`` [B, 1, M] count.
        """

    def log_prob(self, value: Tensor, present: Tensor | None) -> Tensor:
        """Their sum [B, K]."""
        terms = self.terms(value, present)
        return summed(transposed(terms)) if terms.ndim == 3 else terms

    def has_marginal(self, present: Tensor) -> Tensor | None:
        """Whether [B] each independent part is ``present`` whole or not at all; None if it must."""
        return None


def law_of(
    distribution: Distribution, x: Tensor, name: str, is_flat: bool = False
) -> "GaussianLaw | TorchLaw":
    """The law that ``distribution`` gives to the states ``x`` [B, K, D], or if ``is_flat`` to the
    same as [B K, D]."""
    if not isinstance(distribution, Distribution):
        kind = type(distribution).__name__
        raise TypeError(f"`{name}` must return a torch.distributions.Distribution, not {kind}")
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    shape, (batch, count, _) = distribution.batch_shape + distribution.event_shape, x.shape
    lead = (batch * count,) if is_flat else (batch, count)
    if distribution.batch_shape[: len(lead)] != lead:
        raise ValueError(
            f"`{name}` must give a distribution over [..., M], but gave one over {tuple(shape)} "
            f"for states of shape {tuple(x.shape)}"
        )
    event = tuple(shape[len(lead) :])
    if type(distribution) is MultivariateNormal and len(event) == 1:
        mean, factor = distribution.mean, distribution.scale_tril
        if is_flat:
            mean, factor = mean.unflatten(0, (batch, count)), factor.unflatten(0, (batch, count))
        factor = unexpanded(factor).to(x.dtype)
        return GaussianLaw(mean.to(x.dtype), Noise(factor @ factor.mT, factor))
    return TorchLaw(distribution, x, is_flat)


class TorchLaw(Density):
    trusted: Constraint | None = None  # A support in which its values are known to lie.

    def __init__(self, distribution: Distribution, like: Tensor, is_flat: bool = False) -> None:
        self.distribution, self.like, self.is_flat = distribution, like, is_flat
        self.shape = shape = distribution.batch_shape + distribution.event_shape
        self.event = event = tuple(shape[1 if is_flat else 2 :])  # The shape of one state's value.
        self.size, self.joint_size = math.prod(event), math.prod(distribution.event_shape)
        self.is_gaussian = type(distribution) is Normal
        self.has_event = len(distribution.event_shape) > 0
        self.layout = Layout.of(event) if len(event) > 1 else None

    @property
    def is_additive(self) -> bool:
        found = self.distribution
        return type(found) is Normal and found.scale.stride(0 if self.is_flat else 1) == 0

    def _rows(self, value: Tensor) -> Tensor:
        """From the distribution's own shape to [B, K, M]."""
        if value.dtype != self.like.dtype or value.shape != self.shape:
            value = value.to(self.like.dtype).expand(self.shape)
        if self.is_flat or len(self.event) != 1:
            return value.reshape(*self.like.shape[:2], self.size)
        return value

    def _shaped(self, rows: Tensor) -> Tensor:
        """From [B, K, M] or [B, 1, M] to a shape that fits the distribution's."""
        if self.is_flat:
            return rows.expand(*self.like.shape[:2], -1).reshape(self.shape)
        return rows if len(self.event) == 1 else rows.reshape(*rows.shape[:2], *self.event)

    def is_saturated(self, like: Tensor) -> Tensor:
        given, can_list = self.distribution, _TRACES_VARS or not torch.compiler.is_compiling()
        values = [
            vars(given).get(key) for key in (vars(given) if can_list else given.arg_constraints)
        ]
        found = [self._rows(v) for v in values if isinstance(v, Tensor) and v.shape == self.shape]
        return _is_saturated(found, like)

    def has_marginal(self, present: Tensor) -> Tensor | None:
        return None if self.joint_size == 1 else is_whole(present, self.joint_size)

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
        is_vector = self.has_event and len(self.event) == 1
        if (cov := self._property("covariance_matrix") if is_vector else None) is not None:
            cov = cov.expand(*self.shape, self.size)
            cov = cov.unflatten(0, self.like.shape[:2]) if self.is_flat else cov
            return Noise(unexpanded(cov).to(self.like.dtype), trusted=True)
        variance = self._property("variance")
        if variance is not None and isinstance(self.distribution, torch.distributions.VonMises):
            variance = -2 * (-variance).log1p()  # From the circular one to a wrapped normal's.
        return None if variance is None else Noise(self._rows(variance), trusted=self.is_gaussian)

    def moments(self) -> tuple[Tensor, Noise] | None:
        mean, noise = self._property("mean"), self._spread()
        if mean is None or noise is None or (self.joint_size > 1 and noise.is_diagonal):
            return None
        return self._rows(mean), noise

    def marginals(self) -> tuple[Tensor, Tensor] | None:
        if self.joint_size == 1 or (variance := self._property("variance")) is None:
            return super().marginals()
        mean = self._property("mean")
        return None if mean is None else (self._rows(mean), self._rows(variance))

    def has_bulk(self) -> bool:
        """Whether `bulk` gives anything, found without making a covariance."""
        if self.joint_size == 1:
            return self.bulk() is not None
        names = vars(self.distribution).keys() | dir(type(self.distribution))
        return (
            "covariance_matrix" in names and len(self.event) == 1 and self.marginals() is not None
        )

    def guide(self) -> tuple[Tensor, Noise] | None:
        if isinstance(self.distribution, Categorical):
            return None  # Labels have no mean, for which torch gives NaN.
        if (bulk := families.bulk(self.distribution)) is not None:
            return self._rows(bulk[0]), Noise(self._rows(bulk[1]))
        mean, noise = self._property("mean"), self._spread()
        return None if mean is None or noise is None else (self._rows(mean), noise)

    def bulk(self) -> tuple[Tensor, Noise] | None:
        has_none = isinstance(self.distribution, (Categorical, *families.HEAVY))
        return self.guide() if has_none else self.moments()

    def sample(self, generator: Generator | None) -> Tensor:
        distribution = self.distribution
        own_rsample = type(distribution).sample is Distribution.sample
        with as_global(generator):
            smooth = distribution.has_rsample or own_rsample
            return self._rows(
                unvalidated(self.like, distribution.rsample if smooth else distribution.sample)
            )

    def has_density(self) -> bool:
        return type(self.distribution).log_prob is not Distribution.log_prob

    @property
    def is_shaped(self) -> bool:  # type: ignore[override]
        if isinstance(self.distribution, Normal) or not self.has_density():
            return False
        return not getattr(families.support_of(self.distribution), "is_discrete", False)

    @property
    def is_bounded(self) -> bool:  # type: ignore[override]
        return families.is_bounded(self.distribution)

    def score(self, draws: Tensor) -> Tensor | None:
        if draws.requires_grad or not torch.is_grad_enabled() or not self.has_density():
            return None
        log_prob = self.log_prob(draws, None)
        return log_prob - log_prob.detach()

    def terms(self, value: Tensor, present: Tensor | None) -> Tensor:
        joint = self.distribution.event_shape

        def whole(flags: Tensor) -> Tensor:
            return flags.flatten(-len(joint)).all(-1) if joint else flags

        value = self._shaped(value)
        present = None if present is None else whole(self._shaped(present))
        support = families.support_of(self.distribution)
        inside = None if support is self.trusted else families.inside(support, value)
        if inside is not None and inside.ndim == len(self.shape):
            inside = whole(inside)
        used = present if inside is None else inside if present is None else inside & present
        if used is not None:
            # Unused values become harmless ones first: a masked NaN would poison the gradient.
            keep = used.reshape(*used.shape, *[1] * len(joint))
            value = torch.where(keep, value, families.harmless(support, self.joint_size))
        log_prob = unvalidated(self.like, families.log_prob, self.distribution, value, self.shape)
        if log_prob.dtype != self.like.dtype:
            log_prob = log_prob.to(self.like.dtype)
        if inside is not None:
            log_prob = log_prob.masked_fill(~inside & ~log_prob.isnan(), -math.inf)
        if present is not None:
            log_prob = log_prob.masked_fill(~present, 0.0)
        if self.is_flat or log_prob.ndim > 3:
            return log_prob.reshape(*self.like.shape[:2], -1)
        return log_prob


def is_whole(present: Tensor, size: int) -> Tensor:
    """Whether [B] each run of ``size`` components is ``present`` [B, 1, M] all, or not at all."""
    runs = present.reshape(len(present), -1, size)
    return (runs.all(-1) == runs.any(-1)).all(-1)
