"""Where a mixture's flows start, and where they take their Gaussians.

A flow along an anchor's path is affine, so it carries the Gaussian around that anchor to another.
`gaussian_sum_split` covers the predictive with such Gaussians, and `adapted` only the posterior.
"""

import math

import torch
from torch import Tensor

from .. import tuning
from ..flows.affine import AffineMap, widening
from ..flows.flow import DefaultFlow, Flow, transport
from ..flows.variational import natural_gradient_flow
from ..numerics.linalg import definite_inverse, diagonal, eye, psd_factor, select, take, whitening
from ..numerics.moments import or_least
from ..numerics.sampling import mirrored, systematic
from ..numerics.small import log_pivots
from ..numerics.whitening import WhitenedGaussian
from ..step.interface import Step
from ..step.local import LocalLikelihood
from ..step.scores import Scores, scores_at
from .mixture import Gaussians, Mixture


def gaussian_sum_split(
    step: Step, predictive: WhitenedGaussian, flow: Flow, anchors: int, particles: int
) -> Mixture:
    """Draw anchors from N(0, (1 - v) I), and give each the Gaussian N(anchor, v I). Together they
    make up the predictive. The first stands for all of it instead, which reaches a far reading."""
    assert step.draws is not None
    size, mixture = predictive.size(), tuning.mixture
    variance = max(mixture.narrowest, anchors ** (-mixture.tiling / size))
    spread = math.sqrt(1 - variance) * mirrored(step.draws.extra[:, :size], anchors - 1).mT
    whole = spread.new_zeros(len(spread), 1, size)
    centres = torch.cat([whole, spread], 1)
    variances = torch.cat([whole[..., 0] + 1, torch.full_like(spread[..., 0], variance)], 1)
    if isinstance(flow, DefaultFlow) and anchors >= mixture.many and not step.first:
        flow = DefaultFlow(mixture.steps)
    found = _flowed(step, predictive, flow, centres, variances)
    if anchors == 1:
        return Mixture.draw(step, found, None, particles)
    with torch.no_grad():
        # Laplace's estimate of the probability of z under each anchor's own prior.
        evidence = step.likelihood.log_prob(predictive.points(found.means)) + found.log_dets
        distance = (found.means - centres).square().sum(-1) / variances
        evidence = evidence - 0.5 * (size * variances.log() + distance)
    return Mixture.draw(step, found, _shares(evidence), particles)


def adapted(
    step: Step, predictive: WhitenedGaussian, last: Mixture, log_weights: Tensor, anchors: int
) -> Mixture:
    """Adaptive importance sampling, given the ``log_weights`` [B, N] of the ``last`` particles.

    In many dimensions a tiling's images are long tangents to a thin, curved posterior. But h seldom
    bends in more than a few directions. These priors are narrow in just those, and lie where the
    last particles found the mass.
    """
    assert step.draws is not None
    size, variances = predictive.size(), torch.ones_like(last.log_dets[:, :anchors])
    with torch.no_grad():
        weights = or_least(tuning.mixture.temper * log_weights).softmax(-1)
        xi = take(last.points, systematic(weights, anchors, 0.5 * variances[:, :1]))
        # The covariance of h's slopes at those points says where it bends.
        slopes = LocalLikelihood(step.likelihood, predictive).slopes(xi).nan_to_num(0.0, 0.0, 0.0)
        slopes = (slopes - slopes.mean(1, keepdim=True)).transpose(1, 2).flatten(2)
        bending = slopes @ slopes.mT / anchors
        # The priors add at most K to the precision's trace, or a ring would have gaps.
        scale = (anchors / diagonal(bending).sum(-1)).clamp(max=1)
        bending = (bending * scale.view(-1, 1, 1)).nan_to_num(0.0, 0.0, 0.0)
        cov = definite_inverse(eye(size, xi) + bending)
        root = psd_factor(cov)
        # Given a point of the predictive, the centre that it came from has the covariance C - C^2.
        jumps = mirrored(step.draws.extra[:, :size], anchors).mT @ psd_factor(bending).mT
        centres = xi - (xi - jumps) @ cov
        centres = torch.linalg.solve_triangular(root.mT, centres, upper=True, left=False)

    narrow = predictive.moved(torch.zeros_like(root[..., :1]), root)
    found = _flowed(step, narrow, DefaultFlow(tuning.mixture.steps), centres, variances)
    wider = widening(size)  # A tangent is a little too thin for a curve.
    new = Gaussians(
        found.means @ root.mT,
        found.roots @ (wider * root.mT.unsqueeze(1)),
        found.log_dets + log_pivots(root) + size * math.log(wider),
    )
    with torch.no_grad():
        # Each gets particles as far as the posterior is above all of them together at its mean.
        even = torch.cat([variances / anchors, 0 * variances[:, :1]], 1)
        at_means = Mixture(*new, whitening(new.roots), even, new.means, last.sources, 1, anchors)
        shares = _shares(
            step.likelihood.log_prob(predictive.points(new.means)) - at_means.log_ratio()
        )
        # Where h does not bend, the new priors are all alike, and know less than the old.
        kept = (2 * log_pivots(root)).exp().clamp(min=tuning.gaussian.unguided)
        old, heaviest = last.shares[:, :-1].sort(stable=True, descending=True)
        old, heaviest = old[:, :anchors], heaviest[:, :anchors]
        shares = torch.cat([kept * old / old.sum(-1, keepdim=True), (1 - kept) * shares], 1)
    earlier = [take(part, heaviest) for part in (last.means, last.roots, last.log_dets)]
    both = [torch.cat(pair, 1) for pair in zip(earlier, new, strict=True)]
    return Mixture.draw(step, Gaussians(*both), shares, log_weights.shape[1])


