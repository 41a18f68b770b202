"""The exact flow of one linear observation, in closed form:  xi ~ N(0, I),  y = J xi + N(0, I).

Its root is triangular where the Daum-Huang equation's is symmetric. The two maps differ by a
rotation of the prior, so they give the same Gaussian and the same determinant.

`numerics/systems.py` solves this for many linearisations and pseudo-times, with no map.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend.device_sync import FREE_CHECKS, Checks, constant
from ..numerics.linalg import eye, jitter
from ..numerics.roots import blur, least_share, refined
from ..numerics.small import (
    cholesky,
    log_pivots,
    product,
    scaled_product,
    solve_lower,
    squared_norms,
)


class ClosedFormFlow(NamedTuple):
    """The posterior is the image of the prior under ``xi -> mean + root @ xi``."""

    mean: Tensor  # [B, d, 1]
    root: Tensor  # [B, d, d]
    inverse: Tensor | None  # [B, d, d], of the root
    log_shrink: Tensor  # [B, 1]; minus the root's log-determinant
    nis: Tensor  # [B, 1]; the squared standardised distance between y and its prediction


def closed_form_flow(
    slope: Tensor, y: Tensor, invert: bool = False, checks: Checks = FREE_CHECKS
) -> ClosedFormFlow:
    """Solve for ``slope`` [B, M, d] and ``y`` [B, M, 1], in the smaller of the two dimensions; or,
    if that would lose digits, in square-root information form."""
    sensors, size = slope.shape[1:]
    across, identity = slope.mT, eye(size, y)
    gram = product(across, slope) if size <= sensors else product(slope, across)
    factor = precision_factor(gram)
    if not _keeps_its_digits(gram, factor, size, checks):
        return _by_information(slope, y)
    if size <= sensors:
        lower = solve_lower(factor, identity.expand_as(factor))
        root, inverse = lower.mT, factor.mT if invert else None
        mean = product(root, product(lower, product(across, y)))
        # A sum of squares: y'y minus what the update explains would cancel under a diffuse prior.
        white = torch.cat([scaled_product(slope, mean, -1, y), mean], 1)
    else:
        # Andrews' square root, whose determinant is the inverse of the factor's.
        white, damped = solve_lower(factor, y), solve_lower(factor + eye(sensors, y), slope)
        gain = across / factor if sensors == 1 else solve_lower(factor, slope).mT
        mean, root = product(gain, white), scaled_product(gain, damped, -1, identity)
        inverse = product(damped.mT, slope, identity) if invert else None
    return ClosedFormFlow(mean, root, inverse, log_pivots(factor), squared_norms(white))


def _keeps_its_digits(gram: Tensor, factor: Tensor, size: int, checks: Checks) -> bool:
    # No pivot is below 1, so a bound on the entries settles both of the tests that follow.
    if size == 1 or FREE_CHECKS.at_most(gram, 1 / least_share(gram)):
        return True
    if gram.shape[-1] > 1 and not checks.at_most(blur(factor, gram), 0):
        return False
    # Andrews' root is a difference, whose thinnest width is one over the factor's largest.
    return size == gram.shape[-1] or checks.at_most(factor, 1 / least_share(gram))


def _by_information(slope: Tensor, y: Tensor) -> ClosedFormFlow:
    """Least squares for the readings and the prior together, with one step of refinement."""
    batch, size = max(len(slope), len(y)), slope.shape[2]
    design = torch.cat([slope.expand(batch, -1, -1), eye(size, y).expand(batch, -1, -1)], 1)
    guess = precision_factor(product(slope.mT, slope).detach())
    factor, lower, white = refined(guess, design.mT, None)
    residual, mean = pad(y, (0, 0, 0, size)), y.new_zeros(batch, size, 1)
    for _ in range(2):
        move = product(lower.mT, product(white, residual))
        residual, mean = scaled_product(design, move, -1, residual), mean + move
    return ClosedFormFlow(mean, lower.mT, factor.mT, log_pivots(factor), squared_norms(residual))


def precision_factor(gram: Tensor) -> Tensor:
    """The factor of ``I + gram``. Where rounding loses the identity, jitter keeps it definite."""
    size = gram.shape[-1]
    if size == 1:
        return (gram + eye(1, gram)).sqrt()
    return cholesky(torch.addcmul(eye(size, gram), gram, constant(_inflation, size, gram)))


def _inflation(size: int, like: Tensor) -> Tensor:
    return 1 + jitter(like.dtype, size) * eye(size, like)
