"""Which weights a fit trains, and by what optimiser, scheduler and clipping."""

import warnings
from functools import partial
from typing import Any, Literal

from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities import GradClipAlgorithmType
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..filters.base import Filter
from ..models.hidden import ADVICE
from .checkpoint import rebuilt
from .defaults import HORIZON_NORM, HORIZON_RATE, adam, fading


class Optimising(LightningModule):
    """The base of `FilterModule`, which explains these settings."""

    filter: Filter
    learn: Literal["all", "model", "proposal"]
    horizon: int | None
    lr: float | None
    make_optimizer: OptimizerCallable
    make_scheduler: LRSchedulerCallable | None
    scheduler_interval: Literal["epoch", "step"]
    max_grad_norm: float | None
    _last_loss: Tensor | None = None  # That the scheduler has seen.

    def _trained(self) -> list[nn.Parameter]:
        part = self.filter if self.learn == "all" else getattr(self.filter, self.learn, None)
        return [] if part is None else [p for p in part.parameters() if p.requires_grad]

    def configure_optimizers(self) -> Any:
        if not self._trained():
            raise ValueError(
                f"with learn={self.learn!r} there is nothing to train; use nn.Parameter, "
                "LearnableCovariance, a network, a proposal, or a ready model's `learn` option. "
                f"{ADVICE}"
            )
        weights: Any = self._trained()
        make_scheduler, interval = self.make_scheduler, self.scheduler_interval
        if self.make_optimizer is adam and (decays := self.filter.model._decays()):
            weights = [{"params": [w], "weight_decay": decays.get(w, 0.0)} for w in weights]
        optimizer = self.make_optimizer(weights)
        if self._is_guided() and make_scheduler is None:
            make_scheduler, interval = partial(fading, self.trainer), "step"
        for group in optimizer.param_groups:
            group["lr"] = self.lr or (HORIZON_RATE if self._is_guided() else group["lr"])
        if make_scheduler is None:
            return optimizer
        # Lightning would need to be told now whether there will be a validation loss.
        timing = {"interval": interval, "reduce_on_plateau": False}
        return [optimizer], [{"scheduler": make_scheduler(optimizer), **timing}]

    def _is_guided(self) -> bool:
        return self.horizon is not None and self.make_optimizer is adam

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()
            return
        logged, wanted = self.trainer.callback_metrics, getattr(scheduler, "monitor", "val/loss")
        names = [wanted, f"{wanted}/dataloader_idx_0"]
        names += [] if self._awaits_validation() else ["train/loss"]
        loss = next((logged[name] for name in names if name in logged), None)
        # Lightning keeps the same tensor until it has measured the loss again.
        if loss is not None and loss is not self._last_loss:
            scheduler.step(loss)
            self._last_loss = loss

    def _awaits_validation(self) -> bool:
        trainer = self.trainer
        has_logged = any(name.startswith("val") for name in trainer.callback_metrics)
        return trainer.enable_validation and any(trainer.num_val_batches or [1]) and not has_logged

    def configure_gradient_clipping(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        super().configure_gradient_clipping(optimizer, *args, **kwargs)
        is_unclipped = self._is_guided() and not self.trainer.gradient_clip_val
        if (norm := self.max_grad_norm or HORIZON_NORM * is_unclipped) > 0:
            self.trainer.precision_plugin.clip_gradients(
                optimizer, norm, GradClipAlgorithmType.NORM
            )

    def _makers(self) -> dict[str, Any]:
        """Those that are not the defaults."""
        makers = {"make_optimizer": self.make_optimizer, "make_scheduler": self.make_scheduler}
        return {name: make for name, make in makers.items() if make not in (adam, None)}

    def _restore_makers(self, descriptions: dict[str, Any]) -> None:
        """Take a checkpoint's, unless the module was given its own."""
        for name, description in descriptions.items():
            if name in self._makers():
                continue
            if description is None:
                warnings.warn(
                    f"the checkpoint's {name.removeprefix('make_')} is not one of torch's with "
                    "plain options, so it was not stored; pass it again to go on training",
                    stacklevel=1,
                )
            else:
                setattr(self, name, rebuilt(description))
