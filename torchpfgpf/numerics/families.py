"""What particular families of ``torch.distributions`` need beyond their own methods."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Cauchy,
    Distribution,
    Normal,
    Poisson,
    StudentT,
    constraints,
)
from torch.nn.functional import mse_loss

from ..backend.device_sync import reads_are_free
from ..backend.validation import trusting
from .noise import LOG_2PI

# Tails without a variance pass for a Gaussian with so many times their squared scale.
_BULK = 4.0
HEAVY = Cauchy, StudentT


def bulk(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """A mean and a variance for heavy tails, which may have none of their own; else None."""
    if isinstance(distribution, Cauchy):
        return distribution.loc, _BULK * distribution.scale.square()
    if not isinstance(distribution, StudentT):
        return None
    df = _compact(distribution.df)
    df = df.masked_fill(df <= 2, 2 * _BULK / (_BULK - 1))
    return distribution.loc, distribution.scale.square() * (df / (df - 2))


def log_prob(distribution: Distribution, value: Tensor, shape: torch.Size) -> Tensor:
    """The log-density of ``value`` at each state of the ``shape``.

    It is NaN where a rate is negative or a probability out of range, which torch with its checks
    off would give a density. Nor is the gamma function of one number taken again at every state.
    """
    if type(distribution) is Poisson:
        # As xlogy would, at a third of its cost: a count of zero allows a rate of zero.
        rate = distribution.rate
        logs = torch.add(rate, value == 0, alpha=torch.finfo(rate.dtype).tiny).log()
        return torch.addcmul(-(value + 1).lgamma(), value, logs) - rate
    if type(distribution) is Normal and value.dtype == distribution.loc.dtype:
        # For an image these passes over memory are most of a step, and torch makes seven.
        scale = _compact(distribution.scale)
        squares = mse_loss(distribution.loc, value.expand(shape), reduction="none")
        return (squares * (-0.5 / scale.square())).sub_(scale.log() + 0.5 * LOG_2PI)
    if not torch.compiler.is_compiling():
        distribution = trusting(distribution)
        if type(distribution) is StudentT:
            distribution.df = _compact(distribution.df)
    found = distribution.log_prob(value.expand(shape))
    if type(distribution) in (Bernoulli, Binomial) and not _has_logits(distribution):
        return found.masked_fill(distribution.variance < 0, math.nan)
    return found


def _compact(parameter: Tensor) -> Tensor:
    """Undo the broadcast that a distribution gives its parameters."""
    return parameter[tuple(slice(None) if step else slice(1) for step in parameter.stride())]


def _has_logits(distribution: Any) -> bool:
    return distribution._param is vars(distribution).get("logits")


def support_of(distribution: Distribution) -> constraints.Constraint | None:
    """None unless it is declared, and can be checked."""
    if type(distribution).support is Distribution.support:
        return None
    support = distribution.support
    return None if isinstance(support, type(constraints.dependent)) else support


def innermost(constraint: Any) -> Any:
    """Without the wrappers that only group coordinates or mix components."""
    while (base := getattr(constraint, "base_constraint", None)) is not None:
        constraint = base
    return constraint


def is_bounded(distribution: Distribution) -> bool:
    support = innermost(support_of(distribution))
    return support is not None and not isinstance(support, type(constraints.real))


def fixed_support(distribution: Distribution) -> constraints.Constraint | None:
    """That of each single number, where it is the same for the whole family."""
    support = support_of(distribution)
    is_fixed = support is not None and support is type(distribution).support
    return support if is_fixed and not distribution.event_shape else None


def inside(support: constraints.Constraint | None, value: Tensor) -> Tensor | None:
    """Where the ``value`` lies in the ``support``; None if that is known to be everywhere."""
    if support is None:
        return None
    found = support.check(value)
    return None if reads_are_free(found) and found.all() else found


def harmless(support: constraints.Constraint | None, size: int) -> Tensor | float:
    """A value for each of ``size`` components that lies inside ``support``."""
    if support is constraints.simplex:
        return 1 / size
    support = innermost(support)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support is not None and support.is_discrete:
        return 0.0 if low is None else low
    if low is None:
        return 0.0 if high is None else high - 1
    return low + 1 if high is None else (low + high) / 2
