"""Calibrate a robot's noises, gains and range bias without ever seeing where it was.

Pass labyrinth.csv; uwb_tracking.py says where the data are from, and writes that table.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--epochs", type=int, default=8)
args = parser.parse_args()
torch.manual_seed(0)

columns = pf.data.Columns(["range"], ["dt", "speed", "turn_rate", "anchor_x", "anchor_y"])
run = pf.data.read(args.path, columns)
half = run.z.shape[1] // 2
model = pf.models.RangeOnly(
    [*run.states[0, 0].tolist(), 3.1], range_scale=1.0, range_components=3, learn=True
)
pfgpf = pf.PFGPF(model, num_particles=96)


@torch.no_grad()
def plot_errors(label: str) -> None:
    mean = pfgpf(run.z, run.inputs, progress=True).mean
    errors = (mean[0, half:, :2] - run.states[0, half:]).norm(dim=-1)
    label = f"{label}: RMSE {errors.square().mean().sqrt():.3f} m"
    plt.hist(errors, bins=60, range=(0, 0.4), alpha=0.6, label=label)
    print(label)


plot_errors("nominal")
module = pf.training.FilterModule(
    pfgpf,
    window=16,
    max_grad_norm=5.0,
    optimizer=partial(torch.optim.Adam, lr=0.05),
    lr_scheduler=partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.75),
)
data = pf.training.SequenceData(
    run.z[:, :half], run.inputs[:, :half], fractions=(1, 0, 0), segment=64, batch_size=64
)
Trainer(accelerator="cpu", max_epochs=args.epochs, logger=False, enable_checkpointing=False).fit(
    module, data
)
plot_errors("calibrated")
plt.xlabel("position error on the second half (m)")
plt.legend()
plt.savefig("uwb_calibration.png")
