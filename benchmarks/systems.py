"""Identifying real systems:  python benchmarks/systems.py [SECTION ...] --data FOLDER

A score is the RMSE of a free simulation of the test record, in float32. The yardstick gets as much
time as the fit took. `--model N` picks a seed, and `--eager` leaves the yardstick out.
"""

import statistics
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import main, seed
from lightning.pytorch import Trainer
from plain_shooting import PlainShooting
from simulated_systems import SHORT, SYSTEMS
from torch import Tensor

import torchpfgpf as pf


def _simulation(system: pf.StateSpaceModel, z: Tensor, u: Tensor, known: int) -> tuple[Tensor, str]:
    """The readings after the first ``known`` ones, which set the state; and a report."""
    start, filt = time.perf_counter(), pf.PFGPF(system)
    with torch.no_grad():
        state = filt(z[:known], u[:known], generator=seed(0)).state
        found = filt.forecast(state, len(z) - known, u[known:], seed(1), parallel=True).observations
    covered = pf.metrics.coverage(found.mean, found.std, z[known:].view_as(found.mean)).mean()
    return found.mean, f"simulated in {time.perf_counter() - start:.1f}; {covered:.1%} covered"


def _compare(
    args: Namespace, fit: Tensor, test: Tensor, known: int, scored: int | None = None
) -> None:
    """On rows of (z, u). The median is of the error over so many ``scored`` rows."""
    torch.set_default_dtype(torch.float32)
    (z, u), errors = test.float().unbind(1), {}
    for number in map(int, args.model or (131, 132, 133)):
        torch.manual_seed(number)
        start, system = time.perf_counter(), pf.models.NeuralSystem.identify(*fit.unbind(1))
        taken = time.perf_counter() - start
        mean, report = _simulation(system, z, u, known)
        print(f"seed {number}: {system.order} states, fitted in {taken:.0f} s and {report}")
        means = {"ours": mean[:, 0]}
        if not args.eager:
            means["plain"] = PlainShooting(*fit.float().unbind(1), taken).simulate(z, u, known)
        for name, mean in means.items():
            squares = (mean - z[known:]).square()
            errors.setdefault(name, []).append(float(squares[:scored].mean().sqrt()))
            whole = f", and {squares.mean().sqrt():.3g} on all of it" if scored else ""
            print(f"  {name} {errors[name][-1]:.3g}{whole}", flush=True)
    print("medians:", *(f"{name} {statistics.median(v):.3g}" for name, v in errors.items()))


def _columns(args: Namespace, path: str, *names: str) -> Tensor:
    if args.data is None:
        raise SystemExit("pass --data")
    return torch.tensor(pd.read_csv(Path(args.data) / path)[list(names)].to_numpy())


def _in_halves(args: Namespace, rows: Tensor) -> None:
    half = len(rows) // 2
    _compare(args, rows[:half], rows[half - 30 :], 30)


def furnace(args: Namespace) -> None:
    """the gas furnace, from its first half"""
    _in_halves(args, _columns(args, "small_systems/gas_furnace.csv", "CO2", "InputGasRate"))


def ball(args: Namespace) -> None:
    """the ball and beam, from its first half"""
    _in_halves(
        args, torch.tensor(np.loadtxt(Path(args.data) / "small_systems/ballbeam.dat")).flip(1)
    )


def tanks(args: Namespace) -> None:
    """the cascaded tanks, in V"""
    rows = _columns(args, "cascaded_tanks/dataBenchmark.csv", "yEst", "uEst", "yVal", "uVal")
    _compare(args, rows[:, :2], rows[:, 2:], 50)


def silverbox(args: Namespace) -> None:
    """the first 32,000 rows of Silverbox's arrow, in mV"""
    rows = 1000 * _columns(args, "silverbox/SNLS80mV.csv", "V2", "V1")
    _compare(args, rows[40_650:105_712], rows[100:40_575], 50, 32_000 - 50)


def _through_the_likelihood(z: Tensor, u: Tensor) -> pf.StateSpaceModel:
    """The recipe in the manual."""
    system = pf.models.NeuralSystem.from_data(z, u)
    module = pf.training.FilterModule(pf.PFGPF(system, 32), horizon=24)
    data = pf.training.SequenceData(z, u, fractions=(1, 0, 0), segment=16, batch_size=64)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    Trainer(accelerator="cpu", max_steps=200, enable_model_summary=False, **quiet).fit(module, data)
    return system


def _simulated(args: Namespace, systems: dict[str, Any], with_rivals: bool) -> None:
    torch.set_default_dtype(torch.float32)
    for name in args.model or systems:
        torch.manual_seed(121)
        fit, (z, u) = (
            [torch.tensor(v).float() for v in systems[name](np.random.default_rng(number))]
            for number in (122, 123)
        )
        start, system = time.perf_counter(), pf.models.NeuralSystem.identify(*fit)
        taken = time.perf_counter() - start
        print(f"{name}: {system.order} states, fitted in {taken:.0f} s")
        found = {"ours": _simulation(system, z, u, 50)}
        found["start"] = _simulation(pf.models.NeuralSystem.from_data(*fit), z, u, 50)
        if with_rivals:
            found["likelihood"] = _simulation(_through_the_likelihood(*fit), z, u, 50)
            plain = PlainShooting(fit[0][:, 0], fit[1][:, 0], min(taken, 30))
            found["plain"] = plain.simulate(z[:, 0], u[:, 0], 50).unsqueeze(-1), ""
        for kind, (mean, report) in found.items():
            error = ((mean - z[50:]) / z.std(0)).square().mean().sqrt()
            print(f"  {kind} {error:.3g}, {report}", flush=True)


def short(args: Namespace) -> None:
    """250 to 512 simulated steps, in standard deviations of their readings; `--model` picks one"""
    _simulated(args, SHORT, with_rivals=not args.eager)


def simulated(args: Namespace) -> None:
    """longer ones, likewise"""
    _simulated(args, SYSTEMS, with_rivals=False)


if __name__ == "__main__":
    main(__doc__, furnace, ball, tanks, silverbox, short, simulated)
