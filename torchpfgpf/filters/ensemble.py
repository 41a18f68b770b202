"""Operations on a cloud of whole states [B, N, D], for the filters that carry one."""

import torch
from torch import Generator, Tensor

from ..flows.flow import Flow
from ..models.laws import GaussianLaw, Law
from ..models.likelihood import Likelihood, LocalLikelihood
from ..models.state_space import StateSpaceModel
from ..numerics.frame import Frame
from ..numerics.linalg import psd_factor, take
from ..numerics.moments import effective_size, weighted_moments
from ..numerics.sampling import normal
from .context import Step, Update
from .state import FilterState


def from_prior(
    model: StateSpaceModel, state: FilterState, count: int, generator: Generator | None
) -> Tensor:
    return model.prior(state.mean.new_empty(len(state.mean), count, 1)).sample(generator)


def redraw(mean: Tensor, cov: Tensor, count: int, generator: Generator | None) -> Tensor:
    draws = normal((len(mean), count, mean.shape[-1]), mean, generator)
    return torch.baddbmm(mean.unsqueeze(1), draws, psd_factor(cov).mT)


def propagate(step: Step, particles: Tensor) -> tuple[Law, Tensor]:
    """The law of each particle's successor, and a draw from it."""
    law = step.model.transition(particles, step.inputs, step.generator)
    moved = law.sample(step.generator)
    if isinstance(law, GaussianLaw):
        step.faults.require_finite("transition", law.mean)
    step.faults.require_finite(
        "transition cov" if isinstance(law, GaussianLaw) else "transition", moved
    )
    return law, moved


def migrate(
    flow: Flow,
    likelihood: Likelihood,
    frame: Frame,
    particles: Tensor,
    anchors: Tensor,
    until: int | None = None,
    volumes: bool = True,
) -> tuple[Tensor, Tensor]:
    """Flow ``particles`` under the predictive ``frame``. Returns them and ``log |det|`` [B, N].

    A local flow linearises along the paths of ``anchors`` [B, N, D], and the other along the
    path of the predictive's mean.
    """
    target = LocalLikelihood(likelihood, frame)
    before = frame.coordinates(particles)
    if flow.is_local and not target.is_linear:
        starts = frame.coordinates(anchors)
        offsets = (before - starts).unsqueeze(2)
    else:
        starts, offsets = torch.zeros_like(before[:, :1]), before.unsqueeze(1)
    moved = flow.transport(target, starts, offsets, until=until, volumes=volumes)
    after = (moved.anchors.unsqueeze(2) + moved.offsets).flatten(1, 2)
    return torch.baddbmm(particles, after - before, frame.basis.mT), moved.log_det.expand(
        before.shape[:2]
    )


def noiseless(law: Law) -> Tensor:
    """The paper's g(x, 0), taken as the mean of each particle's successor."""
    moments = law.moments()
    assert moments is not None, "the Kalman prediction has checked this"
    return moments[0]


def summary(likelihood: Likelihood, particles: Tensor, log_weights: Tensor) -> Update:
    """Weighted moments. The sum of the weights [B, N] estimates the step's likelihood."""
    weights = log_weights.softmax(-1)
    mean, cov = weighted_moments(particles, weights)
    with torch.no_grad():
        misfit = likelihood.misfit(take(particles, weights.argmax(-1, keepdim=True)))
    return Update(mean, cov, log_weights.logsumexp(-1), misfit, effective_size(weights))
