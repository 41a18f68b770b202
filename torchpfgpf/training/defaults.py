"""The optimiser that a fit gets unless it brings its own."""

import math
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

# Forecasts make gradients uneven, so over a horizon they are clipped. The rate can then start high,
# as long as it fades. Rates of 0.025 to 0.05 did best on held-out parts of a real record.
HORIZON_NORM, HORIZON_RATE = 1.0, 0.03


def adam(parameters: Any) -> Optimizer:
    return torch.optim.Adam(parameters, lr=0.01, decoupled_weight_decay=True)


def progress(trainer: Trainer, step: int) -> float:
    """The share of the fit that is done: of its steps, epochs or time, whichever run out first."""
    timers = [c for c in trainer.callbacks if isinstance(c, Timer) and c.time_remaining()]  # type: ignore[attr-defined]
    done = [0.0, step / trainer.max_steps if trainer.max_steps > 0 else 0.0]
    if step and (trainer.max_epochs or 0) > 0:
        within = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        epochs = trainer.current_epoch + within / trainer.num_training_batches
        done.append(epochs / (trainer.max_epochs or 1))
    done += [t.time_elapsed() / (t.time_elapsed() + (t.time_remaining() or 0)) for t in timers]
    share = min(max(done), 1)
    return trainer.strategy.broadcast(share) if timers else share  # Each rank has its own clock.


def fading(trainer: Trainer, optimizer: Optimizer) -> LambdaLR:
    """Half a cosine over the fit."""
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * progress(trainer, step))) / 2)
