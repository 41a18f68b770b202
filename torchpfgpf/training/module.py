"""A LightningModule around any filter."""

import warnings
from dataclasses import asdict
from typing import Any, Literal

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities import CombinedLoader
from torch import Generator, Tensor, nn
from torch.nn.functional import embedding

from ..checking.gradient import Point, require_gradient, trained, with_gradient
from ..errors import FilterError, FilterWarning
from ..filters.base import Filter
from ..loop.results import FilterResult
from ..models.state_space import HALF_PRECISION
from ..models.values import positive_int
from ..sysid.neural_system import NeuralSystem
from . import checkpoint as stored
from .curriculum import Curriculum
from .defaults import adam as _adam  # A config that --print_config wrote may name it here.
from .defaults import progress
from .loader import Cursor, Wrapper
from .objective import Loss, WindowScore, each_kind_once, require_listed_for, scored
from .seeds import mixed
from .skipping import Skipping
from .start_guard import StartGuard
from .starts import Starts
from .windows import Place, Totals, Window, as_dict

_POSITIVE = 10.0  # No reading is likely by more nats than this.
_SETTINGS = ("loss", "horizon", "learn", "window", "lr", "scheduler_interval", "max_grad_norm")


class FilterModule(Skipping):
    """Trains a filter's model and proposal.

    It logs ``loss``, ``log_likelihood`` (per observed step), ``ess`` and, where true states are
    given, ``mse``, under ``train/``, ``val/`` and ``test/``, and counts ``skipped_batches``.

    Args:
        filter: any filter.
        loss: ``"likelihood"`` needs observations alone; ``"mse"`` needs true states.
        horizon: also score forecasts up to so many steps ahead, for a model that is to simulate.
            They are paths drawn from the filter's beliefs, and grow to that length as training
            starts, or after a gradient has exploded. Their score is logged as
            ``forecast_log_likelihood``, and is half of the loss.
        learn: which weights the optimiser gets.
        window: truncate back-propagation to this many steps. Each window is one of Lightning's
            steps, and the belief carries on into the next.
        optimizer: makes the optimiser from the parameters; by default Adam at a rate of 0.01.
            With a ``horizon``, that one's gradient is clipped to 1, and its rate fades from 0.03.
        lr: a learning rate in the place of the optimiser's own. Lightning's ``lr_find`` sets it.
        lr_scheduler: makes a scheduler from the optimiser.
        scheduler_interval: whether it advances with each epoch, or with each update.
        max_grad_norm: clip the gradient to this norm.
        seed: of the filter's draws, which differ between ranks; by default torch's own seed.
    """

    _guard: StartGuard | None = None
    _reached: int | None = None  # The horizon of this update.
    _has_checked = False  # Whether this fit has made sure of its gradient.

    def __init__(
        self,
        filter: Filter,
        *,
        loss: Loss = "likelihood",
        horizon: int | None = None,
        learn: Literal["all", "model", "proposal"] = "all",
        window: int | None = None,
        optimizer: OptimizerCallable = _adam,
        lr: float | None = None,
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
        for name, size in (("max_grad_norm", max_grad_norm), ("lr", lr)):
            if size is not None and not size > 0:
                raise ValueError(f"`{name}` must be positive, not {size}")
        if horizon is not None and loss != "likelihood":
            raise ValueError("a `horizon` is for loss='likelihood'")
        if horizon is not None and not filter._is_dense:
            raise ValueError(
                "forecasts over a `horizon` start from each step's covariance, which "
                f"{type(filter).__name__} does not keep; hide readings as NaN instead"
            )
        self.filter, self.loss, self.learn, self.lr = filter, loss, learn, lr
        self.horizon = None if horizon is None else positive_int(horizon, "horizon")
        self.window = None if window is None else positive_int(window, "window")
        self.make_optimizer, self.make_scheduler = optimizer, lr_scheduler
        self.scheduler_interval, self.max_grad_norm = scheduler_interval, max_grad_norm
        self.seed = torch.initial_seed() if seed is None else positive_int(seed, "seed", 0)
        self.skipped_batches = self._windows_seen = 0
        self._cursor, self._starts, self._curriculum = Cursor(), Starts(), Curriculum()
        self._warned = set()
        self._place, self._is_new = Place(), False

    def forward(self, *args: Any, **kwargs: Any) -> FilterResult:
        return self.filter(*args, **kwargs)

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(f"a filter cannot run with precision={precision!r}. {HALF_PRECISION}")
        self._starts, self._cursor.step, self._has_checked = Starts(), 0, False
        self._curriculum = Curriculum()
        self.trainer.strategy.process_dataloader = Wrapper(self.trainer)  # type: ignore[method-assign, assignment]

    def _generator(self, *purpose: int) -> Generator:
        return Generator(self.device).manual_seed(mixed(self.seed, self.global_rank, *purpose))

    def _score(
        self, window: Window, starts: Starts, generator: Generator, horizon: int | None
    ) -> WindowScore:
        state = starts.state(self.filter, generator)
        with each_kind_once(self.filter, self._warned):  # A model in training is often wrong.
            return scored(self.filter, self.loss, horizon, window, state, generator)

    def _log(self, stage: str, totals: Totals) -> None:
        for name, (total, count) in totals.items():
            # Lightning weights each batch's mean by its `batch_size`.
            self.log(
                f"{stage}/{name}",
                total.detach() / count.clamp(min=1),
                name == "loss",
                on_step=False,
                on_epoch=True,
                sync_dist=True,
                batch_size=int(count),
            )

    def _nothing(self, window: Window) -> Totals:
        """What a skipped window logs, since all ranks must log the same names."""
        names = ["loss", "log_likelihood", "ess"] + ["mse"] * (window.states is not None)
        names += ["forecast_log_likelihood"] * (self.horizon is not None)
        return dict.fromkeys(names, (window.z.new_zeros(()),) * 2)

    def on_train_start(self) -> None:
        model, self._guard = self.filter.model, None
        # A resumed fit's start is not known.
        if isinstance(model, NeuralSystem) and self.horizon and not self.trainer.global_step:
            self._guard = StartGuard(model, self.trainer.train_dataloader)

    def on_train_end(self) -> None:
        if self._guard is not None:
            self._guard.settle()
        self._guard = None

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._is_new = True

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        """The loss of one window. A line search calls this again, and gets the same draws."""
        batch, is_new, self._is_new = as_dict(batch), self._is_new, False
        if is_new:
            self._begin(batch)
        anchor = self._anchor()
        window, generator = (
            Window.of(batch, self.filter.model),
            self._generator(0, self._windows_seen),
        )
        if not self._has_checked and not self._starts.is_lost:
            self._require_gradient(window)
        loss, score = 0 * anchor, None
        if not self._starts.is_lost:
            try:
                score = self._score(window, self._starts, generator, self._reached)
                loss = score.loss + 0 * score.loss.detach() * anchor
            except FilterError as error:
                loss, self._cause = torch.nan * self._anchor(rows=1), str(error)
        self._loss = loss.detach()
        if is_new:
            self._starts.end(self, batch, None if score is None else score.result.state)
            self._log("train", score.totals if score and loss.isfinite() else self._nothing(window))
        # `lr_find` stops at four times the least loss, which for a negative one is at once.
        is_probed = any(hasattr(c, "early_stop_threshold") for c in self.trainer.callbacks)  # type: ignore[attr-defined]
        return loss + _POSITIVE * window.z.shape[-1] if is_probed else loss

    def _note_gradient(self, norm: float) -> None:
        if self._reached is not None:
            self._curriculum.note(norm, self._reached)

    def _anchor(self, rows: int = 0) -> Tensor:
        """A sum in which every weight takes part, as DDP requires. A NaN factor then reaches all
        ranks. A sparse embedding gives only so many ``rows``, so that its gradient stays sparse."""
        tables = [m for m in self.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
        sparse, index = (
            {m.weight for m in tables if m.sparse},
            torch.arange(rows, device=self.device),
        )
        weights = [p for p in self.parameters() if p.requires_grad]
        parts = [embedding(index, p, sparse=True) if p in sparse else p for p in weights]
        return torch.stack([part.sum() for part in parts]).sum()

    def _require_gradient(self, window: Window) -> None:
        """Before the first update, refuse a weight of the model that could never be trained."""
        held = {p for own in self.trainer.optimizers for g in own.param_groups for p in g["params"]}
        weights = {name: p for name, p in trained(self.filter.model).items() if p in held}

        def evaluate() -> Point:
            found = scored(self.filter, self.loss, self._reached, window, None, self._generator(2))
            return with_gradient(found.loss, weights)

        with warnings.catch_warnings(action="ignore", category=FilterWarning):
            try:
                if self.learn != "proposal":
                    require_listed_for(self.filter, window.sequences(), held)
                start = evaluate() if weights else (0.0, [])
            except FilterError:
                return  # This batch will be skipped, and the next one serves.
            self._has_checked = True
            require_gradient(weights, evaluate, start)

    def _begin(self, batch: dict[str, Any]) -> None:
        self._windows_seen += 1
        if self.horizon is not None:
            done = progress(self.trainer, updates := self.trainer.global_step)
            self._reached = self._curriculum.reached(self.horizon, updates, done)
        self._place, cursor = batch.get("place", Place()), self._cursor
        ends_epoch, ends_pass = self.trainer.is_last_batch, self._place.ends_pass
        if ends_pass or (ends_pass is None and ends_epoch):
            cursor.epoch, cursor.step = cursor.epoch + 1, 0
        else:
            cursor.step, cursor.goes_on = cursor.step + 1, ends_epoch
        self._is_skipping &= self._place.first > 0
        self._starts.begin(self, batch, self.trainer.train_dataloader, None)

    def _evaluate(self, batch: Any, index: int, loaders: Any, number: int) -> Totals:
        # The same draws at every epoch, so that a change in the loss is a change in the model.
        batch, generator = as_dict(batch), self._generator(1, index)
        window, starts = Window.of(batch, self.filter.model), self._starts.beside()
        loaders = loaders if isinstance(loaders, CombinedLoader) else CombinedLoader(loaders)
        starts.begin(self, batch, loaders.flattened[number], number)
        try:
            score = self._score(window, starts, generator, self.horizon)
        except FilterError as error:
            if not self._is_fitting():
                raise
            self._count_skipped(f"{index} of the validation", error)
            starts.end(self, batch, None)
            return self._nothing(window)
        starts.end(self, batch, score.result.state)
        return score.totals

    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        loaders = self.trainer.val_dataloaders
        self._log("val", self._evaluate(batch, batch_index, loaders, dataloader_idx))

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        loaders = self.trainer.test_dataloaders
        self._log("test", self._evaluate(batch, batch_index, loaders, dataloader_idx))

    def predict_step(
        self, batch: Any, batch_index: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """The batch's ``mean``, ``std``, ``log_likelihood``, ``ess`` and ``lengths``."""
        window = Window.of(batch, self.filter.model)
        generator = self._generator(1, batch_index)
        with each_kind_once(self.filter, self._warned):
            result = window.filtered(self.filter, None, generator)
        found = {name: getattr(result, name) for name in ("mean", "std", "log_likelihood", "ess")}
        return {**found, "lengths": window.lengths}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        key = self.CHECKPOINT_HYPER_PARAMS_KEY
        checkpoint[key] = settings | dict(checkpoint.get(key, {}))
        checkpoint.setdefault(stored.SECTION, {}).update(
            format_version=stored.FORMAT_VERSION,
            fixed=stored.fixed_arrays(self.filter),
            seed=self.seed,
            skipped_batches=self.skipped_batches,
            windows_seen=self._windows_seen,
            cursor=[self._cursor.epoch, self._cursor.step],
            makers={name: stored.described(make) for name, make in self._makers().items()},
            curriculum=asdict(self._curriculum),
            **self._starts.saved(),
        )
        checkpoint |= {
            k: stored.without_numpy(v) for k, v in checkpoint.items() if k != "state_dict"
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        section = stored.own_section(checkpoint)
        stored.count_windows_as_steps(checkpoint)
        stored.make_room(checkpoint, self, self._trained())
        self.seed, self.skipped_batches = section["seed"], section["skipped_batches"]
        self._windows_seen = section["windows_seen"]
        self._curriculum = Curriculum(**section.get("curriculum", {}))
        self._cursor.epoch, self._cursor.step = section["cursor"] or (checkpoint.get("epoch", 0), 0)
        self._cursor.goes_on, self._is_skipping = True, False
        # The beliefs lag behind the weights. Only a resumed fit needs them as they were.
        if self._trainer is None or self._is_fitting():
            self._starts = Starts.loaded(section, self.global_rank)
        self._restore_makers(section["makers"])
