"""How weighted particles move under autograd, in each mode. `scores` explains the default."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, get_args

import torch
from torch import Tensor

from ..backend.device_sync import reads_are_free
from ..backend.internals import in_transform
from ..errors import FilterWarning
from ..numerics.linalg import diagonal, psd_factor, select
from ..numerics.moments import effective_size, or_least, weighted_moments
from ..numerics.small import product
from ..numerics.whitening import Centring, WhitenedGaussian
from ..proposals.cloud import Cloud
from ..proposals.gaussian import GaussianCloud
from ..proposals.sites import SiteCloud
from ..step import domain
from ..step.faults import Faults
from ..step.interface import Step
from ..step.scores import Scores, scores_at, scores_by_state
from ..step.sigma_points import sigma_points

Gradient = Literal["auto", "importance", "pathwise"]
# The posterior's `Centring`; or the points [B, d, n] to measure it at, by default sigma points.
Probe = Centring | Tensor | None

# The importance gradient's noise grows as the inverse of the predictive's thinnest width.
_THIN = 100
_USE_AUTO = "Leave `gradient` out"
_BE_SMOOTH = (
    "The default takes that gradient because the likelihood jumps with the state: make it smooth, "
    "or give every state some process noise"
)


def checked_gradient(gradient: Gradient) -> Gradient:
    if gradient not in (known := get_args(Gradient)):
        raise ValueError(f"`gradient` must be one of {known}, not {gradient!r}")
    return gradient


def warn_if_explosive(factor: Tensor, advice: str) -> None:
    """Of a Gaussian with this triangular ``factor``, whose density is to be differentiated."""
    if not reads_are_free(factor):
        return
    pivots, widest = diagonal(factor), factor.abs().amax((-2, -1)).unsqueeze(-1)
    if ((pivots > 0) & (_THIN * pivots < widest)).any():
        warnings.warn(
            f"the prediction is over {_THIN} times as thin in one direction as in another, where "
            f"the importance gradient's noise may far exceed the gradient. {advice}",
            FilterWarning,
            stacklevel=1,
        )


def proposing(gradient: Gradient) -> AbstractContextManager[object]:
    """The autograd mode in which particles are proposed."""
    return torch.no_grad() if gradient != "pathwise" and torch.is_grad_enabled() else nullcontext()


def importance_weights(
    step: Step,
    predictive: WhitenedGaussian,
    cloud: Cloud,
    log_ratio: Tensor,
    gradient: Gradient,
    probe: Probe,
) -> tuple[WhitenedGaussian, Tensor, Tensor]:
    """The basis in which the ``cloud`` moves as the ``gradient`` wants, its log-weights [B, N], and
    the likelihood's part in them. ``log_ratio`` is of the proposal to the predictive."""
    xi, full_rank = cloud.points, step.dynamics.full_rank
    follows = gradient == "auto" and step.likelihood.sensors.is_smooth
    has_gradient = predictive.mean.requires_grad or predictive.basis.requires_grad
    if gradient == "pathwise" or not (torch.is_grad_enabled() and has_gradient):
        log_prob = domain.log_likelihood(step, predictive.points(xi), log_ratio)
        if not (follows and log_prob.requires_grad):
            return predictive, log_prob - log_ratio, log_prob

    is_own_probe = follows and isinstance(cloud, GaussianCloud) and probe is cloud.xi
    if is_own_probe and (found := _by_one_evaluation(step, predictive, xi, log_ratio)):
        return found
    if follows:
        if not isinstance(probe, Centring):
            probe = _measured_centring(
                step, predictive, _sigma_points(cloud) if probe is None else probe
            )
        pinned, score, is_still = predictive.pinned(
            xi, full_rank, step.control, probe, step.counter_turn(predictive.block())
        )
        moves = probe.cov[:, 0, 0] != 0
    else:
        warn_if_explosive(predictive.block(), _BE_SMOOTH if gradient == "auto" else _USE_AUTO)
        pinned, score, is_still = predictive.pinned(xi, full_rank, step.control)
        moves = torch.zeros_like(score[:, 0], dtype=torch.bool)
    with torch.no_grad() if is_still else nullcontext():
        x = pinned.points(xi)  # Held in every observed direction, h needs no gradient by x.
    log_prob = domain.log_likelihood(step, x, log_ratio := log_ratio - score)
    log_weights = log_prob - log_ratio
    if gradient != "auto" or (follows and step.control.assume(moves)):
        return pinned, log_weights, log_prob

    # Held points take the predictive's score to the posterior's covariance through fourth moments,
    # whose noise multiplies from step to step once d^2 exceeds the effective sample size. So the
    # share d^2 / (d^2 + ESS) of that gradient is the one that a Gaussian posterior would have.
    with torch.no_grad():
        weights, size = or_least(log_weights).softmax(-1), predictive.size()
        share = (~moves * size**2 / (size**2 + effective_size(weights))).unsqueeze(-1)
        mean, cov = weighted_moments(xi, weights)
    eased = predictive.pinned(
        xi, full_rank, step.control, Centring(share.unsqueeze(-1) * cov, mean.unsqueeze(-1))
    )[0]
    mean, basis = select(moves, pinned.mean, eased.mean), select(moves, pinned.basis, eased.basis)
    centred = score - (weights * score).sum(-1, keepdim=True)
    return predictive._replace(mean=mean, basis=basis), log_weights - share * centred, log_prob


