"""A field of 10,000 states drifts with the wind, and scattered traps count what lives in it.

The state is the logarithm of a density on a torus. No trap lies in the middle, so the spread is
larger there, and downwind of it.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=100)
parser.add_argument("--steps", type=int, default=30)
args = parser.parse_args()
torch.manual_seed(0)
SIDE, waves = args.side, torch.fft.fftfreq(args.side)
BLUR = (-200 * (waves[:, None] ** 2 + waves[: SIDE // 2 + 1] ** 2)).exp()
grid = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE))


def drift(x: Tensor) -> Tensor:
    """A draw of the next state. Its noise is smooth, and needs no covariance matrix."""
    field = x.unflatten(-1, (SIDE, SIDE))
    noise = torch.fft.irfft2(torch.fft.rfft2(torch.randn_like(field)) * BLUR, (SIDE, SIDE))
    return (0.97 * field.roll((1, 1), (-2, -1)) + 3 * noise).flatten(-2)


traps = (torch.rand(SIDE**2) < 0.1) & ((grid - SIDE / 2).norm(dim=1) > SIDE / 5)
model = pf.StateSpaceModel(
    pf.Gaussian(torch.zeros(SIDE**2), 0.0),
    pf.Transition(drift),
    pf.Observation(lambda x: td.Poisson(2 * x[..., traps].exp()), locations=grid[traps]),
    locations=grid,
    period=SIDE,
)
x, z = model.simulate(args.steps)
result = pf.LocalFlowFilter(model, num_members=40, radius=4.0)(z, progress=True)
error, covered = (
    pf.metrics.mse(result.mean, x)[-1].sqrt(),
    pf.metrics.coverage(result.mean, result.std, x),
)
print(f"RMSE {error:.2f}, in a field of size {x[-1].std():.2f}; {covered.mean():.0%} covered")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
shared = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
maps = {"truth": x, "estimate": result.mean, "its standard deviation, and the traps": result.std}
for ax, (title, values), colours in zip(axes, maps.items(), (shared, shared, {}), strict=True):
    figure.colorbar(ax.imshow(values[-1].view(SIDE, SIDE), origin="lower", **colours))
    ax.set_title(title)
axes[2].scatter(*grid[traps].flip(1).T, s=1, color="white")
figure.savefig("field_of_counts.png", dpi=80)
