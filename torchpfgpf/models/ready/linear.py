"""The linear-Gaussian model, for which the Kalman filter is exact."""

from collections.abc import Sequence
from typing import Any, Literal

from ..covariance import LearnableCovariance
from ..observation import GaussianObservation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import ArrayLike, as_tensor, parameter

Part = Literal[
    "transition_matrix",
    "transition_cov",
    "observation_matrix",
    "observation_cov",
    "prior_mean",
    "prior_cov",
]


class LinearGaussian(StateSpaceModel):
    """``x_t = F x_{t-1} + N(0, Q)`` and ``z_t = H x_t + N(0, R)``.

    Args:
        transition_matrix: the matrix F.
        transition_cov: Q, as a number, variances or a matrix.
        observation_matrix: the matrix H.
        observation_cov: R, in any form that Q may have.
        prior_mean: the mean of x_0; by default zero.
        prior_cov: its covariance.
        learn: the names of the arguments above that training may change.
    """

    def __init__(
        self,
        transition_matrix: ArrayLike,
        transition_cov: ArrayLike,
        observation_matrix: ArrayLike,
        observation_cov: ArrayLike,
        prior_mean: ArrayLike | None = None,
        prior_cov: ArrayLike = 1.0,
        learn: Sequence[Part] = (),
    ) -> None:
        if prior_mean is None:
            shape = as_tensor(transition_matrix, "transition_matrix").shape
            prior_mean = [0.0] * (shape[-1] if shape else 1)
        parts: dict[str, Any] = {
            "transition_matrix": transition_matrix,
            "transition_cov": transition_cov,
            "observation_matrix": observation_matrix,
            "observation_cov": observation_cov,
            "prior_mean": prior_mean,
            "prior_cov": prior_cov,
        }
        for name in learn:
            if name not in parts:
                raise ValueError(f"`learn` names {name!r}, which is not one of {list(parts)}")
            parts[name] = (
                LearnableCovariance(parts[name])
                if name.endswith("cov")
                else parameter(parts[name], name)
            )
        f, q, h, r, mean, cov = parts.values()
        super().__init__(Gaussian(mean, cov), GaussianTransition(f, q), GaussianObservation(h, r))
