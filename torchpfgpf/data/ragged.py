"""Sequences that are padded only when someone asks, since that can take far more than the rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.memory import require_memory

# A batch may have so many times as many steps as rows, and so many steps besides.
_MOST_PADDING, _FREE_STEPS = 4, 2**18


def alike(lengths: np.ndarray) -> Iterator[list[int]]:
    """Batches of the sequences with these ``lengths``, longest first, that need little padding."""
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        count = len(left)
        if lengths[left[0]] * count > _MOST_PADDING * lengths[left].sum() + _FREE_STEPS:
            count = int((_MOST_PADDING * lengths[left] >= lengths[left[0]]).sum())
        yield sorted(left[:count].tolist())
        left = left[count:]


def positions(lengths: np.ndarray, sequences: np.ndarray) -> np.ndarray:
    """The rows of some ``sequences``, where all stand one below the other."""
    own, ends = lengths[sequences], lengths.cumsum()[sequences]
    return np.arange(own.sum()) + (ends - own.cumsum()).repeat(own)


class Ragged(NamedTuple):
    """Numbers [N, ...] or the places of texts, with the sequences one below the other."""

    rows: np.ndarray
    lengths: np.ndarray
    dtype: torch.dtype | None = None
    spelled: Callable[[np.ndarray], list[str]] | None = None

    def pick(self, sequences: np.ndarray) -> "Ragged":
        rows = self.rows[positions(self.lengths, sequences)]
        return self._replace(rows=rows, lengths=self.lengths[sequences])

    def apart(self) -> list[Tensor]:
        return list(torch.from_numpy(self.rows).split(self.lengths.tolist()))

    def whole(self) -> Tensor | list[list[str]]:
        if self.spelled is not None:
            texts, ends = self.spelled(self.rows), self.lengths.cumsum().tolist()
            return [texts[first:last] for first, last in zip([0, *ends], ends, strict=False)]
        rows = torch.from_numpy(self.rows).to(self.dtype)
        shape = len(self.lengths), int(self.lengths.max()), *rows.shape[1:]
        if self.lengths.min() == shape[1]:
            return rows.view(shape)
        require_memory(
            int(np.prod(shape)) * rows.element_size(),
            rows.device,
            "the sequences differ too much in length to be padded together, so go through "
            "`recording.batches()`",
        )
        padded = rows.new_full(shape, torch.nan)
        padded[torch.from_numpy(np.arange(shape[1]) < self.lengths[:, None])] = rows
        return padded


class Padded:
    """An attribute that may be given as `Ragged`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if isinstance(value := vars(instance)[self.name], Ragged):
            value = vars(instance)[self.name] = value.whole()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value
