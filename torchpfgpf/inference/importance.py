"""The importance-sampling update of a Gaussian predictive, shared by GPF, PFGPF and PFGSPF.

A particle's weight is ``predictive * likelihood / proposal``. With ``gradient="importance"`` the
particles and the proposal density are constants to autograd, and gradients pass through the
other two factors. With ``"pathwise"`` they pass through everything.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..flows.flow import Flow
from ..flows.learned import Proposal, ProposalContext
from ..flows.mixture import Mixture, flow_mixture, mirrored_normal
from ..numerics.frame import Frame
from ..numerics.linalg import diagonal, eye, psd_factor, take, whiten
from ..numerics.moments import effective_size, mixture_moments, weighted_moments
from ..problem.likelihood import Likelihood, LocalLikelihood
from ..problem.step import Step

Gradient = Literal["importance", "pathwise"]

# The logarithm of a weight that is as good as zero, and yet keeps every softmax finite.
NEGLIGIBLE = -200.0
_WIDEST_FLOW = 3.0


def checked_gradient(gradient: Gradient) -> Gradient:
    if gradient not in ("importance", "pathwise"):
        raise ValueError(f"`gradient` must be 'importance' or 'pathwise', not {gradient!r}")
    return gradient


def proposing(gradient: Gradient) -> AbstractContextManager[object]:
    """The autograd mode in which particles are proposed."""
    return torch.no_grad() if gradient == "importance" else nullcontext()


@dataclass(frozen=True)
class WeightedSample:
    frame: Frame
    points: Tensor  # [B, N, d]
    log_weights: Tensor  # [B, N]; their mean is the likelihood of the step
    mixture: Mixture | None

    def log_likelihood(self) -> Tensor:
        return self.log_weights.logsumexp(-1) - math.log(self.points.shape[1])

    def surprise(self, likelihood: Likelihood) -> Tensor:
        """How far the heaviest particle is from z, plus how far the mean has moved."""
        with torch.no_grad():
            best = take(self.points, self.log_weights.argmax(-1, keepdim=True))
            shift = self.log_weights.softmax(-1).unsqueeze(1) @ self.points
            return likelihood.misfit(self.frame.points(best)) + shift.square().sum((1, 2))

    def moments(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """The state's mean [B, G, D] and covariance under G sets of ``log_weights`` [B, G, N].

        Weighted moments are noise unless the effective sample size well exceeds d. So they are
        blended with the moments of the flows that drew the particles, which count as d particles.
        """
        weights = log_weights.softmax(-1)
        mean, cov = weighted_moments(self.points.unsqueeze(1), weights)
        if self.mixture is not None:
            own_mean, own_cov = _flow_moments(self.mixture, weights)
            size, ess = self.frame.size, effective_size(weights)
            # A flow that could not steer is far wider than the posterior, and even a small share
            # of it would swamp the variance. Rein it in, as far as the particles can tell.
            offset = own_mean - mean
            ratio = _WIDEST_FLOW * diagonal(cov) / (diagonal(own_cov) + offset.square())
            sure = 1 - 4 / (4 + (ess.unsqueeze(-1) - 1).square())
            scale = ratio.clamp(1e-12, 1) ** (sure / 2)
            own_mean, own_cov = (
                mean + scale * offset,
                own_cov * scale[..., None] * scale[..., None, :],
            )
            trust = size / (size + ess)
            means, covs = torch.stack([mean, own_mean], -2), torch.stack([cov, own_cov], -3)
            mean, cov = mixture_moments(means, covs, torch.stack([1 - trust, trust], -1))
        return self.frame.lift(mean, psd_factor(cov))


def _flow_moments(mixture: Mixture, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of the mixture, with each Gaussian weighted by the particles that it drew."""
    batch, count, size = mixture.means.shape
    sources = mixture.sources.unsqueeze(1).expand_as(weights)
    shares = weights.new_zeros(*weights.shape[:2], count + 1).scatter_add(-1, sources, weights)
    # The predictive is so wide that one lucky particle from it must not let it in.
    shares = torch.cat([shares[..., :-1], shares[..., -1:] * (shares[..., -1:] > 0.5)], -1)
    means = torch.cat([mixture.means, weights.new_zeros(batch, 1, size)], 1)
    covs = torch.cat(
        [mixture.roots.mT @ mixture.roots, eye(size, weights).expand(batch, 1, -1, -1)], 1
    )
    return mixture_moments(
        means.unsqueeze(1), covs.unsqueeze(1), shares / shares.sum(-1, keepdim=True)
    )


def weighted_sample(
    step: Step,
    likelihood: Likelihood,
    frame: Frame,
    particles: int,
    gradient: Gradient,
    flow: Flow | None = None,
    anchors: int = 1,
    proposal: Proposal | None = None,
) -> WeightedSample:
    """Propose with ``flow`` and then ``proposal``, either of which may be absent, and weigh."""
    with proposing(gradient):
        mixture = None
        if flow is None:
            points = mirrored_normal(
                len(frame.mean), particles, frame.size, frame.mean, step.generator
            )
        else:
            target = LocalLikelihood(likelihood, frame)
            mixture = flow_mixture(flow, target, anchors, particles, step.generator)
            points = mixture.points
        log_proposal = _log_density(mixture, points)
        if proposal is not None:
            learned = _Learned(proposal, likelihood, frame, mixture)
            points, log_det = learned.move(points, inverse=False)
            log_proposal = log_proposal - log_det
            step.faults.require_finite("proposal", log_proposal + points.sum(-1))
    log_weights = _log_density(None, points) - log_proposal
    pinning = gradient == "importance" and torch.is_grad_enabled()
    if pinning:
        frame, score = frame.pinned(points, step.model.transition.full_rank)
        log_weights = log_weights + score
    x = frame.points(points)
    if pinning and step.model.transition.full_rank:
        x = x.detach()  # Pinned in every observed direction, so h needs no backward pass by x.
    log_weights = log_weights + likelihood.log_prob(x, step.faults)
    if pinning and proposal is not None and any(p.requires_grad for p in proposal.parameters()):
        # The likelihood does not depend on the proposal, so it lends its gradient to the
        # weighted log-density of the particles, whose maximum is the posterior itself.
        before, log_det = learned.move(points, inverse=True)
        fit = (log_weights.detach().softmax(-1) * (_log_density(mixture, before) + log_det)).sum(-1)
        log_weights = log_weights + (fit - fit.detach()).unsqueeze(-1)
    return WeightedSample(frame, points, log_weights, mixture)


def _log_density(mixture: Mixture | None, points: Tensor) -> Tensor:
    return -0.5 * points.square().sum(-1) if mixture is None else mixture.log_prob(points)


class _Learned:
    """A `Proposal` with its context, acting on standardised points."""

    def __init__(
        self, proposal: Proposal, likelihood: Likelihood, frame: Frame, mixture: Mixture | None
    ) -> None:
        self.proposal = proposal
        size = frame.size
        shift = frame.mean.new_zeros(len(frame.mean), size)
        self.factor = eye(size, shift).expand(len(shift), -1, -1)
        if mixture is not None:
            even = torch.full_like(mixture.points[:, None, :, 0], 1 / mixture.points.shape[1])
            mean, cov = _flow_moments(mixture, even)
            shift, self.factor = mean[:, 0], psd_factor(cov[:, 0])
        present = likelihood.present
        values = (
            likelihood.z[:, 0],
            torch.ones_like(likelihood.z[:, 0], dtype=torch.bool)
            if present is None
            else present[:, 0],
            likelihood.inputs,
            frame.seen(frame.mean),
            torch.linalg.vector_norm(frame.block, dim=-1),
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
