"""The exact Daum-Huang flow of an ensemble under Gaussian factors, at each centre of a field.

A state is its mean plus the members' anomalies times w ~ N(0, I), and each factor is a Gaussian in
one row of S times w. The flow then has a closed form, which is the symmetric square root of the
ensemble transform Kalman filter (Hunt et al., 2007). It is solved among the members or among the
factors, whichever are fewer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.inverse_root import inverse_root
from ..numerics.linalg import cholesky_solve, diagonal, eye, safe_sqrt
from ..step.control import Control
from .cross_validation import cross_validated
from .neighbourhoods import Group, Neighbourhoods


class Factors(NamedTuple):
    """``log f(w) = level + pull * u - u^2 / 2``, with ``u = rows @ w - offset``.

    u is zero at the mean that the reading alone would give. Each of M readings has P factors.
    """

    rows: Tensor  # [B, M, P, N]
    offset: Tensor  # [B, M, P]
    pull: Tensor
    level: Tensor
    is_gaussian: bool  # Whether they are the readings' likelihoods, as an EnKF takes them to be.


class Analysis(NamedTuple):
    shift: Tensor  # [B, D]; of the mean
    anomalies: Tensor  # [B, D, N]
    weights: Tensor  # [B, D, N]; the mean of w
    validated: Tensor  # [B, D]; the share of the regression's error that the anomalies hold
    fit: Tensor  # [B]; the two parts of the log-likelihood that the factors share
    log_det: Tensor


def analysed(
    anomalies: Tensor, fresh: Tensor, factors: Factors, near: Neighbourhoods, control: Control
) -> Analysis:
    """``anomalies`` [B, D, N] are scaled so that their squares add up to the variances, whose
    share ``fresh`` [B, D] has just been drawn."""
    batch, _, count = anomalies.shape
    found, evidence = [], anomalies.new_zeros(2, batch)
    for group, heard in _chunks(factors, near, control):
        own, share = _picked(anomalies, group.states), _picked(fresh, group.states).amax(-1)
        found.append(_flowed(own, share[..., None, None], *_weighted(heard, group.roots)))
        # The likelihood of a cell's readings, given those of the earlier cells nearby.
        evidence = evidence + _evidence(*_weighted(heard, group.joint))
        if group.given.shape[1]:
            evidence = evidence - _evidence(*_weighted(heard, group.given))
    flowed, blend = torch.cat(found, 1), anomalies.new_zeros(())
    for slots, shares in zip(near.slots.T, near.shares.T, strict=True):
        blend = torch.addcmul(blend, flowed.index_select(1, slots), shares.unsqueeze(-1))
    moved, weights, shift, share = blend.split([count, count, 1, 1], -1)
    return Analysis(shift[..., 0], moved, weights, share[..., 0], *evidence)


def cavities(factors: Factors, near: Neighbourhoods, control: Control) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation [B, M] of each reading's first variable, in standard
    units, given the other readings nearby."""
    size = safe_sqrt(factors.rows[:, :, 0].square().sum(-1))
    units, found = factors.rows[:, :, 0] / size.masked_fill(size == 0, 1.0).unsqueeze(-1), []
    for group, heard in _chunks(factors, near, control):
        rows, offset, pull = _weighted(heard, group.roots)
        own, (gram, is_tall) = _picked(units, group.own).mT, _gram(rows)
        factor = torch.linalg.cholesky_ex(gram)[0]
        if is_tall:
            spread = cholesky_solve(own, factor)
        else:
            spread = own - rows.mT @ cholesky_solve(rows @ own, factor)
        mean = (spread.mT @ (rows.mT @ (offset + pull)))[..., 0]
        found.append(torch.stack([mean, (spread * own).sum(-2)], -1).flatten(1, 2))
    mean, variance = torch.cat(found, 1).index_select(1, near.own_slots).unbind(-1)
    weight, innovation = near.own_weights * size, (factors.offset + factors.pull)[..., 0]
    rest = 1 - weight * size * variance
    # A reading that outweighs all else leaves too few digits of that, and has no need of it.
    is_known = (rest > torch.finfo(rest.dtype).eps ** 0.4) & (variance > 0)
    rest = rest.masked_fill(~is_known, 1.0)
    mean = torch.where(is_known, (mean - weight * innovation * variance) / rest, 0.0)
    return mean, torch.where(is_known, variance / rest, 1.0).sqrt()


