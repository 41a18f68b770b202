"""A convolutional network learns Lorenz-96 from heavy-tailed readings, through a local filter."""

import time
from datetime import timedelta

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch import distributions as td

import torchpfgpf as pf

SIZE, STEPS, SEQUENCES = 400, 100, 128


class Convolution(nn.Module):
    """The identity plus gated units on seven neighbouring states. It starts as the identity."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.inner = nn.Conv1d(1, 2 * width, 7, padding=3, padding_mode="circular")
        self.outer = nn.Conv1d(width, 1, 1)
        for weight in self.outer.parameters():
            nn.init.zeros_(weight)

    def forward(self, x: Tensor) -> Tensor:
        gate, value = self.inner(x.reshape(-1, 1, x.shape[-1]) / 5).chunk(2, 1)
        return x + self.outer(nn.functional.silu(gate) * value).view_as(x)


def learned_error(kind: type[pf.Filter], seconds: float, number: int) -> tuple[float, int]:
    """The network's error in one step from unseen states, and the number of updates."""
    torch.manual_seed(number)
    truth, network = pf.models.Lorenz96(SIZE, process_std=0.0), Convolution()
    x = truth.simulate(STEPS, SEQUENCES + 2)[0]
    model = pf.StateSpaceModel(
        truth.prior,
        pf.GaussianTransition(network, pf.LearnableCovariance(1.0)),
        pf.Observation(lambda x: td.StudentT(2.2, x, 0.5), elementwise=True),
        locations=range(SIZE),
        period=SIZE,
    )
    z = model.observation(x[2:], None).sample(None)
    start = time.perf_counter()

    def fading(optimizer: torch.optim.Optimizer) -> torch.optim.lr_scheduler.LambdaLR:
        return torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda _: max(0.0, min(1.0, 2 - 2 * (time.perf_counter() - start) / seconds))
        )

    module = pf.training.FilterModule(
        kind(model, 20, 2.0),
        window=5,
        max_grad_norm=100.0,
        lr_scheduler=fading,
        scheduler_interval="step",
    )
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=-1,
        max_time=timedelta(seconds=seconds),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, pf.training.SequenceData(z, fractions=(1, 0, 0), batch_size=1))
    with torch.no_grad():
        errors = network(x[:2]) - truth.transition(x[:2], None).mean
    return float(errors.square().mean().sqrt()), trainer.global_step
