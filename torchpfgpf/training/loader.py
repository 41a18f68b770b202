"""A loader that yields windows, so that each of them is one of Lightning's steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

import torch
from lightning.pytorch import Trainer

from .batches import GivenBatches, OwnBatches
from .seeds import mixed
from .segments import OwnLoader, part_of
from .windows import num_steps, windows


@dataclass
class Cursor:
    """The next step of a fit."""

    epoch: int = 0  # Passes through the loader.
    step: int = 0  # In that pass.
    goes_on: bool = False  # Whether Lightning's next epoch starts there, and not with a new pass.


class Wrapper:
    """Serves as a strategy's ``process_dataloader``, which is Lightning's hook to wrap a loader."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self.limit: int | float | None = None

    def __call__(self, loader: Any) -> Any:
        trainer = self.trainer
        module: Any = trainer.lightning_module
        loader = type(trainer.strategy).process_dataloader(trainer.strategy, loader)
        if not hasattr(module, "_cursor"):
            return loader
        if (part := part_of(loader)) is not None:
            part.ahead = module.horizon or 0
        if not trainer.training:
            return loader
        # `Steps` applies the limit to batches. Lightning, which sizes the epoch next, would apply
        # it to windows, and never reach the end of a recording.
        limit = trainer.limit_train_batches if self.limit is None else self.limit
        steps = Steps(self, loader, limit, module)
        self.limit, trainer.limit_train_batches = limit, 1.0
        return steps

    def restore_limit(self) -> None:
        if self.limit is not None:
            self.trainer.limit_train_batches, self.limit = self.limit, None


class Steps:
    """Up to ``limit`` of a loader's batches, cut into the ``module``'s windows if it has any.

    Lightning wants epochs of one length, but ragged batches make more windows in one pass than in
    another. So an epoch is as long as the first pass, and the next goes on where it ended.
    """

    def __init__(self, wrapper: Wrapper, loader: Any, limit: int | float, module: Any) -> None:
        self.wrapper, self.trainer, self.cursor = wrapper, wrapper.trainer, module._cursor
        self.window, self.ahead = module.window, module.horizon or 0
        self.dataset = getattr(loader, "dataset", None)
        self.batches = batches = (
            OwnBatches(self.trainer, loader, self.window)
            if isinstance(loader, OwnLoader)
            else GivenBatches(loader, mixed(module.seed, module.global_rank))
        )
        self.most: int | None = None
        if isinstance(limit, int):
            self.most = limit
        elif limit < 1 and batches.count is None:
            raise ValueError("the loader has no length, so `limit_train_batches` must be a count")
        elif limit < 1 and batches.count is not None:
            self.most = max(1, int(limit * batches.count))
        self.length = self._length()

    def _length(self) -> int | None:
        batches = self.batches
        if batches.count is None and (self.window or self.most is None):
            return None
        if self.window is None:
            return min(filter(None, (batches.count, self.most)), default=0)
        if isinstance(batches, OwnBatches) and self.most is None:
            return sum(batches.windows)
        return sum(map(self._num_windows, islice(batches(0), self.most)))

    def __len__(self) -> int:
        if self.length is None:
            raise TypeError("the number of steps in an epoch is not known")
        return self.length

    def __iter__(self) -> Iterator[Any]:
        self.wrapper.restore_limit()
        return islice(self._from_the_cursor(), self.length)

    def _from_the_cursor(self) -> Iterator[Any]:
        cursor = self.cursor
        if cursor.step and not cursor.goes_on:
            cursor.epoch, cursor.step = cursor.epoch + 1, 0
        cursor.goes_on, first = False, cursor.epoch
        yield from islice(self._pass(first), cursor.step, None)
        for later in range(self.length or 0) if self.window else ():
            yield from self._pass(first + 1 + later)

    def _pass(self, epoch: int) -> Iterator[Any]:
        batches = islice(self.batches(0 if self.trainer.overfit_batches else epoch), self.most)  # type: ignore[attr-defined]
        if self.window is None:
            yield from batches
            return
        for batch, later in pairwise(chain(batches, [None])):
            count = self._num_windows(batch)
            yield from windows(batch, self.window, self.ahead, count, ends_pass=later is None)

    def _num_windows(self, batch: Any) -> int:
        """Each window synchronises the gradients, so all ranks go through equally many."""
        count, strategy = -(-num_steps(batch) // self.window), self.trainer.strategy
        if self.trainer.world_size == 1:
            return count
        return int(strategy.all_gather(torch.tensor(count, device=strategy.root_device)).max())

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that an epoch resumes where it stopped. The module saves the cursor."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cursor.goes_on = True