def _by_one_evaluation(
    step: Step, predictive: WhitenedGaussian, xi: Tensor, log_ratio: Tensor
) -> tuple[WhitenedGaussian, Tensor, Tensor] | None:
    """The same, where the particles are their own probe. Their slopes then also carry the gradient
    by the state, which saves a call of the model. None unless all is defined there."""
    sensors = step.likelihood.sensors
    if not (sensors.has_second_derivative and step.control.can_assume) or in_transform():
        return None
    still = predictive._replace(mean=predictive.mean.detach(), basis=predictive.basis.detach())
    found, by_state = scores_by_state(step.likelihood, still, xi.mT, faults := Faults())
    centring, is_sound = found.centring(step.control)
    if not (is_sound is None or step.control.assume(is_sound)):
        return None
    step.faults.include(faults, lambda: faults.code(xi))
    turn = step.counter_turn(predictive.block())
    pinned, score, _ = predictive.pinned(xi, step.dynamics.full_rank, step.control, centring, turn)
    x = pinned.points(xi)
    log_prob = found.values + (by_state.detach() * (x - x.detach())).sum(-1)
    return pinned, log_prob - log_ratio + score, log_prob


@torch.no_grad()
def _sigma_points(cloud: Cloud) -> Tensor:
    """Those [B, d, n] of the Gaussian that the ``cloud`` is like."""
    points = sigma_points(cloud.points.shape[-1], cloud.points).points
    if isinstance(cloud, (GaussianCloud, SiteCloud)):
        return product(cloud.flow.root, points, cloud.flow.mean)
    mean, cov = cloud.moments()
    return product(psd_factor(cov), points, mean.unsqueeze(-1))


def _measured_centring(step: Step, predictive: WhitenedGaussian, xi: Tensor) -> Centring:
    """From the likelihood's gradient at the points ``xi`` [B, d, n]."""
    likelihood = step.likelihood
    predictive = predictive._replace(mean=predictive.mean.detach(), basis=predictive.basis.detach())
    with nullcontext() if likelihood.sensors.has_second_derivative else torch.no_grad():
        found = scores_by_state(likelihood, predictive, xi)[0]
    if found.slopes.requires_grad and not step.control.assume(found.are_finite()):
        # A NaN would reach the likelihood's parameters, even from points that are not used.
        alive = (found.values + found.slopes.sum(1)).isfinite()
        safe = select(alive.any(-1), domain.revived(xi.mT, alive).mT, torch.zeros_like(xi))
        values = found.values.masked_fill(~alive, torch.nan)
        found = Scores(xi, values, scores_at(likelihood, predictive, safe).slopes)
    return found.centring(step.control)[0]
