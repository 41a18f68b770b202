"""Kalman updates of a Gaussian, in square-root form, so that no covariance turns indefinite."""

from typing import Literal

import torch
from torch import Tensor

from ..numerics.conditioning import condition
from ..numerics.frame import Frame
from ..numerics.moments import unscented_rule
from ..numerics.noise import Noise, Whitener
from ..numerics.small import product, scaled_product, transposed
from ..problem.parts import SizeMismatchError
from ..problem.step import Belief, Step, Update
from . import predict

Kalman = Literal["ekf", "ukf"]


def checked_kalman(kalman: Kalman) -> Kalman:
    if kalman not in ("ekf", "ukf"):
        raise ValueError(f"`kalman` must be 'ekf' or 'ukf', not {kalman!r}")
    return kalman


def kalman_step(kalman: Kalman, step: Step, belief: Belief) -> tuple[Update, Frame]:
    """Predict and update. Also returns the predictive, as a frame."""
    prediction = (predict.linearised if kalman == "ekf" else predict.unscented)(step, belief)
    frame = step.frame(prediction)
    if step.likelihood.blank:
        return prediction.unobserved(), frame
    update = (linearised if kalman == "ekf" else unscented)(step, frame)
    return update._replace(regression=prediction.regression), frame


def linearised(step: Step, frame: Frame) -> Update:
    """The extended Kalman filter's update: the exact flow, in one closed-form step."""
    likelihood, sensors = step.likelihood, step.likelihood.sensors
    if sensors.matrix is not None and likelihood.fixed is not None:
        slope, whitener = sensors.matrix, likelihood.fixed
        if slope.shape[1] != sensors.size:
            raise SizeMismatchError(slope.shape[1])
        mean = product(frame.seen(frame.mean).unsqueeze(1), slope.mT)
    elif (found := likelihood.linearise(frame.mean.unsqueeze(1))) is not None:
        mean, slope, whitener = found[0], found[1].squeeze(1), found[2]
    else:
        raise _no_moments()
    slope = (
        slope.unsqueeze(-1) * frame.block() if slope.ndim == 2 else product(slope, frame.block())
    )
    return _condition(step, frame, mean, slope, whitener)


def unscented(step: Step, frame: Frame) -> Update:
    """The unscented Kalman filter's update, with sigma points drawn afresh from the predictive."""
    likelihood = step.likelihood
    if likelihood.sensors.is_linear:
        return linearised(step, frame)
    rule = unscented_rule(frame.size(), frame.mean)
    guide = likelihood.guide(frame.states(rule.points))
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
            lambda xi: likelihood.guide_mean(frame.states(xi)), rule.points
        )
    shift, centred = rule.centre(transposed(changes))
    if noise.is_diagonal and centred.shape[1] > centred.shape[2] + frame.size():
        # What the line leaves has a low rank, and is cheaper as more states than as noise.
        assert rule.weights is not None
        slope = rule.expect(centred, rule.points)
        left = scaled_product(slope, rule.points, -1, centred) * rule.weights.sqrt().unsqueeze(1)
        both = torch.cat([left, slope], -1)
        return _condition(step, frame, centre + shift.mT, both, likelihood.whitener(noise))
    slope, left = rule.regress(centred)
    is_variance = noise.is_diagonal and left.shape[-1] == 1
    cov = left + noise.cov if is_variance else left.unsqueeze(1) + noise.matrix()
    whitener = Noise(cov, trusted=True).whitener(likelihood.present)
    return _condition(step, frame, centre + shift.mT, slope, whitener)


def _condition(step: Step, frame: Frame, mean: Tensor, slope: Tensor, whitener: Whitener) -> Update:
    """Update by the line ``z = mean + slope @ xi``; [B, 1, M] and [B, M, d].

    Any further columns come first in the slope, and are those of standard normal noise.
    """
    step.likelihood.check(whitener, step.faults)
    y = step.likelihood.residual(mean).mT
    slope = slope if whitener.inverse is not None else slope.expand(len(y), -1, -1)
    y, slope = whitener.columns(y), whitener.columns(slope)
    step.faults.suspect("observation", y)
    step.faults.suspect("observation", slope)
    found = condition(slope, y, False, step.control.assume)
    shift, root = found.mean, found.root
    if (extra := slope.shape[-1] - frame.size()) > 0:  # The root is upper-triangular then.
        shift, root = shift[:, extra:], root[:, extra:, extra:]
    cov, root = (posterior := frame.moved(shift, root)).spread()
    log_likelihood = torch.sub(whitener.log_peak() - found.log_shrink, found.nis, alpha=0.5)
    return Update(posterior.mean, cov, log_likelihood.squeeze(1), found.nis.squeeze(1), root=root)


def _no_moments() -> TypeError:
    return TypeError(
        "this filter runs an EKF or a UKF, which needs the observation's mean and variance, but "
        "its distribution has none; use PFGPF, GPF or BootstrapFilter"
    )
