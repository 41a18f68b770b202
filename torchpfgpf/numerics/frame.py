"""A Gaussian in the coordinates where an update is cheapest.

With the ``d`` observed coordinates ordered first, a Cholesky factor writes the state as

    x = mean + basis @ xi + rest @ e,      xi ~ N(0, I_d),  e ~ N(0, I_{D-d}).

The observation depends on ``xi`` alone. So only ``xi`` is moved and sampled, and the other
coordinates follow exactly, by regression.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .linalg import diagonal, free_pivots, matvec, outer, psd_factor, symmetric, whiten


@dataclass(frozen=True)
class Frame:
    mean: Tensor  # [B, D]
    basis: Tensor  # [B, D, d]
    rest: Tensor  # [B, D, D - d]
    observed: Tensor | None  # [d], or None for every coordinate

    @classmethod
    def of(cls, mean: Tensor, cov: Tensor, observed: Tensor | None) -> "Frame":
        size = mean.shape[-1]
        if observed is None:
            factor, count = psd_factor(cov), size
        else:
            count = len(observed)
            rank = torch.arange(size, device=mean.device)
            order = (rank + size).scatter(0, observed, rank[:count]).argsort()
            factor = psd_factor(cov.index_select(-1, order).index_select(-2, order))
            factor = factor.index_select(-2, order.argsort())
        return cls(mean, factor[..., :count], factor[..., count:], observed)

    @property
    def size(self) -> int:
        return self.basis.shape[-1]

    @property
    def block(self) -> Tensor:
        """The observed coordinates' own lower-triangular factor; [B, d, d]."""
        return self.basis if self.observed is None else self.basis.index_select(-2, self.observed)

    def seen(self, x: Tensor) -> Tensor:
        """The observed coordinates of ``x`` [..., D]."""
        return x if self.observed is None else x.index_select(-1, self.observed)

    def points(self, xi: Tensor) -> Tensor:
        """The expected states [B, N, D] given ``xi`` [B, N, d]."""
        return torch.baddbmm(self.mean.unsqueeze(-2), xi, self.basis.mT)

    def coordinates(self, x: Tensor) -> Tensor:
        """The ``xi`` [B, N, d] of the states ``x`` [B, N, D]."""
        return whiten(self.block, self.seen(x - self.mean.unsqueeze(-2)))

    def lift(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The state's moments, given that ``xi`` has ``mean`` [B, G, d] and covariance
        ``root @ root.T`` [B, G, d, d]."""
        spread = self.basis.unsqueeze(1) @ root
        return self.points(mean), symmetric(spread @ spread.mT) + outer(self.rest).unsqueeze(1)

    def pinned(self, xi: Tensor, full_rank: bool) -> tuple["Frame", Tensor]:
        """Hold the observed coordinates of the points ``xi`` [B, N, d] still under autograd.

        Returns a frame of the same value in which those coordinates do not move with the
        moments, and zeros [B, N] that carry the first derivative of the Gaussian's log-density
        there. A direction without variance has no density, so points move along with it.
        """
        block = self.block
        fixed = block.detach()
        tolerance = 0.0 if full_rank else torch.finfo(xi.dtype).eps ** 0.5
        free = free_pivots(fixed, tolerance).unsqueeze(-2)
        pivots = torch.where(free, fixed, 0.0) + torch.diag_embed((~free[:, 0]).to(xi.dtype))
        centre = self.seen(self.mean - self.mean.detach()).unsqueeze(-1)
        change = torch.cat([centre, block - fixed], -1)
        change = torch.linalg.solve_triangular(pivots, change, upper=False) * free.mT
        shift, stretch = change[..., 0], change[..., 1:]
        motion = torch.baddbmm(shift.unsqueeze(-2), xi, stretch.mT)
        score = (xi * motion).sum(-1) - diagonal(stretch).sum(-1, keepdim=True)
        basis = self.basis.detach()
        frame = replace(
            self, mean=self.mean - matvec(basis, shift), basis=self.basis - basis @ stretch
        )
        return frame, score