def _shares(evidence: Tensor) -> Tensor:
    """Shares [B, K] of the particles, for a log-``evidence`` that may be NaN."""
    even = tuning.gaussian.unguided
    return (1 - even) * or_least(evidence).softmax(-1) + even / evidence.shape[1]


def _flowed(
    step: Step, predictive: WhitenedGaussian, flow: Flow, centres: Tensor, variances: Tensor
) -> Gaussians:
    """The images of the priors N(centres, variances I); [B, K, d] and [B, K]."""
    size, target = centres.shape[-1], LocalLikelihood(step.likelihood, predictive)
    roots = variances.sqrt()[..., None, None] * eye(size, centres)
    found = Gaussians(centres, roots, 0.5 * size * variances.log())
    if target.can_steer():
        starts = torch.zeros_like(centres)
        moved = transport(flow, step.control, target, starts, roots, centres, variances)
        # A flow that left the model's domain is dropped; its Gaussian stays where it was.
        good = (moved.log_det + moved.anchors.sum(-1) + moved.offsets.sum((-1, -2))).isfinite()
        found = Gaussians(
            select(good, moved.anchors, centres),
            select(good, moved.offsets, roots),
            found.log_dets + torch.where(good, moved.log_det, 0.0),
        )
    sensors = step.likelihood.sensors
    if not isinstance(flow, DefaultFlow) or sensors.is_gaussian or not sensors.has_slope:
        return found
    return _steered(step, predictive, found, centres, variances)


def _steered(
    step: Step, predictive: WhitenedGaussian, found: Gaussians, centres: Tensor, variances: Tensor
) -> Gaussians:
    """A mean and a variance can mislead a flow, or be missing. So each Gaussian goes on by the
    variational flow, as a sequence of its own whose prior is N(0, I)."""
    batch, anchors, size = centres.shape
    centre, width = centres.reshape(-1, size, 1), variances.sqrt().reshape(-1, 1, 1)

    def scores(u: Tensor) -> Scores:
        xi = torch.addcmul(centre, width, u).unflatten(0, (batch, anchors)).transpose(1, 2)
        _, values, slopes = scores_at(step.likelihood, predictive, xi.flatten(2))
        slopes = slopes.unflatten(2, (anchors, -1)).transpose(1, 2).flatten(0, 1)
        return Scores(u, values.reshape(len(u), -1), slopes * width)

    roots, log_volume = found.roots.flatten(0, 1) / width, size * width[:, 0].log()
    mean = (found.means.reshape(-1, size, 1) - centre) / width
    start = AffineMap(
        mean, roots.mT, whitening(roots).mT, log_volume - found.log_dets.reshape(-1, 1)
    )
    flow = natural_gradient_flow(step, scores, start, tuning.variational.fewest).flow.widened()
    parts = (
        torch.addcmul(centre, width, flow.mean),
        width * flow.root.mT,
        log_volume - flow.log_shrink,
    )
    return Gaussians(*[new.reshape(old.shape) for new, old in zip(parts, found, strict=True)])
