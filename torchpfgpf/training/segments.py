"""Long recordings as a batch of segments, each of which starts from a belief that is kept.

One pass without gradients finds those beliefs. From then on, each segment hands its last belief to
the next one, which starts from it in the next epoch.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

from ..backend.internals import tree_map_only
from ..data.ragged import alike
from ..errors import FilterWarning
from ..filters.base import Filter
from ..filters.pfgpf import PFGPF
from ..loop.arguments import Sequences, running
from ..loop.chunks import chunk_size
from ..loop.run import SaveOptions
from ..loop.state import FilterState
from ..numerics.linalg import select
from .seeds import checksum
from .windows import Window, in_dtype

Item = dict[str, Any]  # Tensors, and the `Layouts` of images or dicts.

# The first beliefs may be off by so many standard deviations, since each epoch renews them.
_ROUGHLY = 0.5


def on_host(numbers: int | list[int]) -> Tensor:
    """Data stay there until a batch is used, whatever the default device."""
    return torch.tensor(numbers, device="cpu")


def collate(items: list[Item]) -> Item:
    batch = {"lengths": on_host([len(item["z"]) for item in items])}
    for name in items[0]:
        values = [item[name] for item in items]
        if name == "layouts":
            batch[name] = values[0]
            continue
        padded = values[0].ndim > 0
        batch[name] = pad_sequence(values, True, torch.nan) if padded else torch.stack(values)
    return batch


def between(item: Item, first: int, last: int) -> Item:
    return {k: v[first:last] if getattr(v, "ndim", 0) else v for k, v in item.items()}


class Span(NamedTuple):
    """The steps of a sequence that belong to one part of the data."""

    sequence: int
    first: int
    last: int


class Tiling:
    """The ``spans`` of the ``items``, cut into segments that are numbered in the order of time."""

    def __init__(self, items: list[Item], spans: Sequence[Span], length: int) -> None:
        self.items, self.length, self.numbers = items, length, {}
        rows, count = [], 0
        for span in sorted(spans):
            firsts = torch.arange(span.first, span.last, length, device="cpu")
            rows.append(
                torch.stack([0 * firsts + span.sequence, firsts, 0 * firsts + span.last], 1)
            )
            self.numbers[span], count = range(count, count + len(firsts)), count + len(firsts)
        self.sequence, self.first, self.limit = torch.cat(rows).unbind(1)
        self.sizes = (self.limit - self.first).clamp(max=length)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def checksum(self) -> int:
        used = [self.items[number] for number in self.sequence.unique().tolist()]
        return checksum(self.first, *(item.get(name) for item in used for name in ("z", "inputs")))

    def segment(self, number: int, ahead: int = 0) -> Item:
        """With so many steps ``ahead``, which only forecasts read."""
        first, size = int(self.first[number]), int(self.sizes[number])
        last = min(first + size + ahead, int(self.limit[number]))
        item = between(self.items[self.sequence[number]], first, last)
        return {**item, "ends": on_host(size), "segments": on_host(number)}


class Part(Dataset[Item]):
    """What a `SequenceData` trains, validates or tests on: whole ``items``, or else segments."""

    def __init__(
        self, items: list[Item], seed: int, tiling: Tiling | None = None, spans: Sequence[Span] = ()
    ) -> None:
        self.items, self.seed, self.tiling, self.ahead = items, seed, tiling, 0
        self.numbers = torch.arange(len(items), device="cpu")
        self.sizes = on_host([len(item["z"]) for item in items])
        if tiling is not None:
            ranges = [tiling.numbers[span] for span in spans]
            self.numbers = on_host([number for numbers in ranges for number in numbers])
            self.sizes = tiling.sizes[self.numbers]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Item:
        if self.tiling is None:
            return self.items[index]
        return self.tiling.segment(int(self.numbers[index]), self.ahead)


class OwnLoader(DataLoader[Item]):
    """One that a `SequenceData` made, and whose batches a fit may therefore choose itself."""


def part_of(loader: Any) -> Part | None:
    """What a loader reads from, through any ``Subset``."""
    while loader is not None and not isinstance(loader, Part):
        loader = getattr(loader, "dataset", None)
    return loader


class Beliefs(NamedTuple):
    """The Gaussian, or the ensemble, from which each segment starts."""

    mean: Tensor  # [S, D]
    cov: Tensor  # [S, D, D]; or the members [S, N, D]
    first: Tensor  # [S]; the segment's first step in its sequence

    @staticmethod
    @torch.no_grad()
    def found(filter: Filter, tiling: Tiling, generator: Generator) -> "Beliefs":
        prior, first = filter.initial_state(1), tiling.first.to(filter.model.device)
        count = len(tiling)
        beliefs = Beliefs(prior.mean.repeat(count, 1), prior._spread.repeat(count, 1, 1), first)
        # Of particles only a Gaussian is kept, and that can run in parallel.
        if filter._is_dense and not filter._has_one_gaussian:
            filter = PFGPF(filter.model, max(filter.num_particles, 2))
        ends = torch.zeros(len(tiling.items), dtype=torch.long, device="cpu")
        ends.scatter_reduce_(0, tiling.sequence, tiling.first, "amax")
        sequences = ends.nonzero()[:, 0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # Training meets the same trouble.
            for chosen in alike(ends[sequences].numpy()):
                is_due = torch.isin(tiling.sequence, sequences[chosen]) & (tiling.first > 0)
                beliefs._fill(filter, tiling, is_due.nonzero()[:, 0], ends, generator)
        return beliefs

    def _fill(
        self, filter: Filter, tiling: Tiling, numbers: Tensor, ends: Tensor, generator: Generator
    ) -> None:
        """Find those of the segments ``numbers``, by filtering up to their sequences' ``ends``."""
        model, times = filter.model, tiling.first[numbers] - 1
        sequences, rows = tiling.sequence[numbers].unique(return_inverse=True)
        batch = collate([between(tiling.items[i], 0, int(ends[i])) for i in sequences.tolist()])
        batch = tree_map_only(Tensor, lambda v: v.to(model.device), in_dtype(batch, model))
        window = Window.of(batch, model)
        active = None if window.active.all() else window.active
        data = Sequences(window.z, window.inputs, active, window.z.shape, window.layouts)
        block = chunk_size(
            window.size, len(sequences) * model.state_size**2 // 16 + 1, model.device
        )
        state, wanted = None, SaveOptions(is_dense := filter._is_dense, tolerance=_ROUGHLY)
        block = block if is_dense else math.gcd(*(times + 1).tolist())  # It keeps only its last.
        for first in range(0, window.size, block):
            with running(data, generator):
                run = filter._run(
                    data.between(first, first + block), state, generator, wanted, is_dense
                )
            state, here = run.state, times // block == first // block
            picks = rows[here], times[here] - first
            self.mean[numbers[here]] = run.columns.mean[picks]
            self.cov[numbers[here]] = (
                run.columns.spread[picks] if is_dense else state._spread[picks[0]]
            )

    def of(self, numbers: Tensor) -> "Beliefs":
        return Beliefs(*(value[numbers] for value in self))

    def state(self, filter: Filter, generator: Generator) -> FilterState:
        """A sequence's first segment starts from the prior, which so gets its gradient."""
        prior, is_later = filter.initial_state(1), self.first > 0
        mean, cov = (
            select(is_later, self.mean, prior.mean),
            select(is_later, self.cov, prior._spread),
        )
        return filter._state_of(mean, cov, self.first, generator)

    def hand_on(self, numbers: Tensor, mean: Tensor, cov: Tensor) -> None:
        """Keep the last beliefs of the segments ``numbers``, for those that follow them."""
        numbers = (numbers + 1) % len(self.first)
        useful = (self.first[numbers] > 0) & mean.isfinite().all(-1)
        # A segment may have come twice, to fill a batch. Its two halves of a belief must match.
        order = torch.arange(len(numbers), device=numbers.device)
        useful &= ~((numbers[:, None] == numbers) & (order[:, None] > order)).any(-1)
        self.mean[numbers[useful]], self.cov[numbers[useful]] = mean[useful], cov[useful]
