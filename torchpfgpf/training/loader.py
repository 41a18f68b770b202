"""Feeding Lightning's own loop with windows, so that each of them is one of its steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.data_connector import (
    _DataLoaderSource,
    _process_dataloader,
)
from lightning.pytorch.trainer.states import RunningStage, TrainerFn
from lightning.pytorch.utilities import CombinedLoader
from torch import Generator

from .seeds import mixed
from .segments import Part
from .windows import num_steps, windows


@dataclass
class Cursor:
    """The next step of a fit."""

    epoch: int = 0
    step: int = 0  # In that epoch.
    is_resumed: bool = False


def feed_windows(trainer: Trainer) -> None:
    """Lightning has no hook for changing loaders that were passed to ``fit``, so this wraps the
    place where it keeps them."""
    source = trainer.fit_loop._data_source
    trainer.fit_loop._data_source = _Source(source.instance, source.name, trainer)


@dataclass
class _Source(_DataLoaderSource):
    trainer: Trainer

    def dataloader(self) -> Any:
        given, wrap = super().dataloader(), getattr(self.trainer.lightning_module, "_steps", None)
        return given if wrap is None else wrap(given)


class _OwnBatches:
    """A `SequenceData`'s. Sequences with equally many windows go together, so that little is
    padded and every epoch has equally many steps."""

    def __init__(self, trainer: Trainer, loader: Any, window: int | None) -> None:
        self.loader, self.part = loader, loader.dataset
        self.rank, self.ranks = trainer.global_rank, trainer.world_size
        self.counts = (
            torch.ones_like(self.part.sizes) if window is None else -(-self.part.sizes // window)
        )
        self.total: int | None = sum(int(self.counts[rows].max()) for rows in self._groups(0))
        self.least = 1

    def _groups(self, epoch: int) -> list[torch.Tensor]:
        generator = Generator().manual_seed(mixed(self.part.seed, epoch))
        order = torch.randperm(len(self.part), generator=generator)
        order = order[self.counts[order].argsort(descending=True, stable=True)]
        # The last batch is no smaller than the others, or its few rows would weigh too much.
        count = -(-len(order) // (self.loader.batch_size * self.ranks))
        groups = order.tensor_split(count)
        return [groups[i] for i in torch.randperm(count, generator=generator)]

    def __call__(self, epoch: int) -> Iterator[Any]:
        for rows in self._groups(epoch):
            share = torch.arange(self.rank, len(rows) + -len(rows) % self.ranks, self.ranks)
            yield self.loader.collate_fn([self.part[i] for i in rows[share % len(rows)].tolist()])


class _GivenBatches:
    """Any other loader's, prepared as Lightning would, and shuffled by the epoch."""

    def __init__(self, trainer: Trainer, given: Any, window: int | None, seed: int) -> None:
        self.seed, self.least = seed, 1
        self.loader = (
            given if isinstance(given, CombinedLoader) else CombinedLoader(given, "max_size_cycle")
        )
        self.loader.flattened = [
            _process_dataloader(trainer, TrainerFn.FITTING, RunningStage.TRAINING, part)
            for part in self.loader.flattened
        ]
        self.total: int | None = None
        try:
            count = max(map(len, self.loader.flattened))
        except (TypeError, NotImplementedError):
            return
        # Ragged batches have other lengths in every shuffle, so their steps cannot be counted.
        counts = {1} if window is None else {-(-num_steps(batch) // window) for batch in self(0)}
        most, least = (
            _largest(trainer, max(counts, default=1)),
            -_largest(trainer, -min(counts, default=1)),
        )
        if most == least:
            self.total, self.least = count * most, most

    def __call__(self, epoch: int) -> Iterator[Any]:
        for part in self.loader.flattened:
            for holder in (part, getattr(part, "batch_sampler", None)):
                if hasattr(sampler := getattr(holder, "sampler", None), "set_epoch"):
                    sampler.set_epoch(epoch)  # type: ignore[union-attr]
        # A shuffling loader takes its seed from the global generator, at its first batch.
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(mixed(self.seed, epoch))
            batches = iter(self.loader)
            first = next(batches, None)
        while first is not None:
            yield first[0]
            first = next(batches, None)


def _largest(trainer: Trainer, number: int) -> int:
    if trainer.world_size == 1:
        return number
    value = torch.tensor(number, device=trainer.strategy.root_device)
    return int(trainer.strategy.all_gather(value).max())


class Steps:
    """The batches of a ``given`` loader, each cut into windows if there is a ``window``."""

    def __init__(
        self,
        trainer: Trainer,
        given: Any,
        window: int | None,
        ahead: int,
        cursor: Cursor,
        seed: int,
    ) -> None:
        self.trainer, self.window, self.ahead, self.cursor = trainer, window, ahead, cursor
        self.dataset = getattr(given, "dataset", None)
        self.batches = (
            _OwnBatches(trainer, given, window)
            if isinstance(self.dataset, Part)
            else _GivenBatches(trainer, given, window, seed)
        )

    def __len__(self) -> int:
        if self.batches.total is None:
            raise TypeError("the number of steps in an epoch is not known")
        return self.batches.total

    def __iter__(self) -> Iterator[Any]:
        cursor = self.cursor
        if cursor.step and not cursor.is_resumed:
            cursor.epoch, cursor.step = cursor.epoch + 1, 0
        cursor.is_resumed = False
        epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else cursor.epoch
        yield from islice(self._epoch(epoch), cursor.step, None)

    def _epoch(self, epoch: int) -> Iterator[Any]:
        for batch in self.batches(epoch):
            if self.window is None:
                yield batch
                continue
            # Each window synchronises the gradients, so all ranks go through equally many.
            longest = _largest(self.trainer, num_steps(batch))
            count = max(-(-longest // self.window), self.batches.least)
            yield from windows(batch, self.window, self.ahead, count, longest)

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that an epoch resumes where it stopped. The module saves the cursor."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cursor.is_resumed = True
