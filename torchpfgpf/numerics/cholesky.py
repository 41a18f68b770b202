"""Cholesky factors of ``I + weight * S`` for many small positive semi-definite ``S`` at once.

`Cholesky` calls LAPACK or cuSOLVER. `UnrolledCholesky` spells the same arithmetic out entry by
entry, each entry a tensor over all matrices, which ``torch.compile`` turns into a vector loop.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .linalg import definite_log_det, diagonal, jitter


def shifted(matrix: Tensor, weight: Tensor) -> Tensor:
    result = matrix * weight[..., None, None]
    # Where weight * S is huge, rounding loses the identity; the jitter keeps the sum definite.
    diagonal(result).mul_(1 + jitter(matrix.dtype, matrix.shape[-1])).add_(1)
    return result


class Cholesky:
    """``L L' = I + weight * matrix``, for ``matrix`` [B, K, s, s] and ``weight`` [B, K] or []."""

    def __init__(self, matrix: Tensor, weight: Tensor) -> None:
        self.factor = torch.linalg.cholesky_ex(shifted(matrix, weight))[0]

    @staticmethod
    def log_det_of(matrix: Tensor, weight: Tensor) -> Tensor:
        """``log det(I + weight * matrix)``, where the factor is not needed."""
        return definite_log_det(shifted(matrix, weight))

    def log_det(self) -> Tensor:
        return 2 * diagonal(self.factor).log().sum(-1)

    def lower(self, rows: Tensor, shift: float = 0.0) -> Tensor:
        """Apply the inverse of ``L + shift * I`` to ``rows`` [B, K, n, s]."""
        factor = self.factor
        if shift:
            factor = factor.clone()
            diagonal(factor).add_(shift)
        return torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT

    def upper(self, rows: Tensor) -> Tensor:
        """Apply the inverse of ``L'``."""
        return torch.linalg.solve_triangular(self.factor.mT, rows.mT, upper=True).mT

    def solve(self, rows: Tensor) -> Tensor:
        """Apply the inverse of ``L L'``."""
        return self.upper(self.lower(rows))


class UnrolledCholesky(Cholesky):
    """The same, with every entry of ``L`` a tensor [B, K] of its own."""

    def __init__(self, matrix: Tensor, weight: Tensor) -> None:
        size = matrix.shape[-1]
        inflated = weight * (1 + jitter(matrix.dtype, size))
        self.entries: list[list[Tensor]] = []
        self.inverses: list[Tensor] = []
        for i in range(size):
            row: list[Tensor] = []
            for j in range(i):
                rest = _minus_dot(weight * matrix[..., i, j], row, self.entries[j][:j])
                row.append(rest * self.inverses[j])
            top = inflated * matrix[..., i, i] + 1
            # In exact arithmetic no pivot of I + S is below one.
            pivot = _minus_dot(top, row, row).clamp(min=1).sqrt()
            self.entries.append([*row, pivot])
            self.inverses.append(1 / pivot)

    @staticmethod
    def log_det_of(matrix: Tensor, weight: Tensor) -> Tensor:
        return UnrolledCholesky(matrix, weight).log_det()

    def log_det(self) -> Tensor:
        # Pairs of pivots share a logarithm; a longer product could overflow float32.
        pivots = [row[-1] for row in self.entries]
        total = pivots.pop().log() if len(pivots) % 2 else torch.zeros_like(pivots[0])
        for first, second in zip(pivots[::2], pivots[1::2], strict=True):
            total = total + (first * second).log()
        return 2 * total

    def _lower(self, values: list[Tensor], shift: float = 0.0) -> list[Tensor]:
        solved: list[Tensor] = []
        for value, row, inverse in zip(values, self.entries, self.inverses, strict=True):
            rest = _minus_dot(value, row[:-1], solved)
            solved.append(rest / (row[-1] + shift) if shift else rest * inverse)
        return solved

    def _upper(self, values: list[Tensor]) -> list[Tensor]:
        solved: list[Tensor] = []
        for i in reversed(range(len(values))):
            column = [row[i] for row in self.entries[i + 1 :]]
            solved.insert(0, _minus_dot(values[i], column, solved) * self.inverses[i])
        return solved

    def lower(self, rows: Tensor, shift: float = 0.0) -> Tensor:
        return _each(lambda row: self._lower(row, shift), rows)

    def upper(self, rows: Tensor) -> Tensor:
        return _each(self._upper, rows)

    def solve(self, rows: Tensor) -> Tensor:
        return _each(lambda row: self._upper(self._lower(row)), rows)


def _each(solve: Callable[[list[Tensor]], list[Tensor]], rows: Tensor) -> Tensor:
    """Apply ``solve`` to the entries of each of ``rows`` [B, K, n, s]. K stays last in memory."""
    entries = [entry for row in rows.unbind(2) for entry in solve(list(row.unbind(-1)))]
    return torch.stack(entries, 1).unflatten(1, rows.shape[2:]).movedim(-1, 1)


def _minus_dot(start: Tensor, left: list[Tensor], right: list[Tensor]) -> Tensor:
    for a, b in zip(left, right, strict=True):
        start = start - a * b
    return start
