"""Sequences for training: from tensors, a file or a simulation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from torch import Generator, Tensor

from ..backend.internals import tree_map
from ..data.columns import Columns
from ..data.recording import read
from ..files import PathLike
from ..filters.base import Filter
from ..models.state_space import StateSpaceModel
from ..models.structure import flat_sequences
from ..models.values import ArrayLike, Series, as_sequences, as_tensor, positive_int
from .segments import Item, OwnLoader, Part, Span, Tiling, between, collate, on_host
from .windows import in_dtype


class SequenceData(LightningDataModule):
    """Observations, split for training, validation and testing. Prediction covers them all.

    Args:
        z: [B, T, M], one sequence [T, M], or a list of sequences of any lengths. Steps may be
            images, and several sensors a dict.
        inputs: likewise, with U columns. One sequence serves all.
        lengths: [B], if ``z`` is padded.
        states: the true states, with NaN where they are unknown. They are logged against, and
            trained on only under a supervised loss.
        split: ``"sequence"`` shares whole sequences out at random. ``"time"`` cuts each
            sequence; a later part is filtered from the start, and scored on its own steps.
            By default it is by time for one sequence, and by sequence for more.
        fractions: the shares of training, validation and testing.
        segment: train on pieces of so many steps, so that one long recording makes a whole batch.
            Each starts from the belief that the piece before it last ended with.
        batch_size: the most sequences, or segments, in a batch on each device.
        seed: of the split, and of the order of the batches.
    """

    _val_limit: int | float | None = None  # The trainer's own, while a fit has turned it off.

    def __init__(
        self,
        z: Series | Mapping[str, Series],
        inputs: Series | Mapping[str, Series] | None = None,
        lengths: ArrayLike | None = None,
        states: Series | None = None,
        *,
        split: Literal["sequence", "time"] | None = None,
        fractions: Sequence[float] = (0.8, 0.2, 0.0),
        segment: int | None = None,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = positive_int(batch_size, "batch_size", most=math.inf)
        if len(fractions) != 3 or min(fractions) < 0 or abs(sum(fractions) - 1) > 1e-6:
            raise ValueError(f"`fractions` must be three shares that sum to 1, not {fractions}")
        if split not in (None, "sequence", "time"):
            raise ValueError(f"`split` must be 'sequence' or 'time', not {split!r}")
        self.items, self.seed = _items(z, inputs, lengths, states), seed
        sizes = [len(item["z"]) for item in self.items]
        if split == "sequence" or (split is None and len(sizes) > 1):
            generator = Generator().manual_seed(seed)
            order = torch.randperm(len(sizes), generator=generator, device="cpu").tolist()
            self._spans = [
                [Span(i, 0, sizes[i]) for i in sorted(order[first:last])]
                for first, last in _cuts(len(order), fractions, "sequences")
            ]
        else:
            cuts = zip(*(_cuts(size, fractions, "steps") for size in sizes), strict=True)
            self._spans = [
                [Span(i, first, last) for i, (first, last) in enumerate(part) if last > first]
                for part in cuts
            ]
        self.parts = [
            [
                {**between(self.items[i], 0, last), "starts": on_host(first)}
                for i, first, last in spans
            ]
            for spans in self._spans
        ]
        self._tilings: list[Tiling | None] = [None] * 3
        if segment is not None:
            # A part needs the beliefs of all that comes before it in its sequences.
            train, val, test = self._spans
            tested = {span.sequence for span in test}
            past = [span for span in train + val if span.sequence in tested]
            fit, last = (
                Tiling(self.items, spans, positive_int(segment, "segment")) if spans else None
                for spans in (train + val, past + test)
            )
            self._tilings = [fit, fit, last]

    @classmethod
    def from_file(
        cls, path: PathLike, columns: Columns | None = None, **options: Any
    ) -> "SequenceData":
        """Read a table, as ``torchpfgpf.data.read`` does. ``options`` go to the constructor."""
        return cls(*read(path, columns, torch.float64)._apart(), **options)

    @classmethod
    def from_model(
        cls,
        model: StateSpaceModel,
        num_steps: int,
        num_sequences: int,
        inputs: ArrayLike | None = None,
        *,
        seed: int = 0,
        **options: Any,
    ) -> "SequenceData":
        """Simulate the sequences. ``options`` go to the constructor."""
        with torch.no_grad():
            x, z = model.simulate(
                num_steps, num_sequences, inputs, Generator(model.device).manual_seed(seed)
            )
        return cls(tree_map(Tensor.cpu, z), inputs, states=x.cpu(), seed=seed, **options)

    def _loader(self, items: Any, shuffle: bool = False) -> Any:
        if not items:
            return []
        return OwnLoader(items, batch_size=self.batch_size, shuffle=shuffle, collate_fn=collate)

    def _part(self, number: int) -> Part | None:
        if not self.parts[number]:
            return None
        return Part(self.parts[number], self.seed, self._tilings[number], self._spans[number])

    def setup(self, stage: str) -> None:
        """With nothing to validate on, a fit turns validation off, or Lightning would warn."""
        if stage == "fit" and self.trainer is not None and self.val_dataloader() == []:
            self._val_limit, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0

    def teardown(self, stage: str) -> None:
        if self.trainer is not None and self._val_limit is not None:
            self.trainer.limit_val_batches, self._val_limit = self._val_limit, None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")

    def train_dataloader(self) -> Any:
        return self._loader(self._part(0), shuffle=True)

    def val_dataloader(self) -> Any:
        return self._loader(self._part(1))

    def test_dataloader(self) -> Any:
        if not self.parts[2]:
            raise ValueError("there is nothing to test on; give the last of `fractions` a share")
        return self._loader(self._part(2))

    def predict_dataloader(self) -> Any:
        return self._loader(self.items)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """The batch is to go to a device that may lack float64."""
        filter = getattr(self.trainer and self.trainer.lightning_module, "filter", None)
        return in_dtype(batch, filter.model) if isinstance(filter, Filter) else batch


def _items(z: Any, inputs: Any, lengths: ArrayLike | None, states: Series | None) -> list[Item]:
    z, layout = flat_sequences(z, "z")
    inputs, input_layout = (None, None) if inputs is None else flat_sequences(inputs, "inputs")
    known = {"layouts": (layout, input_layout)} if layout or input_layout else {}
    items = [{"z": rows, "index": on_host(index), **known} for index, rows in enumerate(z)]
    true = None if states is None else as_sequences(states, "states")
    for name, rows in (("inputs", inputs), ("states", true)):
        if rows is not None:
            rows = rows * len(items) if name == "inputs" and len(rows) == 1 else rows
            if [len(row) for row in rows] != [len(item["z"]) for item in items]:
                raise ValueError(f"`{name}` must have as many sequences, and steps in each, as `z`")
            items = [{**item, name: row} for item, row in zip(items, rows, strict=True)]
    if lengths is None:
        return items
    ends = as_tensor(lengths, "lengths").reshape(-1).tolist()
    if len(ends) != len(items) or not all(
        end in range(1, len(item["z"]) + 1) for end, item in zip(ends, items, strict=True)
    ):
        raise ValueError(
            "`lengths` must give each sequence a whole number from 1 to its padded length"
        )
    return [between(item, 0, int(end)) for item, end in zip(items, ends, strict=True)]


def _cuts(count: int, fractions: Sequence[float], unit: str) -> list[tuple[int, int]]:
    """The ranges of the three parts. A part with a share gets at least one."""
    sizes = [max(1, round(share * count)) if share else 0 for share in fractions]
    largest = sizes.index(max(sizes))
    sizes[largest] += count - sum(sizes)
    if sizes[largest] < 1:
        raise ValueError(f"{count} {unit} are too few to split into {tuple(fractions)}")
    return [(sum(sizes[:part]), sum(sizes[: part + 1])) for part in range(3)]
