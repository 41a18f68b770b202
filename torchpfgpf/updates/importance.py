"""The importance-sampling update of a Gaussian predictive, shared by GPF, PFGPF and PFGSPF.

A particle's weight is ``predictive * likelihood / proposal``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import diagonal, eye, outer, psd_factor, select, symmetric, take, whiten
from ..numerics.moments import effective_size, mixture_moments, normalised, weighted_moments
from ..numerics.small import cholesky, log_pivots, product, squared_norms, transposed
from ..numerics.whitening import WhitenedGaussian
from ..proposals.cloud import Cloud
from ..proposals.encoder import EncoderProposal
from ..proposals.gaussian import GaussianCloud
from ..proposals.learned import Proposal, ProposalContext
from ..proposals.mixture import Mixture
from ..proposals.sites import SiteCloud
from ..step.draws import can_balance
from ..step.interface import Step, Update
from ..step.likelihood import Likelihood
from .gradient import Gradient, Probe, importance_weights, proposing

# The logarithm of a weight that is as good as zero, and yet keeps every softmax finite.
NEGLIGIBLE = -200.0


class WeightedSample(NamedTuple):
    predictive: WhitenedGaussian
    cloud: Cloud  # The particles, and the proposal that they came from.
    log_weights: Tensor  # [B, N]; their mean is the likelihood of the step
    log_prob: Tensor  # [B, N]; of the observation
    is_pathwise: bool  # Whether its gradient is to be the exact one for these draws.
    fit: Tensor | None = None  # As in an `Update`.

    def negentropy(self, log_weights: Tensor) -> Tensor:
        """The entropy [B] of the Gaussian with the particles' moments, less the posterior's.

        It is divided by d - 1 in more than two dimensions, where slight curves add up.
        """
        (weights, log_total), xi = normalised(log_weights.detach()), self.cloud.points.detach()
        log_density = (self.log_prob.detach() - 0.5 * xi.square().sum(-1)).nan_to_num(0.0, 0.0, 0.0)
        volume = log_pivots(psd_factor(weighted_moments(xi, weights)[1]))[:, 0]
        offset = math.log(xi.shape[1]) + xi.shape[2] / 2
        negentropy = volume + (weights * log_density).sum(-1) - log_total + offset
        return negentropy.nan_to_num(0.0) / max(1, xi.shape[2] - 1)

    def nis(self, step: Step, mean: Tensor) -> Tensor:
        """How far the ``mean`` [B, d, 1] has moved, plus how far z is from the best particle."""
        likelihood, moved = step.likelihood, (mean * mean).sum((1, 2))
        if likelihood.sensors.is_density and not step.first:
            return moved  # One more call pays only where a wide prior may hide a mode.
        if likelihood.fixed is not None:
            misfit = likelihood.fixed.log_peak().view(-1) - self.log_prob.amax(-1)
            return torch.add(moved, misfit, alpha=2)
        with torch.no_grad():
            best = take(self.cloud.points, self.log_weights.argmax(-1, keepdim=True))
            return moved + likelihood.misfit(self.predictive.points(best))

    def update(self, step: Step, log_mask: Tensor | None = None) -> Update:
        """The Gaussian with the weighted particles' moments. ``log_mask`` [B, N] leaves some of a
        mixture's particles out of it."""
        log_weights, failed = self.log_weights, None
        if log_weights.requires_grad and not step.control.is_finite(log_weights):
            # Another proposal may take this one's place, and its NaN must not reach that gradient.
            failed = ~log_weights.amax(-1).isfinite()
            log_weights = select(failed, torch.zeros_like(log_weights), log_weights)
        weights, log_total = normalised(log_weights)
        cloud, log_likelihood = self.cloud, log_total - math.log(weights.shape[1])
        masked = log_weights if log_mask is None else log_weights + log_mask
        # The shares of a blend only tune it. Nothing but a derivative along the paths needs theirs.
        ess = effective_size(weights if self.is_pathwise else weights.detach())
        if isinstance(cloud, (GaussianCloud, SiteCloud)):
            # In the flow's own coordinates the covariance is near I, so none of it is rounded off.
            eta = cloud.matched_eta() if isinstance(cloud, GaussianCloud) else cloud.eta
            shift, inner = _blended_moments(eta, weights, ess)
            predictive, flow = self.predictive, cloud.flow
            mean = predictive.shifted(shift := product(flow.root, shift, flow.mean))
            basis = product(predictive.basis, product(flow.root, cholesky(inner)))
            cov, root = WhitenedGaussian(mean, basis, predictive.rest, predictive.order).spread()
        else:
            shift = (weights.detach().unsqueeze(1) @ cloud.points).mT
            mean, cov = self.moments(masked.unsqueeze(1))
            mean, cov, root = mean.squeeze(1), cov.squeeze(1), None
        if step.dynamics.angles is not None:
            mean, cov = self.on_one_turn(step, masked[:, None], mean[:, None], cov[:, None])
            mean, cov = mean.squeeze(1), cov.squeeze(1)
        if failed is not None:
            log_likelihood, ess = (v.masked_fill(failed, math.nan) for v in (log_likelihood, ess))
        nis = self.nis(step, shift)
        negentropy = self.negentropy(masked) if isinstance(cloud, (Mixture, SiteCloud)) else None
        found = mean, cov, log_likelihood, nis, ess
        return Update(*found, negentropy=negentropy, fit=self.fit, root=root)

    def moments(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """The state's mean [B, G, D] and covariance under G sets of ``log_weights`` [B, G, N].

        Weighted moments are noise unless the effective sample size well exceeds d. So they are
        blended with the moments of the flows that drew the particles, which count as d particles.
        """
        weights = log_weights.softmax(-1)
        mean, cov = weighted_moments(self.cloud.points.unsqueeze(1), weights)
        if isinstance(self.cloud, Mixture):
            own_mean, own_cov = self.cloud.weighted_moments(weights)
            trust = self.predictive.size() / (self.predictive.size() + effective_size(weights))
            means, covs = torch.stack([mean, own_mean], -2), torch.stack([cov, own_cov], -3)
            mean, cov = mixture_moments(means, covs, torch.stack([1 - trust, trust], -1))
        return self.predictive.lift(mean, psd_factor(cov))

    def on_one_turn(
        self, step: Step, log_weights: Tensor, mean: Tensor, cov: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `moments` again, where the weights fall on one angle in several turns."""
        angles, predictive = step.dynamics.angles, self.predictive
        if angles is None:
            return mean, cov
        widest = (predictive.basis.square().sum(-1) * angles.mask).amax(-1)
        is_narrow = widest < (math.pi / tuning.gaussian.mass) ** 2
        if step.control.assume(is_narrow):
            return mean, cov
        weights = log_weights.softmax(-1)
        points, moved = angles.gathered(predictive.points(self.cloud.points).unsqueeze(1), weights)
        new_mean, new_cov = weighted_moments(points, weights)
        if isinstance(self.cloud, Mixture):
            # As ever the flows count as d particles, here each with its own width alone.
            trust = (predictive.size() / (predictive.size() + effective_size(weights)))[
                ..., None, None
            ]
            basis = predictive.basis.unsqueeze(1)
            new_cov = new_cov.lerp(symmetric(basis @ self.cloud.width(weights) @ basis.mT), trust)
        if predictive.rest is not None:
            new_cov = new_cov + outer(predictive.rest).unsqueeze(1)
        moved = moved & ~is_narrow.unsqueeze(-1)
        return select(moved, new_mean, mean), select(moved, new_cov, cov)


def _blended_moments(eta: Tensor, weights: Tensor, ess: Tensor) -> tuple[Tensor, Tensor]:
    """As `WeightedSample.moments`, for the points ``eta`` [B, d, N] in one flow's coordinates,
    where its own moments are 0 and I.

    In the mean, those get the share d / (d + ESS^2): antithetic draws give a shift exactly, to
    first order. In the covariance they get d / (d + ESS), less d / (d + N) for balanced draws.
    """
    size, ess, one = eta.shape[1], ess.view(-1, 1, 1), eye(1, ess)
    weighted, own = eta * weights.unsqueeze(1), torch.add(one, ess, alpha=1 / size).reciprocal()
    if can_balance(eta.shape[2] // 2, size):  # What even weights leave is a bias, and no noise.
        own = own - size / (size + eta.shape[2])
    mean, second = weighted.sum(-1, keepdim=True), product(weighted, eta.mT)
    shrunk = torch.addcdiv(mean, mean, torch.addcmul(one, ess, ess, value=1 / size), value=-1)
    return shrunk, torch.addcmul(second, mean, shrunk.mT, value=-1).lerp(eye(size, eta), own)


def weigh(
    step: Step,
    predictive: WhitenedGaussian,
    cloud: Cloud,
    gradient: Gradient,
    proposal: Proposal | None = None,
    probe: Probe = None,
) -> WeightedSample:
    """Weigh the ``cloud``, after a learned ``proposal`` has moved it, if there is one."""
    with proposing(gradient):
        log_ratio = cloud.log_ratio()
        if proposal is not None:
            learned, drawn = _LearnedMap(proposal, step.likelihood, predictive, cloud), cloud.points
            moved, log_det = learned.move(drawn, inverse=False)
            log_ratio = log_ratio + _log_normal(drawn) - _log_normal(moved) - log_det
            cloud = cloud.at(moved)
            step.faults.suspect("proposal", log_ratio)
    predictive, log_weights, log_prob = importance_weights(
        step, predictive, cloud, log_ratio, gradient, probe
    )
    pinning, fit = gradient != "pathwise" and torch.is_grad_enabled(), None
    if pinning and proposal is not None and any(p.requires_grad for p in proposal.parameters()):
        # The likelihood does not depend on the proposal, so it lends its gradient to the
        # weighted log-density of the particles, whose maximum is the posterior itself.
        before, log_det = learned.move(cloud.points, inverse=True)
        log_density = cloud.at(before).log_ratio() + _log_normal(before) + log_det
        fit = (log_weights.detach().softmax(-1).nan_to_num(0.0) * log_density).sum(-1)
        fit = fit - fit.detach()
    return WeightedSample(predictive, cloud, log_weights, log_prob, gradient == "pathwise", fit)


def by_encoder(
    proposal: EncoderProposal,
    particles: int,
    gradient: Gradient,
    step: Step,
    predictive: WhitenedGaussian,
) -> Update:
    factor = proposal._factor(step.likelihood, predictive)
    with proposing(gradient):
        cloud = GaussianCloud.draw(step, flow := factor.flow(predictive), particles)
        step.faults.suspect("proposal", cloud.xi)
    probe = flow.centring() if torch.is_grad_enabled() else None
    sample = weigh(step, predictive, cloud, gradient, probe=probe)
    if gradient != "pathwise" and factor.pull.requires_grad:
        fit = factor.fit(predictive, flow, cloud.xi, sample.log_weights.detach().softmax(-1))
        sample = sample._replace(fit=fit - fit.detach())
    return sample.update(step).by("encoder")


def _log_normal(points: Tensor) -> Tensor:
    return -0.5 * squared_norms(transposed(points))


class _LearnedMap:
    """A `Proposal` with its context, acting on standardised points."""

    def __init__(
        self, proposal: Proposal, likelihood: Likelihood, predictive: WhitenedGaussian, cloud: Cloud
    ) -> None:
        self.proposal = proposal
        shift, cov = cloud.moments()
        self.factor = psd_factor(cov)
        present = likelihood.present
        values = (
            likelihood.z[:, 0],
            torch.ones_like(likelihood.z[:, 0], dtype=torch.bool)
            if present is None
            else present[:, 0],
            likelihood.inputs,
            predictive.seen(predictive.mean),
            torch.linalg.vector_norm(predictive.block(), dim=-1),
            shift,
            diagonal(self.factor),
        )
        # Cloned, so that under no_grad none of them is a way back into the model.
        self.context = ProposalContext(*(None if v is None else v.clone() for v in values))  # type: ignore[arg-type]

    def move(self, points: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        shift = self.context.shift.unsqueeze(1)
        standard = whiten(self.factor, points - shift)
        moved, log_det = (self.proposal.inverse if inverse else self.proposal)(
            standard, self.context
        )
        if moved.shape != points.shape or log_det.shape != points.shape[:2]:
            raise ValueError(
                f"`proposal` must return shapes {tuple(points.shape)} and "
                f"{tuple(points.shape[:2])}, "
                f"not {tuple(moved.shape)} and {tuple(log_det.shape)}"
            )
        return torch.baddbmm(shift, moved, self.factor.mT), log_det
