"""Thousands of small systems at once, eagerly on a CPU and without gradients.

LAPACK's cost for each matrix then outweighs its work. So these keep K innermost in memory, and
work in place on one column of all the matrices at a time.
"""

import torch
from torch import Tensor

from ..backend.device_sync import reads_are_free
from .cholesky import Cholesky, shifted
from .small import SHORT_ROW
from .systems import System

# From so many systems on, an operator's fixed cost is less than LAPACK's cost for each.
_MANY = 1000
# The work on a column grows as the square of its length.
MOST_ROWS = 10


def are_many_and_small(slope: Tensor) -> bool:
    """Whether a `BatchedSystem` is the fastest for ``H`` [B, K, M, d]."""
    batch, count, measurements, size = slope.shape
    is_many = count >= SHORT_ROW and batch * count >= _MANY
    is_small = size <= min(measurements, MOST_ROWS)
    return is_many and is_small and not torch.is_grad_enabled() and reads_are_free(slope)


class BatchedSystem(System):
    """The system of ``J = diag(scale) @ H @ block``, which is never formed.

    ``H`` is [B, K, M, d], ``scale`` [B, K, M] and ``block`` [B, d, d].
    """

    def __init__(self, slope: Tensor, scale: Tensor, block: Tensor) -> None:
        self.slope, self.scale, self.change = slope, scale.unsqueeze(2), block.mT
        first = scale[0, 0, 0]
        if (scale == first).all():  # Then the largest array need not be passed over again.
            gram, change = slope.mT @ slope, self.change * first.square()
        else:
            white = slope * self.scale.mT
            gram, change = white.mT @ white, self.change
        gram = gram.flatten(2).mT.reshape(len(gram), block.shape[-1], -1)
        half = (change @ gram).unflatten(2, (block.shape[-1], -1))
        self.batch_last = self.change.unsqueeze(1) @ half
        self.matrix = self.batch_last.movedim(-1, 1)

    def enter(self, rows: Tensor) -> Tensor:
        pulled = ((rows * self.scale) @ self.slope).movedim(1, -1)
        return (self.change.unsqueeze(1) @ pulled).movedim(-1, 1)

    def _kind(self) -> type[Cholesky]:
        return InPlaceCholesky

    def pull(self, rows: Tensor) -> Tensor:
        parts, columns = (
            rows.permute(2, 0, 3, 1).contiguous().split(1, 2),
            self.batch_last.unbind(1),
        )
        total = parts[0] * columns[0]
        for part, column in zip(parts[1:], columns[1:], strict=True):
            total.addcmul_(part, column)
        return total.permute(1, 3, 0, 2)

    def leave(self, rows: Tensor) -> Tensor:
        return rows

    def contract(self, factor: Cholesky, weight: Tensor, rows: Tensor) -> Tensor:
        return factor.upper(rows)


class InPlaceCholesky(Cholesky):
    def __init__(self, matrix: Tensor, weight: Tensor) -> None:
        rest = shifted(matrix, weight).movedim(1, -1).contiguous()
        # L = unit @ diag(sqrt(pivots)), where unit has ones on its diagonal; [B, s, s, K].
        self.unit = unit = torch.empty_like(rest)
        for j in range(matrix.shape[-1]):
            # In exact arithmetic no pivot of I + S is below one.
            pivot, below = rest[:, j : j + 1, j].clamp_(min=1), rest[:, j + 1 :, j]
            column = torch.div(below, pivot, out=unit[:, j + 1 :, j])
            rest[:, j + 1 :, j + 1 :].addcmul_(column.unsqueeze(2), below.unsqueeze(1), value=-1)
        self.pivots = rest.diagonal(0, 1, 2).mT.contiguous()

    def log_det(self) -> Tensor:
        return self.pivots.log().sum(1)

    def upper(self, rows: Tensor) -> Tensor:
        return self._back(rows.permute(2, 0, 3, 1) * self.pivots.rsqrt())

    def solve(self, rows: Tensor) -> Tensor:
        x = rows.permute(2, 0, 3, 1).clone(memory_format=torch.contiguous_format)
        for j, known in enumerate(x.split(1, 2)[:-1]):
            x[:, :, j + 1 :].addcmul_(self.unit[:, j + 1 :, j], known, value=-1)
        return self._back(x.div_(self.pivots))

    def _back(self, x: Tensor) -> Tensor:
        """Solve by the transposed unit factor, in place, for ``x`` [n, B, s, K]."""
        for j, known in reversed(list(enumerate(x.split(1, 2)))[1:]):
            x[:, :, :j].addcmul_(self.unit[:, j, :j], known, value=-1)
        return x.permute(1, 3, 0, 2)
