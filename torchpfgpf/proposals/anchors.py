"""A further mixture, for a posterior that curves away from the first one's Gaussians.

The first mixture's priors are round, and in many dimensions so wide that their images are long
tangents to a thin, curved ridge. But h seldom bends in more than a few directions. These priors are
narrow in just those, and their centres are drawn where the first particles found the mass.
"""

import math

import torch
from torch import Tensor

from ..flows.flow import DefaultFlow
from ..numerics.frame import Frame
from ..numerics.linalg import (
    definite_inverse,
    definite_log_det,
    diagonal,
    eye,
    psd_factor,
    take,
    whitening,
)
from ..numerics.moments import or_least
from ..numerics.sampling import mirrored, systematic
from ..numerics.small import log_pivots
from ..problem.local import LocalLikelihood
from ..problem.step import Step
from .mixture import Gaussians, Mixture, drawn, flowed, shares_by

# The centres follow this power of the last weights, which are too uneven to be trusted.
_TEMPER = 0.4
# Each of K priors has at least K to minus this power of the predictive's determinant. That is far
# less than in the first mixture, since they need only tile the posterior. 2 to 3 do about as well.
_TILING = 2.5
# The earlier Gaussians keep this share of the particles, for what their own had not found.
_KEPT = 0.3
# Such narrow priors, which start near the posterior, need few pseudo-time steps.
_STEPS = 5
# A tangent is a little too thin for a curve.
_WIDENING = 1.05
# Keeps the centres' covariance definite in the directions that are not narrowed.
_LEAST_SPREAD = 1e-4
# How many halvings of the narrowing are tried at once, to find the most that is allowed.
_HALVINGS = 16


def refined(step: Step, frame: Frame, first: Mixture, log_weights: Tensor, anchors: int) -> Mixture:
    """Draw anew, given the ``log_weights`` [B, N] of the ``first`` mixture's particles."""
    draws = step.draws
    assert draws is not None
    size, control, particles = frame.size(), step.control, log_weights.shape[1]
    identity, variances = eye(size, frame.mean), torch.ones_like(first.log_dets[:, :anchors])
    with torch.no_grad():
        weights = or_least(_TEMPER * log_weights).softmax(-1)
        xi = take(first.points, systematic(weights, anchors, 0.5 * variances[:, :1]))
        root = _narrowed(LocalLikelihood(step.likelihood, frame).slopes(xi))
        cov = root @ root.mT
        # Given a point of the predictive, this is the law of the centre that it came from.
        spread = psd_factor(cov - cov @ cov + _LEAST_SPREAD * identity)
        centres = xi - xi @ cov + mirrored(draws.extra[:, :size], anchors).mT @ spread.mT
        centres = torch.linalg.solve_triangular(root.mT, centres, upper=True, left=False)

    target = LocalLikelihood(step.likelihood, frame.moved(torch.zeros_like(root[..., :1]), root))
    found = flowed(control, DefaultFlow(_STEPS), target, centres, variances)
    new = Gaussians(
        found.means @ root.mT,
        found.roots @ (_WIDENING * root.mT.unsqueeze(1)),
        found.log_dets + log_pivots(root) + size * math.log(_WIDENING),
    )
    with torch.no_grad():
        # Each gets particles as far as the posterior is above all of them together at its mean.
        even = torch.cat([variances / anchors, 0 * variances[:, :1]], 1)
        inverses = whitening(new.roots)
        cover = Mixture(
            new.means, new.roots, inverses, new.log_dets, even, new.means, first.sources, 1, anchors
        )
        shares = shares_by(step.likelihood.log_prob(frame.points(new.means)) - cover.log_ratio())
        # Where h does not bend, the new priors are all alike, and know less than the old.
        kept = (2 * log_pivots(root)).exp().clamp(min=_KEPT)
        old, heaviest = first.shares[:, :-1].sort(stable=True, descending=True)
        old, heaviest = old[:, :anchors], heaviest[:, :anchors]
        shares = torch.cat([kept * old / old.sum(-1, keepdim=True), (1 - kept) * shares], 1)
    earlier = [take(part, heaviest) for part in (first.means, first.roots, first.log_dets)]
    pairs = zip(earlier, new, strict=True)
    return drawn(control, Gaussians(*[torch.cat(p, 1) for p in pairs]), shares, draws, particles)


def _narrowed(slopes: Tensor) -> Tensor:
    """The factor [B, d, d] of ``(I + c T)^-1``, where T is the covariance of the K ``slopes``
    [B, K, d, M], and c is as large as K priors allow, up to one."""
    anchors, identity = slopes.shape[1], eye(slopes.shape[2], slopes)
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    slopes = (slopes - slopes.mean(1, keepdim=True)).transpose(1, 2).flatten(2)
    bending = slopes @ slopes.mT / anchors
    # All that narrowing in one or two directions would leave gaps along a curve, such as a ring.
    largest = (anchors / diagonal(bending).sum(-1)).clamp(max=1)
    bending = (bending * largest[:, None, None]).nan_to_num(0.0, 0.0, 0.0)
    scales = 0.5 ** torch.arange(_HALVINGS, dtype=slopes.dtype, device=slopes.device)
    trials = identity + scales[:, None, None] * bending.unsqueeze(1)
    fits = definite_log_det(trials) <= _TILING * math.log(anchors)
    scale = (scales * fits).amax(-1)[:, None, None]
    return psd_factor(definite_inverse(identity + scale * bending))
