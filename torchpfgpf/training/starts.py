"""The belief from which each of a fit's steps starts: the prior, the one that the last window
ended with, or the one that is kept for a segment."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Generator, distributed

from ..numerics.linalg import select
from ..runtime.base import Filter
from ..runtime.state import FilterState, combine
from .seeds import mixed
from .segments import Beliefs
from .windows import Place


class Starts:
    def __init__(self, kept: dict[str, Beliefs] | None = None) -> None:
        self.kept = {} if kept is None else kept  # Shared, and filled when first needed.
        self.start: FilterState | Beliefs | None = None
        self.carried: FilterState | None = None
        self.is_lost = False  # Whether the batch has failed, and has no belief to go on from.

    def beside(self) -> "Starts":
        """For a batch that comes between two windows."""
        return Starts(self.kept)

    def begin(self, module: Any, batch: dict[str, Any], loader: Any) -> None:
        if batch.get("place", Place()).first:
            self.is_lost |= self.carried is None
            self.start = None if self.carried is None else self.carried.to(module.device)
            return
        self.start, self.is_lost = None, False
        if "segments" in batch:
            self.start = self._beliefs(module, loader).of(batch["segments"])

    def _beliefs(self, module: Any, loader: Any) -> Beliefs:
        tiling = getattr(getattr(loader, "dataset", None), "tiling", None)
        if tiling is None:
            raise ValueError("segments need their own loader; pass the SequenceData to the Trainer")
        if module.filter.model.prior.batch_size > 1:
            raise ValueError("segments need one prior for all sequences, not one with a batch axis")
        beliefs = self.kept.get("beliefs")
        if beliefs is None or not torch.equal(beliefs.first.cpu(), tiling.first):
            # The same on every rank.
            generator = Generator(module.device).manual_seed(mixed(len(tiling)))
            beliefs = Beliefs.found(module.filter, tiling, generator)
        self.kept["beliefs"] = Beliefs(*(value.to(module.device) for value in beliefs))
        return self.kept["beliefs"]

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
        if "segments" not in batch or not place.is_last:
            return
        numbers, beliefs = batch["segments"], self.kept["beliefs"]
        mean, cov = (torch.nan * value for value in beliefs.of(numbers)[:2])
        if last is not None:
            mean, cov = last.mean.detach(), last.cov.detach()
        if module.trainer.world_size > 1:
            gathered: Any = module.all_gather([numbers, mean, cov])
            numbers, mean, cov = (value.flatten(0, 1) for value in gathered)
        beliefs.hand_on(numbers, mean, cov)

    def saved(self) -> dict[str, Any]:
        own = None if self.carried is None or self.is_lost else self.carried.to("cpu").state_dict()
        carried, beliefs = [own], self.kept.get("beliefs")
        if distributed.is_available() and distributed.is_initialized():
            carried = [None] * distributed.get_world_size()
            distributed.all_gather_object(carried, own)
        return {
            "carried": carried,
            "beliefs": None if beliefs is None else [v.clone() for v in beliefs],
        }

    @staticmethod
    def loaded(section: dict[str, Any], rank: int) -> "Starts":
        starts = Starts(
            {} if section["beliefs"] is None else {"beliefs": Beliefs(*section["beliefs"])}
        )
        if rank < len(section["carried"]) and section["carried"][rank] is not None:
            starts.carried = FilterState.from_state_dict(section["carried"][rank])
        return starts
