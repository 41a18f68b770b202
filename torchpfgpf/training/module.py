"""A LightningModule around any filter."""

import warnings
from collections import defaultdict
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Generator, Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..models.values import positive_int
from ..runtime.base import Filter
from ..runtime.diagnostics import FilterError, FilterWarning
from ..runtime.results import FilterResult
from ..runtime.state import FilterState
from .checkpoint import FORMAT_VERSION, SECTION, fixed_arrays, own_section
from .windows import Window


class _NotFiniteError(Exception):
    """Stops an optimiser's step before it changes the weights."""


def _adam(parameters: Any) -> torch.optim.Optimizer:
    return torch.optim.Adam(parameters, lr=0.01)


class FilterModule(LightningModule):
    """Trains a filter's model and proposal.

    It logs ``loss``, ``log_likelihood`` (per observed step), ``ess`` and, where true states are
    given, ``mse``, under ``train/``, ``val/`` and ``test/``, and counts ``skipped_batches``.

    Args:
        filter: any filter.
        loss: ``"likelihood"`` needs observations alone; ``"mse"`` needs true states.
        learn: which weights the optimiser gets.
        window: truncate back-propagation to this many steps. The weights are updated after
            each window, and the belief carries on into the next.
        optimizer: makes the optimiser from the parameters; by default Adam at a rate of 0.01.
        lr_scheduler: makes a scheduler from the optimiser.
        scheduler_interval: whether it advances with each epoch, or with each update.
        max_grad_norm: clip the gradient to this norm.
        seed: of the filter's draws, which differ between ranks; by default torch's own seed.
    """

    def __init__(
        self,
        filter: Filter,
        *,
        loss: Literal["likelihood", "mse"] = "likelihood",
        learn: Literal["all", "model", "proposal"] = "all",
        window: int | None = None,
        optimizer: OptimizerCallable = _adam,
        lr_scheduler: LRSchedulerCallable | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
        max_grad_norm: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(filter, Filter):
            raise TypeError(
                f"`filter` must be a filter, such as PFGPF(model), not {type(filter).__name__}"
            )
        for name, value, choices in (
            ("loss", loss, ("likelihood", "mse")),
            ("learn", learn, ("all", "model", "proposal")),
            ("scheduler_interval", scheduler_interval, ("epoch", "step")),
        ):
            if value not in choices:
                raise ValueError(f"`{name}` must be one of {choices}, not {value!r}")
        if max_grad_norm is not None and not max_grad_norm > 0:
            raise ValueError(f"`max_grad_norm` must be positive, not {max_grad_norm}")
        # Several updates to a batch, and skipping one, are beyond Lightning's automatic loop.
        self.automatic_optimization = False
        self.filter, self.loss, self.learn = filter, loss, learn
        self.window = None if window is None else positive_int(window, "window")
        self.make_optimizer, self.make_scheduler = optimizer, lr_scheduler
        self.scheduler_interval, self.max_grad_norm = scheduler_interval, max_grad_norm
        self.seed = torch.initial_seed() if seed is None else positive_int(seed, "seed", 0)
        self.skipped_batches = 0
        self._windows_seen = 0
        self._has_warned = False
        self._epoch_first_step = 0

    def forward(self, *args: Any, **kwargs: Any) -> FilterResult:
        return self.filter(*args, **kwargs)

    def configure_optimizers(self) -> Any:
        part = self.filter if self.learn == "all" else getattr(self.filter, self.learn, None)
        parameters = [] if part is None else [p for p in part.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError(
                f"with learn={self.learn!r} there is nothing to train; use nn.Parameter, "
                "LearnableCovariance, a network, a proposal, or a ready model's `learn` option"
            )
        optimizer = self.make_optimizer(parameters)
        if self.make_scheduler is None:
            return optimizer
        return [optimizer], [self.make_scheduler(optimizer)]

    def _generator(self, *purpose: int) -> Generator:
        entropy = [self.seed, self.global_rank, *purpose]
        return Generator(self.device).manual_seed(
            int(np.random.SeedSequence(entropy).generate_state(1)[0])
        )

    def _filter(
        self, window: Window, state: FilterState | None, generator: Generator
    ) -> FilterResult:
        """A model in training is often wrong, so the filter's warning is let through only once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            result = self.filter(
                window.z, window.inputs, window.lengths, generator, state=state, keep_cov=False
            )
        for warning in caught:
            if warning.category is not FilterWarning or not self._has_warned:
                warnings.warn(warning.message, stacklevel=1)
            self._has_warned |= warning.category is FilterWarning
        return result

    def _loss(self, totals: dict[str, tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        if self.loss == "likelihood":
            return -totals["log_likelihood"][0], totals["log_likelihood"][1]
        if "mse" not in totals:
            raise ValueError("loss='mse' needs the true `states` in the data")
        return totals["mse"]

    def _log(self, stage: str, totals: dict[str, tuple[Tensor, Tensor]]) -> None:
        for name, (total, count) in {"loss": self._loss(totals), **totals}.items():
            # Lightning weights each batch's mean by its `batch_size`.
            mean = total.detach() / count.clamp(min=1)
            self.log(
                f"{stage}/{name}",
                mean,
                name == "loss",
                on_step=False,
                on_epoch=True,
                sync_dist=True,
                batch_size=int(count),
            )

    def training_step(self, batch: Any, batch_index: int) -> None:
        whole = Window.of(batch, self.filter.model)
        steps = whole.z.shape[1]
        size = self.window or steps
        # Each window synchronises the gradients, so all ranks must go through equally many.
        counts = self.all_gather(torch.tensor(-(-steps // size), device=self.device))
        assert isinstance(counts, Tensor)
        state, zero = None, whole.z.new_zeros(())
        sums: dict[str, tuple[Tensor, Tensor]] = defaultdict(lambda: (zero, zero))
        for first in range(0, int(counts.max()) * size, size):
            window = whole.cut(first, size)
            try:
                result = self._update(window if first < steps else None, state)
            except _NotFiniteError as error:
                self.skipped_batches += 1
                warnings.warn(
                    f"skipped batch {batch_index} from step {first} on: {error}",
                    RuntimeWarning,
                    stacklevel=1,
                )
                break
            if result is not None:
                state = result.state.detach()
                for name, (total, count) in window.totals(result, self.filter.model).items():
                    sums[name] = (sums[name][0] + total.detach(), sums[name][1] + count)
            if self.scheduler_interval == "step":
                self._advance_scheduler()
            if 0 <= self.trainer.max_steps <= self.global_step:
                break
        names = ["log_likelihood", "ess"] + ["mse"] * (whole.states is not None)
        self._log("train", {name: sums[name] for name in names})
        self.log("skipped_batches", float(self.skipped_batches))

    def _update(self, window: Window | None, state: FilterState | None) -> FilterResult | None:
        """One optimiser step. A rank without a window contributes a gradient of zero."""
        self._windows_seen += 1
        optimizer: Any = self.optimizers()
        weights = [p for group in optimizer.param_groups for p in group["params"]]
        results: list[FilterResult] = []

        def closure() -> Tensor:
            self.zero_grad()
            # Every weight takes part, as DDP requires. A NaN factor then reaches all ranks.
            anchor = torch.stack([p.sum() for p in self.parameters() if p.requires_grad]).sum()
            loss, cause = 0 * anchor, "its loss or gradient is not finite"
            if window is not None:
                try:
                    # The same draws each time, since a line search may call this again.
                    result = self._filter(window, state, self._generator(0, self._windows_seen))
                    total, count = self._loss(window.totals(result, self.filter.model))
                    loss = total / count.clamp(min=1) + 0 * total.detach() * anchor
                    results.append(result)
                except FilterError as error:
                    loss, cause = torch.nan * anchor, str(error)
            self.manual_backward(loss)
            norm = torch.nn.utils.clip_grad_norm_(weights, self.max_grad_norm or torch.inf)
            if not norm.isfinite():
                raise _NotFiniteError(cause)
            return loss

        before = [weight.detach().clone() for weight in weights]
        try:
            optimizer.step(closure=closure)
        except _NotFiniteError:
            self.zero_grad()
            for weight, saved in zip(weights, before, strict=True):
                weight.detach().copy_(saved)
            raise
        return results[0] if results else None

    def _advance_scheduler(self) -> None:
        scheduler: Any = self.lr_schedulers()
        if isinstance(scheduler, ReduceLROnPlateau):
            logged = self.trainer.callback_metrics
            loss = logged.get(getattr(scheduler, "monitor", "val/loss"), logged.get("train/loss"))
            if loss is not None:
                scheduler.step(loss)
        elif scheduler is not None:
            scheduler.step()

    def on_train_epoch_start(self) -> None:
        self._epoch_first_step = self.global_step

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        # Here, and not at the epoch's end, because a checkpoint may be written before that.
        if self.scheduler_interval == "epoch" and self.trainer.is_last_batch:
            self._advance_scheduler()

    def on_train_epoch_end(self) -> None:
        if self.global_step == self._epoch_first_step and self.trainer.max_epochs == -1:
            raise ValueError("every batch of this epoch was skipped, so the fit would never end")

    def _evaluate(self, batch: Any, batch_index: int) -> tuple[Window, FilterResult]:
        # The same draws at every epoch, so that a change in the loss is a change in the model.
        window = Window.of(batch, self.filter.model)
        return window, self._filter(window, None, self._generator(1, batch_index))

    def validation_step(self, batch: Any, batch_index: int) -> None:
        window, result = self._evaluate(batch, batch_index)
        self._log("val", window.totals(result, self.filter.model))

    def test_step(self, batch: Any, batch_index: int) -> None:
        window, result = self._evaluate(batch, batch_index)
        self._log("test", window.totals(result, self.filter.model))

    def predict_step(self, batch: Any, batch_index: int) -> dict[str, Tensor]:
        """The batch's ``mean``, ``std``, ``log_likelihood``, ``ess`` and ``lengths``."""
        window, result = self._evaluate(batch, batch_index)
        found = {name: getattr(result, name) for name in ("mean", "std", "log_likelihood", "ess")}
        return {**found, "lengths": window.lengths}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(SECTION, {}).update(
            format_version=FORMAT_VERSION,
            fixed=fixed_arrays(self.filter),
            seed=self.seed,
            skipped_batches=self.skipped_batches,
            windows_seen=self._windows_seen,
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        section = own_section(checkpoint)
        self.seed, self.skipped_batches = section["seed"], section["skipped_batches"]
        self._windows_seen = section["windows_seen"]
