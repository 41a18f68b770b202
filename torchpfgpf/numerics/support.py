"""Where states lie, and the unconstrained coordinates in which a Gaussian belief is kept.

An unconstrained coordinate is the logarithm of the distance from the lower bound, less that of the
distance from the upper one. So it is a logarithm on a half-line, and a logit on an interval. A
simplex is the softmax of its coordinates. A change of units only shifts them.
"""

import json
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..backend.device_sync import table
from .linalg import safe_sqrt
from .lognormal import least, logarithm


class Bounds(NamedTuple):
    """Of one coordinate."""

    low: float = -math.inf
    high: float = math.inf
    is_open: bool = False  # Whether the bounds themselves are excluded.
    is_share: bool = False  # Whether it is one of those that add up to 1.


class _Arrays(NamedTuple):
    """Each is [D], or [1] if it is the same for all. A bound that is absent is zero."""

    low: Tensor
    high: Tensor
    has_low: Tensor
    has_high: Tensor
    is_share: Tensor
    inner: Tensor  # [2, D]; the least and the greatest values that are not on a bound,
    allowed: Tensor  # and those that are in the support.


def _arrays(key: str, like: Tensor) -> _Arrays:
    columns = torch.tensor(json.loads(key), dtype=torch.float64, device="cpu").T
    ends, (is_open, is_share) = columns[:2], columns[2:] > 0
    finite = ends.nan_to_num(0.0, 0.0, 0.0)
    margin = (finite.abs() * torch.finfo(like.dtype).eps).clamp(min=least(like))
    inner = ends + margin * ends.new_tensor([[1], [-1]])
    found = *finite, *ends.isfinite(), is_share, inner, inner.where(is_open, ends)
    return _Arrays(
        *(v.to(like.device, like.dtype if v.is_floating_point() else None) for v in found)
    )


