"""A recurrent world model, learned from images and actions, that then imagines ahead.

A ball on a spring is pushed about, and filmed in 12 x 12 noisy pixels. The model's state is a GRU's
memory, which has no noise of its own, beside a few noisy coordinates.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch import distributions as td
from tqdm import trange

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--updates", type=int, default=600)
updates = parser.parse_args().updates
torch.manual_seed(0)
MEMORY, NOISY, SIDE, NOISE = 12, 4, 12, 0.1


def films(count: int, steps: int) -> tuple[Tensor, Tensor]:
    """Frames [B, T, 1, SIDE, SIDE], and the pushes [B, T, 2] that came before them."""
    (place, speed), pushes = 0.3 * torch.randn(2, count, 2), torch.randn(count, steps, 2)
    axis, frames = torch.linspace(-1.2, 1.2, SIDE), []
    for push in pushes.unbind(1):
        speed = 0.95 * speed - 0.4 * place + 0.08 * push
        place = place + 0.4 * speed
        across, down = (-6 * (axis - place.unsqueeze(-1)) ** 2).exp().unbind(1)
        frames.append(down.unsqueeze(-1) * across.unsqueeze(-2))
    clean = torch.stack(frames, 1).unsqueeze(2)
    return clean + NOISE * torch.randn_like(clean), pushes


class Dynamics(nn.Module):
    """Like the decoder, it is written for one batch axis."""

    def __init__(self) -> None:
        super().__init__()
        self.cell, self.head = nn.GRUCell(NOISY + 2, MEMORY), nn.Linear(MEMORY, 2 * NOISY)

    def forward(self, x: Tensor, push: Tensor) -> td.Normal:
        memory, noisy = x.split([MEMORY, NOISY], 1)
        memory = self.cell(torch.cat([noisy, push], 1), memory)
        mean, spread = self.head(memory).chunk(2, 1)
        spread = torch.cat([torch.zeros_like(memory), nn.functional.softplus(spread) + 0.01], 1)
        return td.Normal(torch.cat([memory, mean], 1), spread)


decoder = nn.Sequential(
    nn.Linear(MEMORY + NOISY, 64),
    nn.SiLU(),
    nn.Linear(64, SIDE * SIDE),
    nn.Unflatten(1, (1, SIDE, SIDE)),
)
model = pf.StateSpaceModel(
    pf.Gaussian([0.0] * (MEMORY + NOISY), [0.0] * MEMORY + [1.0] * NOISY),
    pf.Transition(Dynamics()),
    pf.GaussianObservation(decoder, NOISE**2),
)
pfgpf = pf.PFGPF(model, 32, bounded_cost=True)
optimizer = torch.optim.Adam(pfgpf.parameters())
for update in trange(updates):
    optimizer.zero_grad()
    pfgpf(*films(8, 12)).log_likelihood.mean().neg().backward()
    nn.utils.clip_grad_norm_(pfgpf.parameters(), 100.0)
    optimizer.param_groups[0]["lr"] = 0.01 * min(1, 2 * (1 - update / updates))
    optimizer.step()

frames, pushes = films(32, 18)
with torch.no_grad():
    seen = pfgpf(frames[:, :6], pushes[:, :6])
    imagined = pfgpf.forecast(seen.state, 12, pushes[:, 6:]).observations.mean
errors = [
    (guess - frames[:, 6:]).square().mean().sqrt() for guess in (imagined, frames.mean((0, 1)))
]
print(
    f"RMSE of 12 imagined frames {errors[0]:.3f}; of the mean frame {errors[1]:.3f}; noise {NOISE}"
)

figure, axes = plt.subplots(4, figsize=(8, 4), layout="constrained")
for index, ax in enumerate(axes):
    film = imagined[index // 2] if index % 2 else frames[index // 2, 6:]
    ax.imshow(torch.cat(list(film[:, 0]), 1), cmap="gray", vmin=0, vmax=1)
    ax.set(xticks=[], yticks=[], ylabel="imagined" if index % 2 else "filmed")
axes[0].set(title="Twelve steps ahead, after six frames, from the pushes alone")
figure.savefig("world_model.png")
