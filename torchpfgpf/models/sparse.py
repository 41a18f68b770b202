"""A constant matrix that is mostly zeros."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .arrays import Array


def is_sparse(value: Any) -> bool:
    return value.layout != torch.strided if isinstance(value, Tensor) else sparse.issparse(value)


class SparseArray(Array):
    """Of torch's or SciPy's. Its ``value`` holds the entries, and a call gives the dense matrix."""

    rows: Tensor
    columns: Tensor

    def __init__(self, matrix: Any, name: str) -> None:
        if len(matrix.shape) != 2 or getattr(matrix, "requires_grad", False):
            raise ValueError(
                f"a sparse `{name}` must be one constant matrix; to learn, use a module"
            )
        if isinstance(matrix, Tensor):
            matrix = matrix.to_sparse_coo().coalesce()
            pattern, entries = matrix.indices().cpu().numpy(), matrix.values()
        else:
            matrix = matrix.tocoo()
            pattern, entries = np.stack([matrix.row, matrix.col]).astype(np.int64), matrix.data
        super().__init__(entries, name)
        self.shape, self.pattern = tuple(matrix.shape), pattern
        self._place()

    def _place(self) -> None:
        """Make the tensors of positions, which no ``state_dict`` holds."""
        for name, index in zip(("rows", "columns"), self.pattern, strict=True):
            self.register_buffer(name, torch.from_numpy(index).to(self.value.device), False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SparseArray":
        super()._apply(fn, recurse)
        self._place()
        return self

    def forward(self, like: Tensor) -> Tensor:
        if (entries := super().forward(like)).ndim == 2:
            return entries
        return entries.new_zeros(self.shape).index_put((self.rows, self.columns), entries, True)

    def times(self, x: Tensor) -> Tensor:
        """The matrix times each of the vectors ``x`` [..., D]."""
        if (entries := super().forward(x)).ndim == 2:
            return x @ entries.mT
        terms = x.index_select(-1, self.columns) * entries
        return x.new_zeros(*x.shape[:-1], self.shape[0]).index_add(-1, self.rows, terms)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that hold the whole matrix, as older ones of `Lorenz96` do, stay that way."""
        shape = getattr(state_dict.get(f"{prefix}value"), "shape", None)
        if shape in (self.shape, self.rows.shape) and shape != self.value.shape:
            self.value, self._given = self.value.new_empty(shape), None
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._place()
