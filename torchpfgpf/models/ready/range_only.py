"""A wheeled robot that knows its odometry, and measures its range to one anchor at a time.

The state is (x, y, heading). The inputs of a step are (dt, speed, turn rate, anchor x, anchor y).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

from ..arrays import Array
from ..observation import GaussianObservation, Observation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import parameter, positive_int


def _setting(value: Sequence[float], name: str, learn: bool) -> Array:
    return Array(parameter(value, name) if learn else value, name)


def _logs(values: Sequence[float], name: str) -> list[float]:
    if not all(value > 0 for value in values):
        raise ValueError(f"{name} must be positive")
    return [math.log(value) for value in values]


def _check(u: Tensor) -> None:
    if u.shape[-1] != 5:
        raise ValueError(
            "`inputs` must have 5 columns (dt, speed, turn rate, anchor x, anchor y), not "
            f"{u.shape[-1]}"
        )


class _Unicycle(nn.Module):
    def __init__(self, gains: Sequence[float], stds: Sequence[float], learn: bool) -> None:
        super().__init__()
        self.gains = _setting(gains, "gains", learn)
        self.log_stds = _setting(_logs(stds, "`position_std` and `heading_std`"), "stds", learn)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        _check(u)
        gains = self.gains(x)
        distance, turn = (u[..., :1] * u[..., 1:3] * gains[:2]).unbind(-1)
        heading = x[..., 2] + gains[2] * turn
        return x + torch.stack([distance * heading.cos(), distance * heading.sin(), turn], -1)

    def variances(self, x: Tensor, u: Tensor) -> Tensor:
        rates = (2 * self.log_stds(x)).exp()
        return u[..., :1] * torch.cat([rates[:1], rates])


class _Range(nn.Module):
    """The distance to the anchor, plus an error that is a mixture of Gaussians."""

    def __init__(
        self, scale: float | None, bias: float, std: float, count: int, learn: bool
    ) -> None:
        super().__init__()
        # Each further Gaussian starts rarer, wider and longer, as a blocked signal would be.
        self.biases = _setting([bias + std * k for k in range(count)], "range_bias", learn)
        self.log_stds = _setting(
            _logs([std * (1 + k / 2) for k in range(count)], "`range_std`"), "range_std", learn
        )
        self.logits = (
            _setting([-1.5 * k for k in range(count)], "logits", learn) if count > 1 else None
        )
        self.log_scale = None
        if scale is not None:
            self.log_scale = _setting(_logs([scale], "`range_scale`"), "range_scale", learn)
            self.log_scale.if_absent = 0.0

    def _scaled(self, value: Tensor) -> Tensor:
        # A model pickled by the first release has no such attribute.
        log_scale = getattr(self, "log_scale", None)
        return value if log_scale is None else value * log_scale(value).exp()

    def forward(self, x: Tensor, u: Tensor) -> Tensor | MixtureSameFamily:
        _check(u)
        distance = torch.linalg.vector_norm(x[..., :2] - u[..., 3:], dim=-1, keepdim=True)
        means = self._scaled(distance) + self.biases(x)
        if self.logits is None:
            return means
        weights = Categorical(logits=self.logits(x).expand_as(means))
        return MixtureSameFamily(weights, Normal(means, self.log_stds(x).exp()))

    def variance(self, x: Tensor, u: Tensor) -> Tensor:
        return (2 * self.log_stds(x)).exp()

    def jacobian(self, x: Tensor, u: Tensor) -> Tensor:
        return self._scaled(nn.functional.normalize(x[..., :2] - u[..., 3:], dim=-1)).unsqueeze(-2)


class RangeOnly(StateSpaceModel):
    """Range-only localisation of a unicycle. Lengths are in metres, and angles in radians.

    Args:
        prior_mean: the first (x, y, heading).
        prior_variances: their variances.
        position_std: the process noise of x and y, per square root of a second.
        heading_std: that of the heading.
        speed_gain: multiplies the odometry's speed.
        turn_gain: multiplies its turn rate.
        turn_share: how much of a step's turn shows in its direction of travel. On an arc that
            is a half; less means that the robot lags behind its odometry.
        range_scale: multiplies the true distance. Without it there is no such factor to learn.
        range_bias: added to that.
        range_std: the noise of a range.
        range_components: more than 1 makes the range error a mixture of Gaussians, which
            training can shape into a skewed or heavy-tailed one.
        learn: train the noises, the gains, the turn's share, the scale and the bias.
    """

    def __init__(
        self,
        prior_mean: Sequence[float] = (0.0, 0.0, 0.0),
        prior_variances: Sequence[float] = (0.1, 0.1, 3.0),
        *,
        position_std: float = 0.02,
        heading_std: float = 0.05,
        speed_gain: float = 1.0,
        turn_gain: float = 1.0,
        turn_share: float = 0.5,
        range_scale: float | None = None,
        range_bias: float = 0.0,
        range_std: float = 0.1,
        range_components: int = 1,
        learn: bool = False,
    ) -> None:
        motion = _Unicycle((speed_gain, turn_gain, turn_share), (position_std, heading_std), learn)
        ranges = _Range(
            range_scale,
            range_bias,
            range_std,
            positive_int(range_components, "range_components"),
            learn,
        )
        prior = Gaussian(prior_mean, prior_variances)
        if prior.size != 3:
            raise ValueError(f"`prior_mean` must be (x, y, heading), but has {prior.size} values")
        super().__init__(
            prior,
            GaussianTransition(motion, motion.variances),
            GaussianObservation(ranges, ranges.variance, jacobian=ranges.jacobian, observed=[0, 1])
            if range_components == 1
            else Observation(ranges, jacobian=ranges.jacobian, observed=[0, 1]),
            angles=[2],
        )
