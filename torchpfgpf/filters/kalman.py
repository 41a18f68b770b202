"""The extended and the unscented Kalman filter. On a linear model both are the Kalman filter."""

from dataclasses import replace
from typing import Literal

from torch import Tensor

from ..numerics.frame import Frame
from . import kalman_update, predict
from .context import Step, Update
from .gaussian import GaussianFilter
from .state import FilterState

Kalman = Literal["ekf", "ukf"]


def checked_kalman(kalman: Kalman) -> Kalman:
    if kalman not in ("ekf", "ukf"):
        raise ValueError(f"`kalman` must be 'ekf' or 'ukf', not {kalman!r}")
    return kalman


def kalman_step(kalman: Kalman, step: Step, mean: Tensor, cov: Tensor) -> tuple[Update, Frame]:
    """Predict and update N(mean, cov). Also returns the predictive, as a frame."""
    prediction = (predict.linearised if kalman == "ekf" else predict.unscented)(step, mean, cov)
    frame = Frame.of(prediction.mean, prediction.cov, step.model.observation.observed)
    update = kalman_update.linearised if kalman == "ekf" else kalman_update.unscented
    return replace(update(step, step.likelihood(), frame), prediction=prediction), frame


class EKF(GaussianFilter):
    """The extended Kalman filter, which linearises f and h at the mean.

    Args:
        model: its noise counts as Gaussian, with the mean and covariance that it has.
        fused: compile each step with ``torch.compile``.
    """

    def _advance(self, state: FilterState, step: Step) -> Update:
        return kalman_step("ekf", step, state.mean, state.cov)[0]


class UKF(GaussianFilter):
    """The unscented Kalman filter of Julier and Uhlmann (1997), which needs no Jacobians.

    Args:
        model: its noise counts as Gaussian, with the mean and covariance that it has.
        fused: compile each step with ``torch.compile``.
    """

    def _advance(self, state: FilterState, step: Step) -> Update:
        return kalman_step("ukf", step, state.mean, state.cov)[0]
