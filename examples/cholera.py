"""Fifty years of cholera in Dhaka, by the model of King, Ionides, Pascual and Bouma (2008).

python examples/cholera.py FOLDER [--passes 16]

The folder holds dacca.csv, covars.csv and covart.csv, from pypomp/data/dacca in the GitHub
repository pypomp/pypomp; the data are Menno Bouma's. With `--passes`, the 18 rates and noises
start from wrong values, and are fitted again.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from torch import distributions as td
from torch import nn

import torchpfgpf as pf

STEPS, DT = 20, 1 / 240  # Euler steps in a month, and their length in years.
# Recovery, loss of immunity, death from cholera, and the noises of transmission and of the reports.
RATES = [20.8, 19.1, 0.06, 3.13, 0.23]
TREND, TRANSMISSION = -0.498, [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]  # The first is for a century.
RESERVOIR = [0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]
SHARES, DEATH = [0.621, 0.378, 0.000843, 0.000972, 1.16e-7], 0.02


class Cholera(pf.StateSpaceModel):
    """The states are the susceptible, the ill, three stages of immunity, and a month's deaths."""

    def __init__(self, population: float) -> None:
        start = [population * share / sum(SHARES) for share in SHARES] + [0.0]
        super().__init__(
            pf.Gaussian(start, 0.0),
            pf.Transition(self.month),
            pf.Observation(self.report, observed=[5]),
            support=td.constraints.nonnegative,
        )
        self.log_rates = nn.Parameter(torch.tensor(RATES).log())
        self.log_transmission = nn.Parameter(torch.tensor([TREND, *TRANSMISSION]))
        self.log_reservoir = nn.Parameter(torch.tensor(RESERVOIR).log())

    def month(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        recovery, waning, fatality, noise, _ = self.log_rates.exp()
        # Each row of a sequence has the same inputs, so one serves them all.
        u = u[..., :1, :].unflatten(-1, (STEPS, -1))
        population, growth, seasons = u[..., 0], u[..., 1], u[..., 2:]
        contact = (seasons @ self.log_transmission).exp() * DT
        contact = (contact + noise * DT**0.5 * torch.randn(*x.shape[:-1], STEPS).to(x)) / population
        reservoir = (seasons[..., 1:] @ self.log_reservoir).exp() * DT
        births = (growth + DEATH * population) * DT
        kept, cured, lost = 1 - DEATH * DT, recovery * DT, 3 * waning * DT
        ill, immune = kept - cured - fatality * DT, kept - lost
        s, i, r1, r2, r3, _ = x.unbind(-1)
        total = 0
        for beta, omega, born in zip(
            *(v.unbind(-1) for v in (contact, reservoir, births)), strict=True
        ):
            infections, total = (omega + beta * i) * s, total + i
            s, i, r1, r2, r3 = (
                (kept * s + born - infections + lost * r3).relu(),
                (ill * i + infections).relu(),
                immune * r1 + cured * i,
                immune * r2 + lost * r1,
                immune * r3 + lost * r2,
            )
        return torch.stack([s, i, r1, r2, r3, fatality * DT * total], -1)

    def report(self, x: torch.Tensor) -> td.Normal:
        return td.Normal(x[..., 5:], self.log_rates[4].exp() * x[..., 5:] + 1e-6)


def read(folder: Path) -> tuple[np.ndarray, torch.Tensor, torch.Tensor]:
    """The months, their deaths, and the covariates at the start of each Euler step."""
    table, covariates = pd.read_csv(folder / "dacca.csv"), pd.read_csv(folder / "covars.csv")
    covariates["trend"] /= 100
    known, times = (
        pd.read_csv(folder / "covart.csv")["."],
        1891 + DT * np.arange(STEPS * len(table)),
    )
    names = ["pop", "dpopdt", "trend", *(f"seas_{number}" for number in range(1, 7))]
    rows = np.stack([np.interp(times, known, covariates[name]) for name in names], 1)
    deaths = torch.tensor(table["cholera.deaths"].to_numpy()).double()
    return table["time"].to_numpy(), deaths, torch.tensor(rows).reshape(len(table), -1)


@torch.no_grad()
def report(title: str) -> None:
    totals = [v(z, u).log_likelihood for v in (pf.PFGPF(model), pf.BootstrapFilter(model, 10_000))]
    print(f"{title}: PFGPF {totals[0]:.1f}, bootstrap filter {totals[1]:.1f}", flush=True)


def fit(filter: pf.Filter, window: int, rate: float) -> None:
    """By Adam, with an update for each ``window`` of months."""
    windows = list(zip(z.split(window), u.split(window), strict=True))
    optimizer = torch.optim.Adam(model.parameters(), rate, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.passes * len(windows))
    for _ in range(args.passes):
        state = None
        for deaths, covariates in windows:
            optimizer.zero_grad()
            result = filter(deaths, covariates, state=state)
            result.log_likelihood.neg().backward()
            optimizer.step()
            schedule.step()
            state = result.state.detach()
        print(f"{time.perf_counter() - begun:.0f} s: {state.log_likelihood:.1f}", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--passes", type=int, default=0)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)
torch.set_default_dtype(torch.float64)
months, z, u = read(args.folder)
model = Cholera(float(u[0, 0]))
report("Log-likelihood at the published values")

if args.passes:
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.2 * torch.randn_like(weight).sign()
    report("At the start")
    begun = time.perf_counter()
    # PFGPF's smooth gradient goes most of the way. The bootstrap filter's is noisy, but its
    # likelihood has the true peak.
    fit(pf.PFGPF(model, 256), 150, 0.03)
    report("After PFGPF")
    fit(pf.BootstrapFilter(model, 3000), 150, 0.02)
    report("After the bootstrap filter")

with torch.no_grad():
    predicted = pf.PFGPF(model).innovations(z, u).observations
    low, middle, high = predicted.quantile([0.025, 0.5, 0.975])[..., 0]
plt.figure(figsize=(11, 3.5), layout="constrained")
plt.fill_between(months, low, high, alpha=0.3, lw=0, label="95% interval, a month ahead")
plt.plot(months, middle, lw=0.8, label="median")
plt.plot(months, z, "k.", ms=2, label="reported")
plt.ylabel("deaths from cholera")
plt.legend()
plt.savefig("cholera.png")
