"""Forecasting 297 frames of a person's walk from the first 3, by dynamics trained over a horizon.

The file is mocap35.mat, from the GitHub repository uncbiag/neuro_shooting. It holds subject 35 of
the CMU Graphics Lab's recordings, as prepared by Wang, Fleet and Hertzmann (2007) and by Yildiz,
Heinonen and Lähdesmäki (2019).
"""

import argparse
from copy import deepcopy
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from scipy.io import loadmat
from torch import Tensor, nn

import torchpfgpf as pf

STATES, SEEN, HORIZON = 10, 3, 100


def load(path: Path) -> list[Tensor]:
    """The sequences [B, T, M] to train on, to choose the weights by, and to test."""
    parts = loadmat(path)
    return [torch.tensor(parts[name]).float() for name in ("Xtr", "Xval", "Xtest")]


class Readout(nn.Module):
    """A line that starts as the data's principal components, each scaled to a variance of 1."""

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.mean, self.scale = nn.Buffer(rows.mean(0)), rows.var(0).mean().sqrt().item()
        _, sizes, axes = torch.linalg.svd((rows - self.mean) / self.scale, full_matrices=False)
        self.line = nn.Linear(STATES, rows.shape[1])
        self.line.weight = nn.Parameter((axes.T * sizes / len(rows) ** 0.5)[:, :STATES])
        nn.init.zeros_(self.line.bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.mean + self.scale * self.line(x)


def trained(z: Tensor, valid: Tensor, seconds: float, seed: int) -> tuple[pf.Filter, pf.Filter]:
    """The filter of the epoch whose paths lay nearest the ``valid`` ones, and that of the last."""
    torch.manual_seed(seed)
    readout = Readout(z.flatten(0, 1))
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0] * STATES, 1.0),
        pf.GaussianTransition(
            pf.NeuralFunction(STATES, base=1.0), pf.LearnableCovariance([0.003] * STATES)
        ),
        pf.GaussianObservation(readout, pf.LearnableCovariance(0.02 * readout.scale**2)),
    )
    pfgpf = pf.PFGPF(model, 32, bounded_cost=True)
    # Each segment filters as many frames as a forecast will get, and then forecasts.
    data = pf.training.SequenceData(z, fractions=(1, 0, 0), segment=SEEN, batch_size=16, seed=seed)
    epochs = []

    def keep(*_: object) -> None:
        epochs.append((forecast(pfgpf, valid)[1]["the paths' own"], deepcopy(pfgpf)))

    trainer = Trainer(
        accelerator="cpu",
        max_time={"seconds": seconds},
        max_epochs=-1,
        callbacks=[LambdaCallback(on_train_epoch_end=keep)],
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(pf.training.FilterModule(pfgpf, horizon=HORIZON), data)
    return min(epochs, key=lambda epoch: epoch[0])[1], pfgpf


@torch.no_grad()
def forecast(pfgpf: pf.Filter, z: Tensor) -> tuple[pf.Estimate, dict[str, float]]:
    """Of all but the first frames, by 50 paths; and its scores."""
    truth = z[:, SEEN:]
    found = pfgpf.forecast(pfgpf(z[:, :SEEN]).state, truth.shape[1], num_samples=50).observations
    low, high = found.interval(0.95)
    return found, {
        "the mean's MSE": float((found.mean - truth).square().mean()),
        "the paths' own": float((found.samples - truth).square().mean()),
        "covered": float(((low <= truth) & (truth <= high)).float().mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    train, valid, test = load(args.file)
    found, scores = forecast(trained(train, valid, args.seconds, args.seed)[0], test)
    print(*(f"{name} {value:.3g}" for name, value in scores.items()), sep=", ")
    (low, high), frames = found.interval(0.95), range(SEEN, test.shape[1])
    figure, axes = plt.subplots(2, 3, sharex=True, figsize=(10, 4), layout="constrained")
    for ax, column in zip(axes.flat, train.var((0, 1)).topk(6).indices.tolist(), strict=True):
        ax.fill_between(frames, low[0, :, column], high[0, :, column], alpha=0.3, label="95%")
        ax.plot(frames, found.mean[0, :, column], label="forecast")
        ax.plot(test[0, :, column], "k", linewidth=0.8, label="a test walk")
        ax.set(title=f"column {column}")
    axes[0, 0].legend()
    figure.supxlabel("frame")
    figure.savefig("walking.png")


if __name__ == "__main__":
    main()
