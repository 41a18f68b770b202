"""Kalman updates of a Gaussian, in square-root form, so that no covariance turns indefinite."""

from typing import Literal

import torch
from torch import Tensor

from ..flows.closed_form import closed_form_flow
from ..numerics.moments import unscented_rule
from ..numerics.noise import Noise, Whitener
from ..numerics.small import product, scaled_product, transposed
from ..numerics.whitening import WhitenedGaussian
from ..step.interface import Belief, Step, Update
from ..step.parts import SizeMismatchError
from . import predict

Kalman = Literal["ekf", "ukf"]


def checked_kalman(kalman: Kalman) -> Kalman:
    if kalman not in ("ekf", "ukf"):
        raise ValueError(f"`kalman` must be 'ekf' or 'ukf', not {kalman!r}")
    return kalman


def kalman_step(kalman: Kalman, step: Step, belief: Belief) -> tuple[Update, WhitenedGaussian]:
    """Predict and update. Also returns the whitened predictive."""
    prediction = (predict.linearised if kalman == "ekf" else predict.unscented)(step, belief)
    predictive = step.whitened(prediction)
    if step.likelihood.blank:
        return prediction.unobserved(), predictive
    update = (linearised if kalman == "ekf" else unscented)(step, predictive)
    return update._replace(regression=prediction.regression), predictive


def linearised(step: Step, predictive: WhitenedGaussian) -> Update:
    """The extended Kalman filter's update: the exact flow, in one closed-form step."""
    likelihood, sensors = step.likelihood, step.likelihood.sensors
    if sensors.matrix is not None and likelihood.fixed is not None:
        slope, whitener = sensors.matrix, likelihood.fixed
        if slope.shape[1] != sensors.size:
            raise SizeMismatchError(slope.shape[1])
        mean = product(predictive.seen(predictive.mean).unsqueeze(1), slope.mT)
    elif (found := likelihood.linearise(predictive.mean.unsqueeze(1))) is not None:
        mean, slope, whitener = found[0], found[1].squeeze(1), found[2]
    else:
        raise _no_moments()
    slope = (
        slope.unsqueeze(-1) * predictive.block()
        if slope.ndim == 2
        else product(slope, predictive.block())
    )
    return _condition(step, predictive, mean, slope, whitener)


def unscented(step: Step, predictive: WhitenedGaussian) -> Update:
    """The unscented Kalman filter's update, with sigma points drawn afresh from the predictive."""
    likelihood = step.likelihood
    if likelihood.sensors.is_linear:
        return linearised(step, predictive)
    rule = unscented_rule(predictive.size(), predictive.mean)
    guide = likelihood.guide(predictive.states(rule.points))
    if guide is None:
        raise _no_moments()
    values, noise = guide
    step.faults.suspect("observation", values)
    noise = noise.average(rule.weights)
    likelihood.check(likelihood.whitener(noise), step.faults)
    centre = values[:, :1]
    changes = values - centre
    if likelihood.sensors.has_angles:
        changes = likelihood.sensors.observation._along_rays(
            lambda xi: likelihood.guide_mean(predictive.states(xi)), rule.points
        )
    shift, centred = rule.centre(transposed(changes))
    if noise.is_diagonal and centred.shape[1] > centred.shape[2] + predictive.size():
        # What the line leaves has a low rank, and is cheaper as more states than as noise.
        assert rule.weights is not None
        slope = rule.expect(centred, rule.points)
        left = scaled_product(slope, rule.points, -1, centred) * rule.weights.sqrt().unsqueeze(1)
        both = torch.cat([left, slope], -1)
        return _condition(step, predictive, centre + shift.mT, both, likelihood.whitener(noise))
    slope, left = rule.regress(centred)
    is_variance = noise.is_diagonal and left.shape[-1] == 1
    cov = left + noise.cov if is_variance else left.unsqueeze(1) + noise.matrix()
    whitener = Noise(cov, trusted=True).whitener(likelihood.present)
    return _condition(step, predictive, centre + shift.mT, slope, whitener)


def _condition(
    step: Step, predictive: WhitenedGaussian, mean: Tensor, slope: Tensor, whitener: Whitener
) -> Update:
    """Update by the line ``z = mean + slope @ xi``; [B, 1, M] and [B, M, d].

    Any further columns come first in the slope, and are those of standard normal noise.
    """
    step.likelihood.check(whitener, step.faults)
    y = step.likelihood.residual(mean).mT
    slope = slope if whitener.inverse is not None else slope.expand(len(y), -1, -1)
    y, slope = whitener.columns(y), whitener.columns(slope)
    step.faults.suspect("observation", y)
    step.faults.suspect("observation", slope)
    found = closed_form_flow(slope, y, False, step.control)
    shift, root = found.mean, found.root
    if (extra := slope.shape[-1] - predictive.size()) > 0:  # The root is upper-triangular then.
        shift, root = shift[:, extra:], root[:, extra:, extra:]
    cov, root = (posterior := predictive.moved(shift, root)).spread()
    log_likelihood = torch.sub(whitener.log_peak() - found.log_shrink, found.nis, alpha=0.5)
    return Update(posterior.mean, cov, log_likelihood.squeeze(1), found.nis.squeeze(1), root=root)


def _no_moments() -> TypeError:
    return TypeError(
        "this filter runs an EKF or a UKF, which needs the observation's mean and variance, but "
        "its distribution has none; use PFGPF, GPF or BootstrapFilter"
    )
