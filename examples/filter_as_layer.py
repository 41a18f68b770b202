"""A filter between an encoder and a head, trained end to end in a plain PyTorch loop.

A dot drifts along a strip of noisy pixels. The task is its velocity, which no one frame shows.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import trange

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--updates", type=int, default=300)
updates = parser.parse_args().updates
torch.manual_seed(0)

MOTION = [[0.9, 0.3], [-0.3, 0.9]]
world = pf.models.LinearGaussian(MOTION, [0.0, 0.05], [[1.0, 0.0]], 1.0, prior_cov=0.3)


def films(count: int) -> tuple[Tensor, Tensor]:
    x, _ = world.simulate(30, count)
    frames = torch.exp(-4 * (x[..., :1] - torch.linspace(-2, 2, 24)) ** 2)
    return frames + 0.3 * torch.randn_like(frames), x[..., 1]


class Tracker(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(24, 32), nn.ReLU(), nn.Linear(32, 1))
        model = pf.StateSpaceModel(
            pf.Gaussian([0.0, 0.0], 0.3),
            pf.GaussianTransition(MOTION, pf.LearnableCovariance([0.1, 0.1])),
            pf.GaussianObservation(
                lambda x: x[..., :1].asinh(), pf.LearnableCovariance(0.3), observed=[0]
            ),
        )
        self.filter = pf.PFGPF(model, 64)
        self.head = nn.Linear(2, 1)

    def forward(self, frames: Tensor) -> Tensor:
        return self.head(self.filter(self.encoder(frames)).mean).squeeze(-1)


tracker = Tracker()
optimizer = torch.optim.Adam(tracker.parameters(), lr=0.01)
for _ in trange(updates):
    frames, velocity = films(16)
    optimizer.zero_grad()
    nn.functional.mse_loss(tracker(frames), velocity).backward()
    optimizer.step()

frames, velocity = films(64)
with torch.no_grad():
    found = tracker(frames)
print(
    f"Velocity RMSE {(found - velocity).square().mean().sqrt():.2f}; its spread is "
    f"{velocity.std():.2f}"
)
plt.plot(velocity[0], "k--", label="true")
plt.plot(found[0], label="estimate")
plt.gca().set(xlabel="frame", ylabel="velocity")
plt.legend()
plt.savefig("filter_as_layer.png")
