"""The belief from which each of a fit's steps starts: the prior, the one that the last window
ended with, or the one that is kept for a segment."""

from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Generator, distributed

from ..filters.base import Filter
from ..loop.state import FilterState, combine
from ..numerics.linalg import select
from .seeds import mixed
from .segments import Beliefs, part_of
from .windows import Place


class Kept(NamedTuple):
    checksum: int | None  # Of the data that they are about. Format 2 had none at first.
    beliefs: Beliefs


class Starts:
    def __init__(self, kept: dict[int | None, Kept] | None = None) -> None:
        # For each loader: None is the training one. Shared, and filled when first needed.
        self.kept = {} if kept is None else kept
        self.beliefs: Beliefs | None = None  # Those of the batch's loader.
        self.start: FilterState | Beliefs | None = None
        self.carried: FilterState | None = None
        self.checksum: int | None = None  # Of the batch in which that was carried.
        self.is_lost = False  # Whether the batch has failed, and has no belief to go on from.

    def beside(self) -> "Starts":
        """For a batch that comes between two windows."""
        return Starts(self.kept)

    def begin(self, module: Any, batch: dict[str, Any], loader: Any, number: int | None) -> None:
        """Of a batch from the ``loader`` with this ``number``."""
        place = batch.get("place", Place())
        self.beliefs = self._beliefs(module, loader, number) if "segments" in batch else None
        if not place.first:
            self.is_lost = False
            self.start = None if self.beliefs is None else self.beliefs.of(batch["segments"])
        elif self.carried is None or self.checksum not in (None, place.checksum):
            self.is_lost, self.start = True, None
        else:
            self.start = self.carried.to(module.device)
        self.checksum = place.checksum

    def _beliefs(self, module: Any, loader: Any, number: int | None) -> Beliefs:
        tiling = getattr(part_of(loader), "tiling", None)
        if tiling is None:
            raise ValueError("segments need their own loader; pass the SequenceData to the Trainer")
        if module.filter.model.prior.batch_size > 1:
            raise ValueError("segments need one prior for all sequences, not one with a batch axis")
        for checksum, beliefs in self.kept.values():
            is_old = checksum is None and number is None
            if checksum == tiling.checksum or (is_old and beliefs.first.cpu().equal(tiling.first)):
                break
        else:
            # The same on every rank.
            generator = Generator(module.device).manual_seed(mixed(len(tiling)))
            beliefs = Beliefs.found(module.filter, tiling, generator)
        self.kept[number] = Kept(tiling.checksum, Beliefs(*(v.to(module.device) for v in beliefs)))
        return self.kept[number].beliefs

    def state(self, filter: Filter, generator: Generator) -> FilterState | None:
        return (
            self.start.state(filter, generator) if isinstance(self.start, Beliefs) else self.start
        )

    def end(self, module: LightningModule, batch: dict[str, Any], last: FilterState | None) -> None:
        """Take the ``last`` belief of a window, or None if there is none."""
        place = batch.get("place", Place())
        if last is not None and isinstance(self.start, FilterState):
            # A sequence that has ended has idled through this window.
            last = combine(partial(select, batch["ends"] > 0), last, self.start)
        self.carried = None if last is None or place.is_last else last.detach()
        if self.beliefs is None or not place.is_last:
            return
        numbers, beliefs = batch["segments"], self.beliefs
        mean, cov = (torch.nan * value for value in beliefs.of(numbers)[:2])
        if last is not None:
            mean, cov = last.mean.detach(), last._spread.detach()
        if module.trainer.world_size > 1:
            gathered: Any = module.all_gather([numbers, mean, cov])
            numbers, mean, cov = (value.flatten(0, 1) for value in gathered)
        beliefs.hand_on(numbers, mean, cov)

    def saved(self) -> dict[str, Any]:
        state = (
            None if self.carried is None or self.is_lost else self.carried.to("cpu").state_dict()
        )
        own = state, self.checksum
        ranks: list[Any] = [own]
        if distributed.is_available() and distributed.is_initialized():
            ranks *= distributed.get_world_size()
            distributed.all_gather_object(ranks, own)
        kept = self.kept.get(None)
        return {
            "carried": [state for state, _ in ranks],
            "beliefs": None if kept is None else [value.clone() for value in kept.beliefs],
            "checksums": [kept and kept.checksum, *(checksum for _, checksum in ranks)],
        }

    @staticmethod
    def loaded(section: dict[str, Any], rank: int) -> "Starts":
        starts, carried = Starts(), section["carried"]
        of_beliefs, *of_batches = section.get("checksums", [None] * (len(carried) + 1))
        if section["beliefs"] is not None:
            starts.kept[None] = Kept(of_beliefs, Beliefs(*section["beliefs"]))
        if rank < len(carried) and carried[rank] is not None:
            starts.carried = FilterState.from_state_dict(carried[rank])
            starts.checksum = of_batches[rank]
        return starts
