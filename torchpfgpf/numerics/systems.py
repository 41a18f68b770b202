"""The linear-Gaussian problem under every update:  xi ~ N(0, I),  y = J xi + N(0, I / lambda).

Its posterior has the precision ``I + lambda J'J``. `StateSystem` factorises that d x d matrix;
`MeasurementSystem` factorises the M x M matrix ``I + lambda J J'`` and gets the same answers.
All tensors lead with [B, K], for K linearisations in each of B sequences.
"""

from abc import ABC, abstractmethod

from torch import Tensor

from .cholesky import Cholesky, UnrolledCholesky
from .linalg import times
from .small import SHORT_ROW, stored


class System(ABC):
    """Holds ``J`` and the small ``matrix``, which is ``J'J`` or ``J J'``."""

    matrix: Tensor
    unrolled = False

    def _product(self, rows: Tensor, matrix: Tensor) -> Tensor:
        if not self.unrolled:
            return rows @ matrix
        # With K innermost, the compiler makes one vector lane of each small product.
        return (
            (rows.movedim(1, -1).unsqueeze(3) * matrix.movedim(1, -1).unsqueeze(1))
            .sum(2)
            .movedim(-1, 1)
        )

    @abstractmethod
    def enter(self, rows: Tensor) -> Tensor:
        """From measurements to the space of ``matrix``."""

    @abstractmethod
    def pull(self, rows: Tensor) -> Tensor:
        """From states ``rows`` [B, K, n, d], through ``J``, to the space of ``matrix``."""

    @abstractmethod
    def leave(self, rows: Tensor) -> Tensor:
        """From the space of ``matrix`` to states."""

    @abstractmethod
    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        """``T v``, where ``T T'`` is the posterior covariance at ``lambda = weight``."""

    def _kind(self) -> type[Cholesky]:
        return UnrolledCholesky if self.unrolled else Cholesky

    def factorise(self, weight: Tensor) -> Cholesky:
        return self._kind()(self.matrix, weight)

    def log_det(self, weight: Tensor) -> Tensor:
        """``log det(I + weight J'J)``; [B, K]."""
        return self._kind().log_det_of(self.matrix, weight)

    def mean(self, factor: Cholesky, weight: Tensor, entered: Tensor, at: Tensor) -> Tensor:
        """The posterior mean for ``y = residual + J at``, given the residual ``entered``; each is
        [B, K, 1, .]."""
        return weight[..., None, None] * self.leave(factor.solve(entered + self.pull(at)))

    def gain(self, entered: Tensor, move: Tensor) -> Tensor:
        """By how much [B, K, 1] a ``move`` lowers the squared residual, if the line holds."""
        pulled = self.pull(move)
        return (self._paired(move, pulled) * (2 * entered - pulled)).sum(-1)

    def _paired(self, rows: Tensor, pulled: Tensor) -> Tensor:
        """That whose product with an entered residual is the residual's with ``J rows``."""
        return rows


class StateSystem(System):
    def __init__(self, transposed: Tensor, unrolled: bool) -> None:
        self.transposed, self.unrolled = transposed, unrolled
        self.matrix = self._product(transposed, transposed.mT)

    def enter(self, rows: Tensor) -> Tensor:
        return self._product(rows, self.transposed.mT)

    def pull(self, rows: Tensor) -> Tensor:
        return self._product(rows, self.matrix)

    def leave(self, rows: Tensor) -> Tensor:
        return rows

    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        return factor.upper(rows)


class BatchLastSystem(StateSystem):
    """An unrolled `StateSystem` for ``J = H @ block``, given ``H'`` [B, K, d, M].

    It forms ``block' (H'H) block`` and never ``J``, so the largest array is passed over once.
    """

    def __init__(self, transposed: Tensor, block: Tensor) -> None:
        super().__init__(_stored_with_k_last(transposed), unrolled=True)
        self.block = block
        half = (self.block.mT @ self.matrix.movedim(1, -1).flatten(2)).unflatten(
            2, (block.shape[-1], -1)
        )
        self.matrix = (self.block.mT.unsqueeze(1) @ half).movedim(-1, 1)

    def enter(self, rows: Tensor) -> Tensor:
        return self._product(super().enter(_stored_with_k_last(rows)), self.block.unsqueeze(1))


def _stored_with_k_last(value: Tensor) -> Tensor:
    return stored(value.movedim(1, -1)).movedim(-1, 1)


class MeasurementSystem(System):
    def __init__(self, transposed: Tensor, unrolled: bool) -> None:
        self.transposed, self.unrolled = transposed, unrolled
        self.matrix = self._product(transposed.mT, transposed)

    def pull(self, rows: Tensor) -> Tensor:
        return self._product(rows, self.transposed)

    def enter(self, rows: Tensor) -> Tensor:
        return rows

    def leave(self, rows: Tensor) -> Tensor:
        return self._product(rows, self.transposed.mT)

    def _paired(self, rows: Tensor, pulled: Tensor) -> Tensor:
        return pulled

    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        # Andrews' square root: T = I - lambda J' L'^-1 (L + I)^-1 J, with det T = 1 / det L.
        inner = factor.upper(factor.lower(self.pull(rows), shift=1.0))
        return rows - weight[..., None, None] * self.leave(inner)


class ElementwiseSystem(MeasurementSystem):
    """``J = diag(slopes) @ block``, which is never formed; ``cov`` is ``block @ block.T``."""

    def __init__(self, slopes: Tensor, block: Tensor, cov: Tensor) -> None:
        self.slopes = slopes.unsqueeze(-2)
        self.block = block.unsqueeze(1)
        self.matrix = (self.slopes * cov.unsqueeze(1)) * self.slopes.mT

    def pull(self, rows: Tensor) -> Tensor:
        return times(rows, self.block.mT) * self.slopes

    def leave(self, rows: Tensor) -> Tensor:
        return times(rows * self.slopes, self.block)


def smallest_system(
    transposed: Tensor, block: Tensor | None = None, unrolled: bool = False
) -> System:
    """The cheaper system for ``J = H @ block``, given ``H'`` [B, K, d, M] and ``block`` [B, d, d].

    ``unrolled`` is for the compiler: it keeps K innermost, and factorises entry by entry.
    """
    states, measurements = transposed.shape[-2:]
    if block is not None:
        if unrolled and states <= measurements:
            return BatchLastSystem(transposed, block)
        transposed = (
            times(transposed.mT, block.unsqueeze(1)).mT
            if states > SHORT_ROW
            else block.mT.unsqueeze(1) @ transposed
        )
    return (StateSystem if states <= measurements else MeasurementSystem)(transposed, unrolled)