class Support:
    """With ``bounds`` for each coordinate, or one for all. States and results hold its key."""

    def __init__(self, bounds: Sequence[Bounds]) -> None:
        self.bounds = tuple(bounds[:1] if len(set(bounds)) == 1 else bounds)
        self.key = json.dumps(self.bounds)
        self.has_low = any(v.low > -math.inf for v in self.bounds)
        self.has_high = any(v.high < math.inf for v in self.bounds)
        self.has_simplex = any(v.is_share for v in self.bounds)

    @staticmethod
    @lru_cache(64)
    def of(key: str) -> "Support":
        return Support([Bounds(*row) for row in json.loads(key)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Support) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def coordinatewise(self) -> "Support":
        """With each share on an interval of its own."""
        return Support([Bounds(0.0, 1.0) if v.is_share else v for v in self.bounds])

    def on(self, like: Tensor) -> _Arrays:
        return table(_arrays, (self.key,), like)

    def sides(self, like: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The direction away from each kind of bound, its values, and which coordinates have it."""
        own = self.on(like)
        if self.has_low:
            yield 1, own.low, own.has_low
        if self.has_high:
            yield -1, own.high, own.has_high

    def clipped(self, x: Tensor) -> Tensor:
        """``x`` [..., D] within its bounds, and with its shares scaled to add up to 1."""
        own = self.on(x)
        x = x.clamp(own.allowed[0], own.allowed[1])
        if not self.has_simplex:
            return x
        shares = (x + least(x)).where(own.is_share, 0.0)
        return torch.where(own.is_share, shares / shares.sum(-1, keepdim=True), x)

    def constrained(self, y: Tensor) -> Tensor:
        """The states whose unconstrained coordinates are ``y`` [..., D]."""
        own, x = self.on(y), y
        for sign, bound, has in self.sides(y):
            distance = (sign * y).clamp(max=-2 * math.log(least(y))).exp()
            x = torch.where(has, torch.add(bound, distance, alpha=sign), x)
        if self.has_low and self.has_high:
            width = own.high - own.low  # Measured from the nearer end, a value keeps its digits.
            between = torch.where(
                y < 0, own.low + width * y.sigmoid(), own.high - width * (-y).sigmoid()
            )
            x = torch.where(own.has_low & own.has_high, between, x)
        if self.has_simplex:
            x = torch.where(own.is_share, y.where(own.is_share, -math.inf).softmax(-1), x)
        return x.clamp(own.inner[0], own.inner[1])

    def log_slopes(self, y: Tensor) -> Tensor:
        """Of `constrained` in each coordinate, where there is no simplex."""
        own = self.on(y)
        between = logsigmoid(y) + logsigmoid(-y) + (own.high - own.low).abs().log()
        one_sided = y * (own.has_low.to(y.dtype) - own.has_high.to(y.dtype))
        return torch.where(own.has_low & own.has_high, between, one_sided)

    def unconstrained(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Those coordinates of ``x`` [..., D], and the log-determinant [...] of the way back."""
        own = self.on(x)
        y = x.masked_fill(own.has_low | own.has_high, 0.0)
        log_det = -(own.high - own.low).where(own.has_low & own.has_high, 1.0).log().expand_as(x)
        for sign, bound, has in self.sides(x):
            logs = (sign * (x - bound)).where(has, 1.0).clamp(min=least(x)).log()
            y, log_det = y + sign * logs, log_det + logs
        return y, log_det.sum(-1)

    def matched(
        self, means: Tensor, stds: Tensor | None = None, clips: bool = False
    ) -> tuple[Tensor, Tensor]:
        """For distributions with the ``means`` and ``stds`` [..., K, D], which are clipped to the
        bounds first if it ``clips``: those of their unconstrained coordinates."""
        own, stds = self.on(means), torch.zeros_like(means) if stds is None else stds
        is_bounded = own.has_low | own.has_high
        centres, spreads = means.masked_fill(is_bounded, 0.0), stds.masked_fill(is_bounded, 0.0)
        for sign, bound, has in self.sides(means):
            distances = (sign * (means - bound)).where(has, 1.0)
            centre, spread = logarithm(distances, stds.where(has, 0.0), clips)
            centres, spreads = centres + sign * centre, spreads + spread
        return centres, spreads

    def matched_gaussians(self, means: Tensor, cov: Tensor, clips: bool) -> tuple[Tensor, Tensor]:
        """The same for variances [..., K, D], or for covariances, whose correlations stay."""
        is_diagonal = cov.ndim == means.ndim
        variances = cov if is_diagonal else cov.diagonal(0, -2, -1)
        stds = safe_sqrt(variances).masked_fill(variances < 0, math.nan)
        centres, spreads = self.matched(means, stds.expand_as(means), clips)
        if is_diagonal:
            return centres, spreads.square()
        gains = spreads / stds.masked_fill(stds == 0, 1.0)
        return centres, cov * gains.unsqueeze(-1) * gains.unsqueeze(-2)

    def with_own_moments(self, y: Tensor, weights: Tensor) -> Tensor:
        """Points ``y`` [B, K, D], moved and scaled on each half-line until their Gaussian under the
        ``weights`` [B, K] has the mean and variance of their states. Skewed logarithms have not."""

        def moments(values: Tensor) -> tuple[Tensor, Tensor]:
            mean = weights.unsqueeze(1) @ values
            return mean, safe_sqrt(weights.unsqueeze(1) @ (values - mean).square())

        centre, spread = moments(y)
        y = torch.where(weights.unsqueeze(-1) > 0, y, centre)  # Far points could overflow.
        wanted, width = self.matched(*moments(self.constrained(y)))
        moved = wanted + (y - centre) * width / spread.masked_fill(spread == 0, 1.0)
        return moved.where(self.half_line_moments(centre, spread)[2], y)

    def half_line_moments(self, centre: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the standard deviation [..., D] of states whose unconstrained coordinates
        are Gaussian; and in which coordinates [D] those hold: the ones that have a single bound."""
        own = self.on(centre)
        holds = (own.has_low != own.has_high) & ~own.is_share
        sign, bound = own.has_low * 2 - 1, own.low + own.high
        variance, most = variance.where(holds, 0.0), -math.log(least(centre))
        distance = (sign * centre.where(holds, 0.0) + variance / 2).clamp(max=most).exp()
        spread = safe_sqrt(variance.clamp(max=most).expm1())
        return bound + sign * distance, distance * spread, holds
