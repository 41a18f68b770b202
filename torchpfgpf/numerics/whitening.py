"""A Gaussian in the coordinates where an update is cheapest.

With the ``d`` observed coordinates ordered first, a Cholesky factor writes the state as

    x = mean + basis @ xi + rest @ e,      xi ~ N(0, I_d),  e ~ N(0, I_{D-d}).

The observation depends on ``xi`` alone. So only ``xi`` is moved and sampled, and the other
coordinates follow exactly, by regression.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend.device_sync import Checks
from .derivatives import first_order_change
from .linalg import diagonal, outer, whiten
from .roots import Spread, factor_of
from .small import placed, product, scaled_product, solve_lower, transposed


class Ordering:
    """The order of a state's ``size`` coordinates that puts the ``observed`` ones first."""

    def __init__(self, observed: Tensor, size: int) -> None:
        rank = torch.arange(size, device=observed.device)
        self.observed = observed
        self.forward = (rank + size).scatter(0, observed, rank[: len(observed)]).argsort()
        self.back = self.forward.argsort()


class Centring(NamedTuple):
    """How a posterior moves with its predictive, and with its likelihood's own parameters."""

    cov: Tensor  # [B, d, d]; how freely the points follow the basis. If Gaussian, the posterior's.
    mean: Tensor  # [B, d, 1]; the posterior's
    # [B, d, 1 + d]; zeros with the derivative, by the likelihood's parameters, of the affine map
    # that moves the points along with the posterior. None if it has no parameters.
    velocity: Tensor | None = None


class WhitenedGaussian(NamedTuple):
    mean: Tensor  # [B, D]
    basis: Tensor  # [B, D, d]
    rest: Tensor | None  # [B, D, D - d]; None if every coordinate is observed
    order: Ordering | None

    @staticmethod
    def of(
        mean: Tensor, spread: Spread, order: Ordering | None, checks: Checks
    ) -> "WhitenedGaussian":
        if order is None:
            return WhitenedGaussian(mean, factor_of(*spread, checks), None, None)
        cov, root, noise = (v if v is None else v.index_select(-2, order.forward) for v in spread)
        cov, noise = (v if v is None else v.index_select(-1, order.forward) for v in (cov, noise))
        assert cov is not None
        factor = factor_of(cov, root, noise, checks).index_select(-2, order.back)
        count = len(order.observed)
        return WhitenedGaussian(mean, factor[..., :count], factor[..., count:], order)

    def size(self) -> int:
        return self.basis.shape[-1]

    def block(self) -> Tensor:
        """The observed coordinates' own lower-triangular factor; [B, d, d]."""
        return self.seen(self.basis, -2)

    def seen(self, x: Tensor, axis: int = -1) -> Tensor:
        """The observed coordinates of the states ``x``."""
        return x if self.order is None else x.index_select(axis, self.order.observed)

    def states(self, xi: Tensor) -> Tensor:
        """The expected states [B, N, D] given the columns ``xi`` [B, d, N]."""
        return placed(self.mean, self.basis, xi)

    def points(self, xi: Tensor) -> Tensor:
        """The same, for the rows ``xi`` [B, N, d]."""
        return self.states(xi.mT)

    def coordinates(self, x: Tensor) -> Tensor:
        """The ``xi`` [B, N, d] of the states ``x`` [B, N, D]."""
        return whiten(self.block(), self.seen(x - self.mean.unsqueeze(-2)))

    def shifted(self, shift: Tensor) -> Tensor:
        """The expected state [B, D] given that ``xi`` is ``shift`` [B, d, 1]."""
        return product(self.basis, shift, self.mean.unsqueeze(-1)).squeeze(-1)

    def moved(self, shift: Tensor, root: Tensor) -> "WhitenedGaussian":
        """The Gaussian in which ``xi`` is ``shift`` [B, d, 1] plus ``root`` times N(0, I)."""
        return WhitenedGaussian(
            self.shifted(shift), product(self.basis, root), self.rest, self.order
        )

    def spread(self) -> tuple[Tensor, Tensor]:
        """The state's covariance, and a square root of it."""
        root = self.basis if self.rest is None else torch.cat([self.basis, self.rest], -1)
        if root.shape[1] == 1:
            return root * root, root
        half = scaled_product(root, root.mT, 0.5)
        return half + half.mT, root

    def lift(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The state's moments, given that ``xi`` has ``mean`` [B, G, d] and covariance
        ``root @ root.T`` [B, G, d, d]."""
        cov = outer(self.basis.unsqueeze(1) @ root)
        return self.points(mean), cov if self.rest is None else cov + outer(self.rest).unsqueeze(1)

    def pinned(
        self,
        xi: Tensor,
        full_rank: bool,
        checks: Checks,
        centring: Centring | None = None,
        turn: Tensor | None = None,
    ) -> tuple["WhitenedGaussian", Tensor, bool]:
        """Hold the observed coordinates of the points ``xi`` [B, N, d] still under autograd; or,
        with a ``centring``, let them move as that likelihood's posterior does, and ``turn`` them.

        Returns a Gaussian of the same value in which those coordinates do not move with the
        moments, and zeros [B, N] that carry the first derivative of the Gaussian's log-density
        there. A direction without variance has no density, so points move along with it; the
        last value says whether it is known that there is none.
        """
        block = self.block()
        pivots, free = block.detach(), None
        if not full_rank:
            share, least = torch.finfo(xi.dtype).eps ** 0.5, torch.finfo(xi.dtype).tiny
            widths = torch.linalg.vector_norm(pivots, dim=-1)
            tied = torch.sub(widths, diagonal(pivots), alpha=share**-0.5)
            free = None if checks.skips(tied, -least) else (tied <= -least).unsqueeze(-2)
        if free is not None:
            pivots = torch.where(free, pivots, 0.0) + torch.diag_embed((~free[:, 0]).to(xi.dtype))
        # All is in terms of [shift | stretch], which moves a point by shift + stretch @ xi.
        whole = torch.cat([self.mean.unsqueeze(-1), self.basis], -1)
        change = solve_lower(pivots, first_order_change(self.seen(whole, -2)))
        held = change = change if free is None else change * free.mT
        if centring is not None:
            change = change if turn is None else change + pad(turn, (1, 0))
            # A wider predictive lets the posterior's mean go further toward the observation.
            drift = pad(product(change[..., 1:].mT, centring.mean), (0, self.size()))
            held = held if centring.velocity is None else held - centring.velocity
            held = scaled_product(centring.cov, change + drift, -1, held)
        columns = transposed(xi)
        shift, stretch = held.split([1, self.size()], -1)
        score = (columns * product(stretch, columns, shift)).sum(1)
        score = score - diagonal(stretch).sum(-1, keepdim=True)
        is_still = free is None and centring is None
        if is_still and self.rest is None:
            whole = whole.detach()
        else:
            whole = scaled_product(self.basis.detach(), held, -1, whole)
        mean, basis = whole.split([1, self.size()], -1)
        mean = mean.squeeze(-1)
        return WhitenedGaussian(mean, basis, self.rest, self.order), score, is_still
