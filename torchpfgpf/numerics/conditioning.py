"""The exact flow of one linear observation, in closed form:  xi ~ N(0, I),  y = J xi + N(0, I).

`systems` solves the same problem for many linearisations and pseudo-times, without forming a map.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .host import constant
from .linalg import eye, jitter
from .small import cholesky, log_pivots, product, scaled_product, solve_lower, squared_norms


class Conditioned(NamedTuple):
    """The posterior is the image of the prior under ``xi -> mean + root @ xi``."""

    mean: Tensor  # [B, d, 1]
    root: Tensor  # [B, d, d]
    inverse: Tensor | None  # [B, d, d], of the root
    log_shrink: Tensor  # [B, 1]; minus the root's log-determinant
    nis: Tensor  # [B, 1]; the squared standardised distance between y and its prediction


def condition(slope: Tensor, y: Tensor, invert: bool = False) -> Conditioned:
    """Solve for ``slope`` [B, M, d] and ``y`` [B, M, 1], in the smaller of the two dimensions."""
    sensors, size = slope.shape[1:]
    across, identity = slope.mT, eye(size, y)
    if size <= sensors:
        factor = precision_factor(product(across, slope))
        lower = solve_lower(factor, identity.expand_as(factor))
        root, inverse = lower.mT, factor.mT if invert else None
        mean = product(root, product(lower, product(across, y)))
        # A sum of squares: y'y minus what the update explains would cancel under a diffuse prior.
        white = torch.cat([scaled_product(slope, mean, -1, y), mean], 1)
    else:
        # Andrews' square root, whose determinant is the inverse of the factor's.
        factor = precision_factor(product(slope, across))
        white, damped = solve_lower(factor, y), solve_lower(factor + eye(sensors, y), slope)
        gain = across / factor if sensors == 1 else solve_lower(factor, slope).mT
        mean, root = product(gain, white), scaled_product(gain, damped, -1, identity)
        inverse = product(damped.mT, slope, identity) if invert else None
    return Conditioned(mean, root, inverse, log_pivots(factor), squared_norms(white))


def precision_factor(gram: Tensor) -> Tensor:
    """The factor of ``I + gram``. Where rounding loses the identity, jitter keeps it definite."""
    size = gram.shape[-1]
    if size == 1:
        return (gram + eye(1, gram)).sqrt()
    return cholesky(torch.addcmul(eye(size, gram), gram, constant(_inflation, size, gram)))


def _inflation(size: int, like: Tensor) -> Tensor:
    return 1 + jitter(like.dtype, size) * eye(size, like)
