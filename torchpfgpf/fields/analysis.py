"""The exact Daum-Huang flow of an ensemble under Gaussian factors, at each centre of a field.

A state is its mean plus the members' anomalies times w ~ N(0, I), and each factor is a Gaussian in
one row of S times w. The flow then has a closed form, which is the symmetric square root of the
ensemble transform Kalman filter (Hunt et al., 2007). It is solved among the members or among the
factors, whichever are fewer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.inverse_root import inverse_root
from ..numerics.linalg import diagonal, eye
from ..problem.control import Control
from .factors import Factors
from .neighbourhoods import Group, Neighbourhoods


class Analysis(NamedTuple):
    shift: Tensor  # [B, D]; of the mean
    anomalies: Tensor  # [B, D, N]
    weights: Tensor  # [B, D, N]; the mean of w
    fit: Tensor  # [B]; the two parts of the log-likelihood that the factors share
    log_det: Tensor


def analysed(
    anomalies: Tensor, factors: Factors, near: Neighbourhoods, control: Control
) -> Analysis:
    """``anomalies`` [B, D, N] are scaled so that their squares add up to the variances."""
    batch, _, count = anomalies.shape
    table = torch.cat([factors.rows, torch.stack([factors.offset, factors.pull], -1)], -1)
    found, evidence = [], anomalies.new_zeros(2, batch)
    for group in near.groups:
        rows = group.readings.shape[1] * table.shape[2] + group.states.shape[1]
        chunk = control.chunk(len(group.readings), batch * count * (rows + min(rows, count)), table)
        for parts in zip(*(value.split(chunk) for value in group), strict=True):
            own = Group(*parts)
            heard = _picked(table, own.readings)
            found.append(_flowed(_picked(anomalies, own.states), *_weighted(heard, own.roots)))
            # The likelihood of a cell's readings, given those of the earlier cells nearby.
            evidence = evidence + _evidence(*_weighted(heard, own.joint))
            if own.given.shape[1]:
                evidence = evidence - _evidence(*_weighted(heard, own.given))
    blend = (_picked(torch.cat(found, 1), near.slots) * near.shares.unsqueeze(-1)).sum(2)
    moved, weights, shift = blend.split([count, count, 1], -1)
    return Analysis(shift[..., 0], moved, weights, *evidence)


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


def _flowed(anomalies: Tensor, rows: Tensor, offset: Tensor, pull: Tensor) -> Tensor:
    """[B, C P, 2 N + 1]: the flowed ``anomalies`` [B, C, P, N], the mean of w, and the shift."""
    gram, is_tall = _gram(rows)
    root = inverse_root(gram)
    if is_tall:
        mean, moved = root @ (root @ (rows.mT @ (offset + pull))), anomalies @ root
    else:
        mean = rows.mT @ (root @ (root @ (offset + pull)))
        inner = root @ torch.linalg.solve_ex(root + eye(root.shape[-1], root), root)[0]
        moved = anomalies - anomalies @ rows.mT @ inner @ rows
    return torch.cat([moved, mean.mT.expand_as(moved), anomalies @ mean], -1).flatten(1, 2)


def _evidence(rows: Tensor, offset: Tensor, pull: Tensor) -> Tensor:
    """[2, B]: over all the centres, the log-density at the peak of w, and the log-determinant."""
    gram, is_tall = _gram(rows)
    factor = torch.linalg.cholesky_ex(gram)[0]
    if is_tall:
        mean = torch.cholesky_solve(rows.mT @ (offset + pull), factor)
    else:
        mean = rows.mT @ torch.cholesky_solve(offset + pull, factor)
    # Taken at the peak, this has no large terms that cancel, and no first-order error.
    miss = rows @ mean - offset
    fit = (miss * (pull - miss / 2)).sum((1, 2, 3)) - mean.square().sum((1, 2, 3)) / 2
    return torch.stack([fit, 2 * diagonal(factor).log().sum((1, 2))])
