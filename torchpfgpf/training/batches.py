"""An epoch's batches, which are the same whenever that epoch is asked for, so a fit can resume."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Generator, Tensor

from .seeds import checksum, mixed


class OwnBatches:
    """A `SequenceData`'s. Sequences with equally many windows go together, so that little is
    padded and every epoch has equally many steps."""

    def __init__(self, trainer: Trainer, loader: Any, window: int | None) -> None:
        self.loader, self.part = loader, loader.dataset
        self.rank, self.ranks = trainer.global_rank, trainer.world_size
        self.counts = (
            torch.ones_like(self.part.sizes) if window is None else -(-self.part.sizes // window)
        )
        self.windows = sorted(int(self.counts[rows].max()) for rows in self._groups(0))
        self.count: int | None = len(self.windows)

    def _groups(self, epoch: int) -> list[Tensor]:
        generator = Generator().manual_seed(mixed(self.part.seed, epoch))
        order = torch.randperm(len(self.part), generator=generator, device="cpu")
        order = order[self.counts[order].argsort(descending=True, stable=True)]
        # The last batch is no smaller than the others, or its few rows would weigh too much.
        count = -(-len(order) // (self.loader.batch_size * self.ranks))
        groups = order.tensor_split(count)
        return [groups[i] for i in torch.randperm(count, generator=generator, device="cpu")]

    def __call__(self, epoch: int) -> Iterator[Any]:
        for rows in map(Tensor.tolist, self._groups(epoch)):
            share = range(self.rank, len(rows) + -len(rows) % self.ranks, self.ranks)
            yield self.loader.collate_fn([self.part[rows[i % len(rows)]] for i in share])


class GivenBatches:
    """Any other loader's. Its draws are seeded by the epoch."""

    def __init__(self, loader: Any, seed: int) -> None:
        self.loader, self.seed, self.holders = loader, seed, [loader]
        for name in ("batch_sampler", "sampler"):
            self.holders += [getattr(part, name) for part in self.holders if hasattr(part, name)]
        self.count: int | None
        try:
            self.count = len(loader)
        except (TypeError, NotImplementedError):
            self.count = None

    def __call__(self, epoch: int) -> Iterator[Any]:
        seeds = {torch.default_generator: self.seed}
        for holder in self.holders:
            if hasattr(holder, "set_epoch"):
                holder.set_epoch(epoch)
            if isinstance(own := getattr(holder, "generator", None), Generator):
                seeds.setdefault(own, checksum(own.get_state()))
        states = {
            own: Generator(own.device).manual_seed(mixed(seed, epoch)).get_state()
            for own, seed in seeds.items()
        }
        batches = None
        while True:
            _swap(states)
            try:
                batches = iter(self.loader) if batches is None else batches
                found = next(batches, None)
            finally:
                _swap(states)
            if found is None:
                return
            yield found


def _swap(states: dict[Generator, Tensor]) -> None:
    for generator, state in states.items():
        states[generator] = generator.get_state()
        generator.set_state(state)
