"""Proposals for both ends of a step, which the joint update weighs.

With the last belief N(m, L L'), a step is a function of standard normal e and w:

    x_{t-1} = m + L e,      x_t = f(x_{t-1}) + sqrt(Q) w.

So affine flows move e, and then w. Nothing here needs Q to be definite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..flows.affine import AffineMap
from ..laws import TorchLaw
from ..models.prior import DistributionPrior
from ..numerics.linalg import eye, inverse_factor, log_volume, psd_factor, select, whiten
from ..numerics.noise import LOG_2PI
from ..numerics.sampling import mirrored
from ..numerics.small import (
    log_pivots,
    placed,
    product,
    scaled_product,
    solve_lower,
    squared_norms,
    summed,
    transposed,
)
from ..numerics.tables import VOID
from ..step.domain import Successors
from ..step.interface import Regression, Step, Update
from .cloud import defended, defensive


class Paths(NamedTuple):
    before: Tensor  # [B, N, D]
    after: Tensor  # [B, N, D]
    alive: Tensor | None  # [B, N]; whether f is defined there. None if it is known to be.
    log_ratio: Tensor  # [B, N]; their log-density, less that under the belief and the transition
    is_shaped: bool = False  # Whether their noise has a density that is not Gaussian.


def guided(
    step: Step, regression: Regression, guide: Update, prior: DistributionPrior | None = None
) -> Paths:
    """Move e to where the ``regression`` and its update put it, and then each w for its own value
    of f. The last state has the ``prior`` if one is given, and else the regression's Gaussian."""
    assert step.draws is not None
    size, is_noiseless = guide.mean.shape[-1], step.dynamics.is_noiseless
    normals = step.draws.paired if is_noiseless else step.draws.for_two()
    is_moved, share = defensive(normals, tuning.gaussian.unguided)
    shift, cov, _, lower = regression.given(guide.mean, guide.cov)
    flow, unguided = AffineMap.to(shift.unsqueeze(-1), cov), normals[:, :size]
    e = product(flow.root, unguided, flow.mean)
    if prior is not None:
        drawn = prior(e[:, :1].mT).sample(step.generator)
        unguided = whiten(regression.factor, drawn - regression.origin.unsqueeze(1)).mT
    e = torch.where(is_moved, e, unguided)
    before = placed(regression.origin, regression.factor, e)
    log_ratio = flow.log_ratio(e, flow.back(e))
    if prior is not None:
        log_prior = prior.log_prob(before).clamp(min=VOID) + log_volume(regression.factor)
        log_ratio = log_ratio - log_prior - 0.5 * (squared_norms(e) + size * LOG_2PI)

    found, alive = Successors.of(step, before), None
    if not found.are_finite(step):
        found = found.only(step, before, alive := found.defined())
    law, means, noise, _ = found
    if noise is None or is_noiseless:  # A simulator's noise cannot be guided.
        score = law.score(means) if noise is None else None
        return Paths(
            before, means, alive, defended(log_ratio, share) - (0 if score is None else score)
        )
    factor = torch.diag_embed(noise.factor()) if noise.is_diagonal else noise.factor()
    sharp = inverse_factor(psd_factor(guide.cov))
    ratio = sharp, lower, product(sharp, (guide.mean - regression.mean).unsqueeze(-1))
    columns = transposed(means) - regression.mean.unsqueeze(-1), normals[:, size:]
    if not (isinstance(law, TorchLaw) and law.is_shaped):
        w, gain = _for_each_path(step, ratio, factor, columns, is_moved)
        return Paths(before, means + noise.colour(w), alive, defended(log_ratio + gain, share))

    # Gaussians of scale 1 / |N(0, 1)| make up Cauchy's distribution, whose tails cover the noise's.
    scales = (
        mirrored(step.draws.turned().turned().raw[:, :size]).mT.abs().clamp(min=1e-6).reciprocal()
    )
    w, gain = _for_each_path(step, ratio, factor * scales.unsqueeze(-2), columns, is_moved | True)
    after = means + noise.colour(w := w * scales)
    stand_in = -(math.pi * (1 + w * w)).log().sum(-1) - log_volume(factor)[..., 0]
    gain = gain + stand_in - law.log_prob(after, None).clamp(min=VOID)
    return Paths(before, after, alive, defended(log_ratio, share) + gain, True)


def _for_each_path(
    step: Step, ratio: Sequence[Tensor], factor: Tensor, columns: Sequence[Tensor], is_moved: Tensor
) -> tuple[Tensor, Tensor]:
    """`_guided_noise` as rows [B, N, D]. With a ``factor`` of its own, each path is a batch."""
    if (count := factor.shape[1]) == 1:
        w, gain = _guided_noise(step, *(*ratio, factor[:, 0], *columns, is_moved))
        return w.mT, gain
    size, flags = factor.shape[-1], is_moved.repeat(len(ratio[0])).view(-1, 1, 1)
    matrices = [v.repeat_interleave(count, 0) for v in ratio]
    columns = [v.mT.reshape(-1, size, 1) for v in columns]
    w, gain = _guided_noise(step, *(*matrices, factor.flatten(0, 1), *columns, flags))
    return w.view(-1, count, size), gain.view(-1, count)


def _guided_noise(
    step: Step,
    sharp: Tensor,
    lower: Tensor,
    target: Tensor,
    factor: Tensor,
    offsets: Tensor,
    normals: Tensor,
    is_moved: Tensor,
) -> tuple[Tensor, Tensor]:
    """w [B, D, N] given that ``y = offsets + factor @ w`` has the log-likelihood
    ``(|lower y|^2 - |target - sharp y|^2) / 2``; and its log-density, less that of N(0, I).

    That is the guide over the predictive. It is exact for a Gaussian, and needs no line through h.
    """
    near, far = product(sharp, factor), product(lower, factor)
    identity = eye(offsets.shape[1], offsets)
    precision = scaled_product(far.mT, far, -1, product(near.mT, near, identity))
    root, failed = torch.linalg.cholesky_ex(precision)
    if not step.control.all(is_proper := failed == 0):
        # Noise that is wider than its average may outgrow a ratio that bends upward.
        root = torch.linalg.cholesky_ex(select(is_proper, precision, identity))[0]
        near, far = (select(is_proper, v, torch.zeros_like(v)) for v in (near, far))
    inverse = solve_lower(root, identity.expand_as(root))
    near, far = product(inverse, near.mT), product(inverse, far.mT)
    slope = scaled_product(near, sharp, -1, product(far, lower))
    centre = product(slope, offsets, product(near, target))
    w = torch.where(is_moved, product(inverse.mT, centre + normals), normals)
    drawn = scaled_product(root.mT, w, -1, centre)
    squares = summed(torch.addcmul(w * w, drawn, drawn, value=-1))
    return w, torch.add(log_pivots(root), squares, alpha=0.5)
