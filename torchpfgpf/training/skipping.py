"""Keeping a batch whose loss or gradient is not finite away from the weights."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import kind_of
from .optimising import Optimising
from .starts import Starts
from .windows import Place


class _NotFiniteError(Exception):
    """Stops an optimiser's step before it changes the weights."""


class Skipping(Optimising):
    """A base of `FilterModule`. A failed step has a NaN loss, which so reaches all ranks."""

    skipped_batches: int
    _warned: set[str]  # The kinds of warning that have been given.
    _starts: Starts
    _place: Place
    _loss: Tensor  # The latest, before any scaling.
    _cause = ""  # Of that NaN, if it is known.
    _is_skipping = False  # Whether the rest of this batch's windows are.
    _has_gradient = False  # Whether a good window has added to it since the last update.
    _has_stepped = False  # In this epoch.

    def _count_skipped(self, which: str, cause: object) -> None:
        self.skipped_batches += 1
        if (kind := kind_of(which) + kind_of(cause)) not in self._warned:
            self._warned.add(kind)
            message = f"skipped batch {which}: {cause}. `skipped_batches` counts the later ones"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _skip(self) -> None:
        cause = self._cause or "its loss or gradient is not finite"
        self._is_skipping = self._starts.is_lost = True
        self._cause = ""
        self._count_skipped(f"from step {self._place.first} on", cause)

    def _note_gradient(self, norm: float) -> None:
        """Of each update, be it taken or skipped."""

    def _norm(self) -> float:
        gradients = [weight.grad for weight in self._trained() if weight.grad is not None]
        gradients = [v.coalesce().values() if v.is_sparse else v for v in gradients]
        return float(torch.nn.utils.get_total_norm(gradients))

    def _scaler(self) -> Any:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def _has_overflowed(self) -> bool:
        """Whether a scaler's factor may be why a gradient is not finite. It then skips one update,
        and lowers that factor."""
        if (scaler := self._scaler()) is None or scaler.get_scale() <= 1:
            return False
        return self.trainer.strategy.reduce_boolean_decision(bool(self._loss.isfinite()))

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Where gradients accumulate, a bad one must not spoil those beside it."""
        if self.trainer.accumulate_grad_batches == 1:
            return super().backward(loss, *args, **kwargs)
        weights, strategy = [p for p in self.parameters() if p.requires_grad], self.trainer.strategy
        before = [torch.zeros_like(p) if p.grad is None else p.grad.clone() for p in weights]
        super().backward(loss, *args, **kwargs)
        # A scaler has to see what its own scale made overflow.
        is_good = math.isfinite(self._norm() if self._scaler() is None else self._loss)
        if not strategy.reduce_boolean_decision(is_good):
            self._skip()
            for weight, saved in zip(weights, before, strict=True):
                weight.grad = strategy.reduce(saved, reduce_op="mean")
        self._has_gradient |= not self._is_skipping
        return None

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, *args: Any, **kwargs: Any
    ) -> None:
        # Only an optimiser that calls the closure more than once can have moved before it fails.
        weights = self._trained()
        before = [weight.detach().clone() for weight in weights]
        try:
            super().optimizer_step(epoch, batch_idx, optimizer, *args, **kwargs)
        except _NotFiniteError:
            for weight, saved in zip(weights, before, strict=True):
                weight.detach().copy_(saved)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """The gradients are now summed over the ranks, and no longer scaled."""
        is_useful, self._has_gradient = self._has_gradient or not self._is_skipping, False
        is_finite = math.isfinite(norm := self._norm())
        if is_finite or not self._has_overflowed():
            self._note_gradient(norm)
            if not is_finite:
                self._skip()
        if is_useful and is_finite:
            self._has_stepped = True
        elif self._scaler() is None:
            self.zero_grad()
            raise _NotFiniteError
        elif is_finite:
            self.zero_grad()  # A scaler has to finish its step. It skips one that is not finite.

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.log("skipped_batches", float(self.skipped_batches))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.state.fn == "fit":
            self.log(
                "skipped_batches", float(self.skipped_batches), sync_dist=True, reduce_fx="max"
            )

    def on_train_epoch_end(self) -> None:
        has_stepped, self._has_stepped = self._has_stepped, False
        if not has_stepped and self._is_skipping and self.trainer.max_epochs == -1:
            raise ValueError("every batch of this epoch was skipped, so the fit would never learn")
