"""Kalman updates of a Gaussian, in square-root form, so that no covariance turns indefinite."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ..numerics.frame import Frame
from ..numerics.linalg import eye
from ..numerics.moments import unscented_rule
from ..numerics.noise import Noise, Whitener
from ..numerics.systems import System, smallest_system
from ..problem.likelihood import Likelihood, LocalLikelihood
from ..problem.step import Step, Update
from . import predict

Kalman = Literal["ekf", "ukf"]


def checked_kalman(kalman: Kalman) -> Kalman:
    if kalman not in ("ekf", "ukf"):
        raise ValueError(f"`kalman` must be 'ekf' or 'ukf', not {kalman!r}")
    return kalman


def kalman_step(kalman: Kalman, step: Step, mean: Tensor, cov: Tensor) -> tuple[Update, Frame]:
    """Predict and update N(mean, cov). Also returns the predictive, as a frame."""
    prediction = (predict.linearised if kalman == "ekf" else predict.unscented)(step, mean, cov)
    frame = Frame.of(prediction.mean, prediction.cov, step.model.observation.observed)
    update = linearised if kalman == "ekf" else unscented
    return replace(update(step, step.likelihood(), frame), prediction=prediction), frame


def linearised(step: Step, likelihood: Likelihood, frame: Frame) -> Update:
    """The extended Kalman filter's update: the exact flow, in one closed-form step."""
    target = LocalLikelihood(likelihood, frame)
    if not target.can_steer():
        raise _no_moments()
    origin = frame.mean.new_zeros(len(frame.mean), 1, frame.size)
    return _condition(step, frame, *target.linearise(origin))


def unscented(step: Step, likelihood: Likelihood, frame: Frame) -> Update:
    """The unscented Kalman filter's update, with sigma points drawn afresh from the predictive."""
    if likelihood.is_linear(frame.mean):
        return linearised(step, likelihood, frame)
    rule = unscented_rule(len(frame.mean), frame.size, frame.mean)
    guide = likelihood.guide(frame.points(rule.points))
    if guide is None:
        raise _no_moments()
    values, noise = guide
    step.faults.require_finite("observation", values)
    noise = noise.average(rule.weights)
    step.faults.require("observation cov", likelihood.whitener(noise).is_valid())
    centre = values[:, :1]
    shift, slope, left = rule.regress(likelihood.observation.difference(values, centre))
    whitener = Noise(left.unsqueeze(1) + noise.matrix()).whitener(likelihood.present)
    residual = whitener(likelihood.residual(centre + shift.unsqueeze(1))).unsqueeze(-2)
    system = smallest_system(whitener.rows(slope.mT.unsqueeze(1)))
    return _condition(step, frame, system, residual, whitener)


def _condition(step: Step, frame: Frame, system: System, y: Tensor, whitener: Whitener) -> Update:
    step.faults.require("observation cov", whitener.is_valid())
    step.faults.require_finite(
        "observation", y.detach() + system.matrix.detach().sum((-1, -2), keepdim=True)
    )
    one = y.new_ones(())
    factor = system.factorise(one)
    shift = system.mean(factor, one, y)
    root = system.contract(factor, one, eye(frame.size, y).expand(len(y), 1, -1, -1))
    mean, cov = frame.lift(shift[:, 0], root.mT)
    # A sum of squares: y'y minus what the update explains would cancel under a diffuse prior.
    surprise = torch.cat([y - system.apply(shift), shift], -1).square().sum((1, 2, 3))
    log_likelihood = (whitener.log_peak() - 0.5 * factor.log_det())[:, 0] - 0.5 * surprise
    return Update(mean[:, 0], cov[:, 0], log_likelihood, surprise.detach())


def _no_moments() -> TypeError:
    return TypeError(
        "this filter runs an EKF or a UKF, which needs the observation's mean and variance, but "
        "its distribution has none; use PFGPF, GPF or BootstrapFilter"
    )
