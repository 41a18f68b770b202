"""What one step is given, and what it hands back."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Generator, Tensor

from ..models.state_space import StateSpaceModel
from ..numerics.linalg import outer, symmetric
from .faults import Faults
from .likelihood import Likelihood


class Belief(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]
    carry: dict[str, Tensor]  # What else the filter needs: particles, for example.


@dataclass(frozen=True)
class Step:
    model: StateSpaceModel
    z: Tensor  # [B, M]
    inputs: Tensor | None  # [B, U]
    generator: Generator | None
    faults: Faults
    complete: bool = False  # Whether it is known that nothing in z is missing.
    first: bool = False  # Whether the belief is still the prior.

    def likelihood(self) -> Likelihood:
        return Likelihood(self.model.observation, self.z, self.inputs, self.complete)


class Prediction(NamedTuple):
    """The transition as a regression on the last belief N(m, factor factor'):

    x_{t-1} = m + factor @ e,      x_t = mean + slope @ e + N(0, noise).

    The cross-covariance of the two states is ``factor @ slope.T``.
    """

    mean: Tensor  # [B, D]
    factor: Tensor  # [B, D, D]
    slope: Tensor  # [B, D, D]
    noise: Tensor  # [B, D, D]

    @property
    def cov(self) -> Tensor:
        return outer(self.slope) + symmetric(self.noise)


@dataclass(frozen=True)
class Update:
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]
    log_likelihood: Tensor  # [B]
    surprise: Tensor  # [B]; the squared standardised distance between z and its prediction
    ess: Tensor | None = None  # [B]; None where no particles were weighted
    carry: dict[str, Tensor] = field(default_factory=dict)
    prediction: Prediction | None = None
