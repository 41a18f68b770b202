"""The linear-Gaussian problem under every update:  xi ~ N(0, I),  y = J xi + N(0, I / lambda).

Its posterior has the precision ``I + lambda J'J``. `StateSystem` factorises that d x d matrix;
`MeasurementSystem` factorises the M x M matrix ``I + lambda J J'`` and gets the same answers.
All tensors lead with [B, K], for K linearisations in each of B sequences.
"""

from abc import ABC, abstractmethod

from torch import Tensor

from .cholesky import Cholesky, UnrolledCholesky, worth_unrolling
from .linalg import times


class System(ABC):
    """Holds ``J`` and the small ``matrix``, which is ``J'J`` or ``J J'``."""

    matrix: Tensor

    @abstractmethod
    def apply(self, rows: Tensor) -> Tensor:
        """``J v``, for ``rows`` [B, K, n, d]."""

    @abstractmethod
    def enter(self, rows: Tensor) -> Tensor:
        """From measurements to the space of ``matrix``."""

    @abstractmethod
    def pull(self, rows: Tensor) -> Tensor:
        """From states to the space of ``matrix``: ``enter(apply(rows))``."""

    @abstractmethod
    def leave(self, rows: Tensor) -> Tensor:
        """From the space of ``matrix`` to states."""

    @abstractmethod
    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        """``T v``, where ``T T'`` is the posterior covariance at ``lambda = weight``."""

    def _kind(self) -> type[Cholesky]:
        unroll = worth_unrolling(self.matrix.shape[1], self.matrix.shape[-1])
        return UnrolledCholesky if unroll else Cholesky

    def factorise(self, weight: Tensor) -> Cholesky:
        return self._kind()(self.matrix, weight)

    def log_det(self, weight: Tensor) -> Tensor:
        """``log det(I + weight J'J)``; [B, K]."""
        return self._kind().log_det_of(self.matrix, weight)

    def mean(self, factor: Cholesky, weight: Tensor, y: Tensor) -> Tensor:
        """The posterior mean [B, K, 1, d] for ``y`` [B, K, 1, M]."""
        return weight[..., None, None] * self.leave(factor.solve(self.enter(y)))


class StateSystem(System):
    def __init__(self, transposed: Tensor) -> None:
        self.transposed = transposed
        self.matrix = transposed @ transposed.mT

    def apply(self, rows: Tensor) -> Tensor:
        return rows @ self.transposed

    def enter(self, rows: Tensor) -> Tensor:
        return rows @ self.transposed.mT

    def pull(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def leave(self, rows: Tensor) -> Tensor:
        return rows

    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        return factor.upper(rows)


class MeasurementSystem(System):
    def __init__(self, transposed: Tensor) -> None:
        self.transposed = transposed
        self.matrix = transposed.mT @ transposed

    def apply(self, rows: Tensor) -> Tensor:
        return rows @ self.transposed

    def enter(self, rows: Tensor) -> Tensor:
        return rows

    def pull(self, rows: Tensor) -> Tensor:
        return self.apply(rows)

    def leave(self, rows: Tensor) -> Tensor:
        return rows @ self.transposed.mT

    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        # Andrews' square root: T = I - lambda J' L'^-1 (L + I)^-1 J, with det T = 1 / det L.
        inner = factor.upper(factor.lower(self.apply(rows), shift=1.0))
        return rows - weight[..., None, None] * self.leave(inner)


class ElementwiseSystem(MeasurementSystem):
    """``J = diag(slopes) @ block``, which is never formed; ``cov`` is ``block @ block.T``."""

    def __init__(self, slopes: Tensor, block: Tensor, cov: Tensor) -> None:
        self.slopes = slopes.unsqueeze(-2)
        self.block = block.unsqueeze(1)
        self.matrix = (self.slopes * cov.unsqueeze(1)) * self.slopes.mT

    def apply(self, rows: Tensor) -> Tensor:
        return times(rows, self.block.mT) * self.slopes

    def leave(self, rows: Tensor) -> Tensor:
        return times(rows * self.slopes, self.block)


def smallest_system(transposed: Tensor) -> System:
    """The cheaper system for ``J'`` [B, K, d, M]."""
    states, measurements = transposed.shape[-2:]
    return StateSystem(transposed) if states <= measurements else MeasurementSystem(transposed)