def _chunks(
    factors: Factors, near: Neighbourhoods, control: Control
) -> Iterator[tuple[Group, Tensor]]:
    """Some centres at a time, with their factors' rows, offsets and pulls [B, C, K, P, N + 2]."""
    table = torch.cat([factors.rows, torch.stack([factors.offset, factors.pull], -1)], -1)
    batch, _, variables, count = table.shape
    for group in near.groups:
        rows = group.readings.shape[1] * variables + group.states.shape[1]
        chunk = control.chunk(len(group.readings), batch * count * (rows + min(rows, count)), table)
        for parts in zip(*(value.split(chunk) for value in group), strict=True):
            yield Group(*parts), _picked(table, parts[0])


def _picked(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(1, index.flatten()).unflatten(1, index.shape)


def _weighted(heard: Tensor, roots: Tensor) -> tuple[Tensor, ...]:
    """The rows [B, C, K, N], the offsets and the pulls [B, C, K, 1] of the first factors."""
    weighted = (heard[:, :, : roots.shape[1]] * roots[..., None, None]).flatten(2, 3)
    return weighted.tensor_split([-2, -1], -1)


def _gram(rows: Tensor) -> tuple[Tensor, bool]:
    """The identity plus the smaller Gram matrix, and whether that is the members'."""
    is_tall = rows.shape[-2] >= rows.shape[-1]
    gram = rows.mT @ rows if is_tall else rows @ rows.mT
    return gram + eye(gram.shape[-1], gram), is_tall


def _flowed(anomalies: Tensor, fresh: Tensor, rows: Tensor, offset: Tensor, pull: Tensor) -> Tensor:
    """[B, C P, 2 N + 2]: the flowed ``anomalies`` [B, C, P, N], the mean of w, the shift, and the
    share of the regression's error that those hold. ``fresh`` is [B, C, 1, 1]."""
    gram, is_tall = _gram(rows)
    root, count = inverse_root(gram), rows.shape[-1]
    if is_tall:
        # Anomalies have no part along the ones, which would only take digits from what is left.
        mean, root = root @ (root @ (rows.mT @ (offset + pull))), root - 1 / count
        residuals, left = (moved := anomalies @ root) @ root, root.square().sum((2, 3), True)
    else:
        mean, across = rows.mT @ (root @ (root @ (offset + pull))), anomalies @ rows.mT @ root
        inner = cholesky_solve(root, torch.linalg.cholesky_ex(root + eye(root.shape[-1], root))[0])
        moved, residuals = anomalies - across @ inner @ rows, anomalies - across @ root @ rows
        left = count - 1 - root.shape[-1] + root.square().sum((2, 3), True)
    moved, trust, held = cross_validated(anomalies, moved, residuals, left, fresh)
    parts = moved, mean.mT.expand_as(moved), trust * (anomalies @ mean), held
    return torch.cat(parts, -1).flatten(1, 2)


def _evidence(rows: Tensor, offset: Tensor, pull: Tensor) -> Tensor:
    """[2, B]: over all the centres, the log-density at the peak of w, and the log-determinant."""
    gram, is_tall = _gram(rows)
    factor = torch.linalg.cholesky_ex(gram)[0]
    if is_tall:
        mean = cholesky_solve(rows.mT @ (offset + pull), factor)
    else:
        mean = rows.mT @ cholesky_solve(offset + pull, factor)
    # Taken at the peak, this has no large terms that cancel, and no first-order error.
    miss = rows @ mean - offset
    fit = (miss * (pull - miss / 2)).sum((1, 2, 3)) - mean.square().sum((1, 2, 3)) / 2
    return torch.stack([fit, 2 * diagonal(factor).log().sum((1, 2))])
