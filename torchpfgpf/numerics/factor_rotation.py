"""Keeping a Cholesky factor's points from spinning when its covariance changes.

Let a thin coordinate come before a wide one. A small change of their covariance then moves the
wide one's points by that change over the thin one's width. In the mean this is a rotation, which
changes nothing, but its noise in a gradient has no bound. With the thin coordinates last there is
no such rotation. So the points are turned back, to move as that order's factor would move them.
"""

import torch
from torch import Tensor

from .linalg import diagonal, eye, outer, psd_factor, select, take, whiten

# Below this ratio of widths the rotation's noise is at worst about twice the particles' own, and
# turning back would take a sixth of a deep model's update.
_THIN = 100.0


def unsteadiness(factor: Tensor) -> Tensor:
    """Something [B, d - 1] that is negative throughout only if the ``factor`` `is_steady`."""
    factor = factor.detach()
    widths, thinnest = torch.linalg.vector_norm(factor, dim=-1), diagonal(factor).cummin(-1).values
    return torch.sub(widths[:, 1:], thinnest[:, :-1], alpha=_THIN)


def is_steady(factor: Tensor) -> Tensor:
    """Whether [B] no coordinate of a lower ``factor`` comes after a much thinner one."""
    factor = factor.detach()
    pivots = diagonal(factor)
    thinnest = pivots.masked_fill(pivots == 0, torch.inf).cummin(-1).values
    return (factor.abs().amax(-1)[:, 1:] <= _THIN * thinnest[:, :-1]).all(-1)


def counter_turn(factor: Tensor, steady: Tensor) -> Tensor:
    """An antisymmetric A [B, d, d], zero in value, for which ``factor @ (I + A)`` does not spin.

    It is zero for the sequences that are ``steady`` [B].
    """
    with torch.no_grad():
        fixed = factor.detach()
        # The inverse of each coordinate's variance, given all the others.
        precision = whiten(fixed, eye(fixed.shape[-1], fixed).expand_as(fixed)).square().sum(-1)
        order = precision.masked_fill(precision == 0, torch.inf).argsort(stable=True)
    other = psd_factor(outer(take(factor, order)))
    rotation = whiten(other.detach(), take(fixed, order).mT)
    apart = take(other, order.argsort()) @ rotation.mT - factor
    turn = whiten(fixed, (apart - apart.detach()).mT)
    return select(steady, torch.zeros_like(turn), 0.5 * (turn.mT - turn))
