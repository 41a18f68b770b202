"""Track a real robot from its odometry and its ranges to four radio anchors.

The data are Tim Pfeifer's "Indoor UWB" run (TU Chemnitz, CC BY-SA 4.0), from the GitHub
repository TUC-ProAut/libRSF. Pass its Data_Indoor_UWB.txt, and this also writes labyrinth.csv,
the same run as one table for the command line. Or pass that table.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchpfgpf as pf


def as_table(published: Path) -> pd.DataFrame:
    lines = [line.split() for line in published.read_text().splitlines() if line.strip()]
    ranges, wheels, truth = (
        np.array([line[1:] for line in lines if line[0] == kind], dtype=float)
        for kind in ("range2", "odom2diff", "gt2")
    )
    return pd.DataFrame(
        {
            "time": ranges[:, 0],
            "dt": np.diff(ranges[:, 0], prepend=0),
            "speed": (wheels[:, 1] + wheels[:, 2]) / 2,
            # The true track fits this turn rate, which is not the one that the data's notes imply.
            "turn_rate": (wheels[:, 2] - wheels[:, 1]) / (2 * wheels[:, 4]),
            "anchor_x": ranges[:, 3],
            "anchor_y": ranges[:, 4],
            "range": ranges[:, 1],
            "true_x": truth[:, 1],
            "true_y": truth[:, 2],
        }
    ).round(6)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path)
path = parser.parse_args().path
if path.suffix == ".txt":
    as_table(path).to_csv("labyrinth.csv", index=False)
    path = Path("labyrinth.csv")

columns = pf.data.Columns(["range"], ["dt", "speed", "turn_rate", "anchor_x", "anchor_y"])
run = pf.data.read(path, columns, torch.float64)
model = pf.models.RangeOnly(prior_mean=[*run.states[0, 0].tolist(), 3.1])
pfgpf = pf.PFGPF(model)
result = pfgpf(run.z, run.inputs, generator=torch.Generator().manual_seed(0), progress=True)

squares = (result.mean[0, :, :2] - run.states[0]).square().sum(-1)
print(f"Position RMSE on the second half: {squares[len(squares) // 2 :].mean().sqrt():.3f} m")
last = pf.Estimate(result.mean[0, -300:], result.std[0, -300:], result.cov[0, -300:])
pf.plots.tracks(last, run.states[0, -300:]).savefig("uwb_tracking.png")
