"""A filter as a layer: a small network sets its noises, and true positions train the two together.

The data are a Segway's wheels and GPS from the NCLT recordings (Carlevaris-Bianco, Ushani and
Eustice, 2016), as the GitHub repository SongJgit/KalmanNet4SensorFusion has processed them. FOLDER
holds a file for each day, with a row a second: `val_*.npz` to train on, and `test_*.npz` to score.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

import torchpfgpf as pf

LAGS, CROP, BATCH, UPDATES = (1, 4, 16, 64, 256), 512, 8, 300


def load(path: Path) -> Tensor:
    """[T, 6]: the GPS fix, the true position, and the wheels' move, all from the start on."""
    day = {name: torch.tensor(value).float() for name, value in np.load(path).items()}
    speed, heading = day["wheel"][:, :2].mean(1), day["wheel"][:, 2]
    move = speed.unsqueeze(1) * torch.stack([heading.cos(), heading.sin()], 1)
    start = day["ground_truth"][0]
    return torch.cat([day["filtered_gps"] - start, day["ground_truth"] - start, move], 1)


def turned(move: Tensor, by: Tensor) -> Tensor:
    """Their product as complex numbers, which scales and turns a move."""
    return by[..., :1] * move + by[..., 1:] * torch.stack([-move[..., 1], move[..., 0]], -1)


def features(gps: Tensor, move: Tensor) -> Tensor:
    """Of the past alone: how far the GPS has strayed from the wheels, and how often it was lost."""
    is_lost, time = gps.isnan().any(-1), torch.arange(gps.shape[1])
    last_fix = (time * ~is_lost).cummax(1).values.unsqueeze(-1)
    offset = (gps - move.cumsum(1)).nan_to_num().take_along_dim(last_fix, 1)
    strayed = [(offset - offset[:, (time - lag).clamp(min=0)]).norm(dim=-1) for lag in LAGS]
    lost = [avg_pool1d(pad(is_lost.float(), (lag - 1, 0)), lag, 1) for lag in LAGS[1:]]
    return torch.stack([*strayed, *lost, move.norm(dim=-1)], -1).log1p()


class Dynamics(nn.Module):
    """The states are pairs: the position, the wheels' error, and the GPS's. Both errors fade."""

    def __init__(self) -> None:
        super().__init__()
        self.memory = nn.Parameter(torch.full((2,), 4.0))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        position, slip, bias = x.chunk(3, -1)
        move, keep = u[..., :2], self.memory.sigmoid()
        return torch.cat([position + move + turned(move, slip), keep[0] * slip, keep[1] * bias], -1)


class Navigator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.calibration = nn.Parameter(torch.zeros(2))
        self.noises = pf.NeuralFunction(
            2 * len(LAGS),
            4,
            base=nn.Parameter(torch.zeros(4, 2 * len(LAGS))),
            hidden_sizes=[8],
        )
        self.levels = nn.Parameter(torch.tensor([0.2, 0.01, 1.0, 1.0]).log())
        # The inputs are the move, the three pairs' process variances, and the GPS's variance.
        model = pf.StateSpaceModel(
            pf.Gaussian([0.0] * 6, [1.0, 1.0, 0.01, 0.01, 25.0, 25.0]),
            pf.GaussianTransition(Dynamics(), lambda x, u: u[..., 2:5].repeat_interleave(2, -1)),
            pf.GaussianObservation(
                torch.eye(2).repeat(1, 3) * torch.tensor([1, 1, 0, 0, 1, 1]),
                lambda x, u: u[..., 5:],
            ),
        )
        self.filter = pf.PFGPF(model)

    def forward(self, gps: Tensor, move: Tensor) -> Tensor:
        """Positions [B, T, 2]."""
        move = move + turned(move, 0.1 * self.calibration)
        log_std = self.levels + self.noises(features(gps, move.detach()))
        inputs = torch.cat([move, (2 * log_std.clamp(-7, 7)).exp()], -1)
        return self.filter(gps, inputs, keep_cov=False).mean[..., :2]


def crop(days: list[Tensor]) -> Tensor:
    """A stretch that starts at the origin. Its GPS errors are up to four times as large, since two
    days cannot show how bad those get."""
    day = days[torch.tensor([float(len(day)) for day in days]).multinomial(1)]
    first = int(torch.randint(len(day) - CROP + 1, ()))
    gps, truth, move = day[first : first + CROP].chunk(3, 1)
    gps = truth + (gps - truth) * 4 ** torch.rand(())
    return torch.cat([gps - truth[0], truth - truth[0], move], 1)


def train(navigator: Navigator, days: list[Tensor], updates: int = UPDATES) -> None:
    optimizer = torch.optim.Adam(navigator.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        gps, truth, move = torch.stack([crop(days) for _ in range(BATCH)]).chunk(3, -1)
        optimizer.zero_grad()
        (navigator(gps, move) - truth).square().mean().sqrt().backward()
        nn.utils.clip_grad_norm_(navigator.parameters(), 1.0)
        optimizer.step()
        schedule.step()


@torch.no_grad()
def tracked(navigator: Navigator, day: Tensor) -> tuple[Tensor, float]:
    """Its positions [T, 2], and their RMSE for one coordinate."""
    gps, truth, move = day.unsqueeze(0).chunk(3, -1)
    found = navigator(gps, move)
    return found[0], float((found - truth).square().mean().sqrt())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--updates", type=int, default=UPDATES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    navigator = Navigator()
    train(navigator, [load(v) for v in sorted(args.folder.glob("val_*.npz"))], args.updates)
    paths = sorted(args.folder.glob("test_*.npz"))
    figure, axes = plt.subplots(1, len(paths), figsize=(11, 4), layout="constrained", squeeze=False)
    for ax, path in zip(axes[0], paths, strict=True):
        found, error = tracked(navigator, day := load(path))
        print(title := f"{path.stem}: RMSE {error:.2f} m")
        ax.plot(*day[:, :2].T, ".", color="0.7", markersize=1, label="GPS")
        ax.plot(*day[:, 2:4].T, "k", linewidth=0.8, label="true")
        ax.plot(*found.T, linewidth=0.8, label="filtered")
        ax.set(title=title, xlabel="m", aspect="equal")
    axes[0, 0].legend()
    figure.savefig("segway.png")


if __name__ == "__main__":
    main()
