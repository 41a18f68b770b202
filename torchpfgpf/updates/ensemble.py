"""Operations on a cloud of whole states [B, N, D], for the filters that carry one."""

import torch
from torch import Generator, Tensor

from ..flows.flow import LEDH, Flow, transport
from ..laws import GaussianLaw, Law
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import eye, psd_factor, select, take
from ..numerics.moments import effective_size, normalised, weighted_moments
from ..numerics.sampling import normal
from ..numerics.whitening import WhitenedGaussian
from ..step.domain import Successors, survivors, unless_too_few
from ..step.interface import Belief, Step, Update
from ..step.likelihood import Likelihood
from ..step.local import LocalLikelihood


def from_prior(
    model: StateSpaceModel, belief: Belief, count: int, generator: Generator | None
) -> Tensor:
    return model.prior(belief.mean.new_empty(len(belief.mean), count, 1)).sample(generator)


def redraw(mean: Tensor, cov: Tensor, count: int, generator: Generator | None) -> Tensor:
    draws = normal((len(mean), count, mean.shape[-1]), mean, generator)
    return torch.baddbmm(mean.unsqueeze(1), draws, psd_factor(cov).mT)


def propagate(step: Step, particles: Tensor) -> tuple[Law, Tensor, Tensor | None]:
    """The law of each particle's successor, and a draw from it.

    One that has left the transition's domain goes on as a copy of another. The last value says
    which [B, N] have not, or is None if it is known that none has.
    """
    found, alive = Successors.of(step, particles), None
    if not found.are_finite(step):
        alive = survivors(step, found)
        found = found.only(step, particles, alive)
    law = found.law
    moved = found.values if found.noise is None else law.sample(step.generator)
    if isinstance(law, GaussianLaw):
        step.faults.suspect("transition", law.mean)
    step.faults.suspect("transition cov" if isinstance(law, GaussianLaw) else "transition", moved)
    return law, moved, alive


def migrate(
    step: Step,
    flow: Flow,
    predictive: WhitenedGaussian,
    particles: Tensor,
    anchors: Tensor,
    until: int | None = None,
    volumes: bool = True,
) -> tuple[Tensor, Tensor]:
    """Flow ``particles`` under the ``predictive``. Returns them and ``log |det|`` [B, N].

    A local flow linearises along the paths of ``anchors`` [B, N, D], and the other along the
    path of the predictive's mean.
    """
    if step.likelihood.blank:
        return particles, torch.zeros_like(particles[..., 0])
    if (angles := step.dynamics.angles) is not None:
        # A transition that wraps may have put the particles on another turn than the predictive.
        predictive = predictive._replace(
            mean=predictive.mean + angles.turns(particles.mean(1) - predictive.mean)
        )
    target = LocalLikelihood(step.likelihood, predictive)
    before = predictive.coordinates(particles)
    if isinstance(flow, LEDH) and not target.is_linear:
        starts = predictive.coordinates(anchors)
        offsets = (before - starts).unsqueeze(2)
    else:
        starts, offsets = torch.zeros_like(before[:, :1]), before.unsqueeze(1)
    moved = transport(flow, step.control, target, starts, offsets, until=until, volumes=volumes)
    after = (moved.anchors.unsqueeze(2) + moved.offsets).flatten(1, 2)
    return _arrived(step, predictive, particles, after - before, moved.log_det)


def migrate_each(
    step: Step, flow: Flow, predictive: WhitenedGaussian, particles: Tensor, means: Tensor
) -> tuple[Tensor, Tensor]:
    """Like `migrate`, but each particle's prior is ``predictive`` moved to its own of ``means``."""
    target = LocalLikelihood(step.likelihood, predictive)
    if step.likelihood.blank or not target.can_steer():
        return particles, torch.zeros_like(particles[..., 0])
    before, centres = predictive.coordinates(particles), predictive.coordinates(means)
    offsets = before - centres
    if isinstance(flow, LEDH) and not target.is_linear:
        moved = transport(
            flow, step.control, target, torch.zeros_like(centres), offsets.unsqueeze(2), centres
        )
        after = moved.anchors + moved.offsets[:, :, 0]
    else:
        axes = eye(predictive.size(), before).expand(len(before), 1, -1, -1)
        moved = transport(flow, step.control, target, torch.zeros_like(centres[:, :1]), axes)
        # Under one linearisation, a prior mean c shifts the posterior's by its covariance times c.
        root = moved.offsets[:, 0]
        after = moved.anchors + (centres @ root.mT + offsets) @ root
    return _arrived(step, predictive, particles, after - before, moved.log_det)


def _arrived(
    step: Step, predictive: WhitenedGaussian, particles: Tensor, moves: Tensor, log_det: Tensor
) -> tuple[Tensor, Tensor]:
    """A few particles whose flows left h's domain stay put, unless a gradient went with them."""
    log_det = log_det.expand(moves.shape[:2])
    if not (moves.requires_grad or step.control.is_finite(moves)):
        alive = unless_too_few((moves.sum(-1) + log_det).isfinite())
        moves, log_det = select(alive, moves, torch.zeros_like(moves)), log_det.where(alive, 0.0)
    return torch.baddbmm(particles, moves, predictive.basis.mT), log_det


def gathered(step: Step, particles: Tensor, log_weights: Tensor) -> Tensor:
    """The particles, with each angle on one turn where the ``log_weights`` [B, N] agree on it."""
    angles = step.dynamics.angles
    return particles if angles is None else angles.gathered(particles, log_weights.softmax(-1))[0]


def summary(likelihood: Likelihood, particles: Tensor, log_weights: Tensor) -> Update:
    """Weighted moments. The sum of the weights [B, N] estimates the step's likelihood."""
    weights, log_likelihood = normalised(log_weights)
    mean, cov = weighted_moments(particles, weights)
    with torch.no_grad():
        misfit = likelihood.misfit(take(particles, weights.argmax(-1, keepdim=True)))
    return Update(mean, cov, log_likelihood, misfit, effective_size(weights))
