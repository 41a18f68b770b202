"""The extended and the unscented Kalman filter. On a linear model both are the Kalman filter."""

from ..step.interface import Belief, Step, Update
from ..step.parts import Sensors
from ..updates.kalman import kalman_step
from .gaussian_base import GaussianFilter


class _Kalman(GaussianFilter):
    _method = "kalman"
    _needs_a_mean = True
    _weighs_the_prior = False

    def _is_kalman(self, sensors: Sensors) -> bool:
        return True

    def _draws_unplanned(self) -> bool:
        return False


class EKF(_Kalman):
    """The extended Kalman filter, which linearises f and h at the mean.

    Args:
        model: its noise counts as Gaussian, with the mean and covariance that it has.
        fused: compile each step with ``torch.compile``.
    """

    def advance(self, belief: Belief, step: Step) -> Update:
        return kalman_step("ekf", step, belief)[0]


class UKF(_Kalman):
    """The unscented Kalman filter of Julier and Uhlmann (1997), which needs no Jacobians.

    Args:
        model: its noise counts as Gaussian, with the mean and covariance that it has.
        fused: compile each step with ``torch.compile``.
    """

    def advance(self, belief: Belief, step: Step) -> Update:
        return kalman_step("ukf", step, belief)[0]
