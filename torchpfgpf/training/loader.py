"""Feeding Lightning's own loop with windows, so that each of them is one of its steps.

Lightning has no hook for loaders that were passed to ``fit``, nor for an epoch whose length shows
only as it goes. So this is the one file that reaches into its loops.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.data_connector import _DataLoaderSource
from lightning.pytorch.utilities import CombinedLoader

from .batches import GivenBatches, OwnBatches
from .segments import OwnLoader, part_of
from .windows import num_steps, windows


@dataclass
class Cursor:
    """The next step of a fit."""

    epoch: int = 0
    step: int = 0  # In that epoch.
    is_resumed: bool = False


def attach(trainer: Trainer) -> None:
    """Let each loader of the ``trainer`` pass through here on its way to a loop."""
    fit = trainer.fit_loop
    for loop in (fit, fit.epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop):
        source = loop._data_source
        loop._data_source = _Source(source.instance, source.name, trainer)
    fit.setup_data = partial(_unlimited, trainer, type(fit).setup_data)  # type: ignore[method-assign]


def _unlimited(trainer: Trainer, setup_data: Callable[[Any], None]) -> None:
    """`Steps` applies ``limit_train_batches`` to batches, where Lightning would count windows."""
    limit, source = trainer.limit_train_batches, trainer.fit_loop._data_source
    if limit and isinstance(source, _Source) and hasattr(trainer.lightning_module, "_steps"):
        source.limit, trainer.limit_train_batches = limit, 1.0
    try:
        setup_data(trainer.fit_loop)
    finally:
        trainer.limit_train_batches = limit


@dataclass
class _Source(_DataLoaderSource):
    trainer: Trainer
    limit: int | float = 1.0

    def is_defined(self) -> bool:
        """Not if there is nothing to validate on, of which Lightning would warn."""
        given = self.instance
        is_empty = given == [] if isinstance(given, list) else getattr(given, "_no_val", False)
        return not (is_empty and self.name == "val_dataloader") and super().is_defined()

    def dataloader(self) -> Any:
        given = super().dataloader()
        module: Any = self.trainer.lightning_module
        if not hasattr(module, "_steps"):
            return given
        for part in filter(None, map(part_of, flattened(given))):
            part.ahead = module.horizon or 0
        return module._steps(given, self.limit) if self.name == "train_dataloader" else given


def flattened(loaders: Any) -> list[Any]:
    return (loaders if isinstance(loaders, CombinedLoader) else CombinedLoader(loaders)).flattened


class Steps:
    """The batches of a ``given`` loader, each cut into windows if there is a ``window``.

    ``limit`` is the trainer's ``limit_train_batches``.
    """

    def __init__(
        self,
        trainer: Trainer,
        given: Any,
        limit: int | float,
        window: int | None,
        ahead: int,
        cursor: Cursor,
        seed: int,
    ) -> None:
        self.trainer, self.window, self.ahead, self.cursor = trainer, window, ahead, cursor
        self.dataset = getattr(given, "dataset", None)
        self.batches = batches = (
            OwnBatches(trainer, given, window)
            if isinstance(given, OwnLoader)
            else GivenBatches(trainer, given, seed)
        )
        self.most: int | None = None
        if isinstance(limit, int):
            self.most = limit
        elif limit < 1 and batches.count is None:
            raise ValueError("the loader has no length, so `limit_train_batches` must be a count")
        elif limit < 1 and batches.count is not None:
            self.most = max(1, int(limit * batches.count))
        self.expected = self._expected()

    def _expected(self) -> int | None:
        """The steps of an epoch. With a loader of the user's own, later ones may have others."""
        batches = self.batches
        if isinstance(batches, OwnBatches):
            return sum(batches.windows[::-1][: self.most])
        if batches.count is None or self.window is None:
            return min(filter(None, (batches.count, self.most)), default=batches.count)
        count = sum(map(self._num_windows, islice(batches(0), self.most)))
        # Lightning refuses to wait for more steps between validations than it expects in an epoch.
        interval = self.trainer.val_check_interval
        return max(count, interval) if isinstance(interval, int) else count

    def __len__(self) -> int:
        if self.expected is None:
            raise TypeError("the number of steps in an epoch is not known")
        is_midway = self.cursor.is_resumed and self.cursor.step
        return max(self.expected, self.cursor.step + 1) if is_midway else self.expected

    def __iter__(self) -> Iterator[Any]:
        cursor = self.cursor
        if cursor.step and not cursor.is_resumed:
            cursor.epoch, cursor.step = cursor.epoch + 1, 0
        cursor.is_resumed = False
        epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else cursor.epoch
        yield from islice(self._epoch(epoch), cursor.step, None)

    def _epoch(self, epoch: int) -> Iterator[Any]:
        done = 0
        for batch, later in pairwise(chain(islice(self.batches(epoch), self.most), [None])):
            count = self._num_windows(batch)
            done += count
            if self.expected is not None:
                self._announce(done if later is None else max(self.expected, done + 1))
            if self.window is None:
                yield batch
            else:
                yield from windows(batch, self.window, self.ahead, count)

    def _num_windows(self, batch: Any) -> int:
        """Each window synchronises the gradients, so all ranks go through equally many."""
        if self.window is None:
            return 1
        count, strategy = -(-num_steps(batch) // self.window), self.trainer.strategy
        if self.trainer.world_size == 1:
            return count
        return int(strategy.all_gather(torch.tensor(count, device=strategy.root_device)).max())

    def _announce(self, total: int) -> None:
        """Tell Lightning how many steps this epoch has."""
        trainer, loop = self.trainer, self.trainer.fit_loop
        if loop._data_fetcher is None or total == loop.max_batches == loop._data_fetcher.length:
            return
        loop.max_batches = loop._data_fetcher.length = total
        if trainer.val_check_batch is not None and isinstance(trainer.val_check_interval, float):
            trainer.val_check_batch = max(1, int(total * trainer.val_check_interval))

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that an epoch resumes where it stopped. The module saves the cursor."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cursor.is_resumed = True
