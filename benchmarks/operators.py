"""Operators and reads of a step:  python benchmarks/operators.py [--device cuda]

On a GPU, a small batch's time follows these counts. A CPU takes an accelerator's branches here.
Views are not counted, since they launch nothing.
"""

from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from common import Calls, main, seed
from deep_models import Markov
from small_models import CASES
from stand_in import Reads, as_accelerator, as_captured
from torch import Tensor

import torchpfgpf as pf

BEFORE, STEPS = 33, 10  # No audit is due between the steps 33 and 63.
Run = Callable[[pf.Filter, pf.FilterState, Tensor], object]


@torch.no_grad()
def in_a_call(filt: pf.Filter, state: pf.FilterState, z: Tensor) -> None:
    filt(z, state=state, keep_cov=False)


@torch.no_grad()
def online(filt: pf.Filter, state: pf.FilterState, z: Tensor) -> None:
    for row in z.unbind(1):
        state = filt.step(state, row)


def captured(filt: pf.Filter, state: pf.FilterState, z: Tensor) -> None:
    with as_captured(takes_branches=False):
        online(filt, state, z)


def with_backward(filt: pf.Filter, state: pf.FilterState, z: Tensor) -> None:
    filt(z, state=state, keep_cov=False).log_likelihood.sum().backward()


def counts(filt: pf.Filter, z: Tensor, run: Run) -> tuple[float, float, int]:
    """A step's operators and reads, and the reads that a call makes beside those of its steps."""
    with torch.no_grad():
        state = filt(z[:, :BEFORE]).state
    found = []
    for steps in (STEPS, STEPS, 2 * STEPS):  # The first makes the tables.
        with Calls() as calls, Reads() as reads:
            run(filt, state, z[:, BEFORE : BEFORE + steps])
        found.append((calls.kernels, len(reads.found)))
    _, (short, few), (long, many) = found
    return (long - short) / STEPS, (many - few) / STEPS, 2 * few - many


def ordinary(args: Namespace) -> None:
    """operators a step; reads a step; other reads of a call"""
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(73)
    pendulum, network = CASES["pendulum"].model, Markov(16, 88)
    (deep := network.model()).network = network
    bounded = partial(pf.PFGPF, num_particles=32, bounded_cost=True)
    rows = {
        "pendulum, in a call": (pf.PFGPF(pendulum()), 8, in_a_call),
        "pendulum, online": (pf.PFGPF(pendulum()), 8, online),
        "pendulum, replayed from a capture": (pf.PFGPF(pendulum()), 8, captured),
        "pendulum, by the EKF": (pf.EKF(pendulum()), 8, in_a_call),
        "pendulum, 256 with 1% outliers": (pf.PFGPF(pendulum()), 256, in_a_call),
        "chorales' model, and backward": (bounded(deep), 16, with_backward),
    }
    for name, (filt, batch, run) in rows.items():
        if run is captured and args.device != "cpu":
            continue  # `gpu_steps.py` makes a real one.
        z = filt.model.simulate(BEFORE + 2 * STEPS, batch, generator=seed(74))[1].detach()
        if "outliers" in name:
            z = z + 3 * (torch.rand(z.shape, generator=seed(75)) < 0.01)
        with as_accelerator() if args.device == "cpu" else nullcontext():
            operators, reads, others = counts(filt.to(args.device), z.to(args.device), run)
        print(f"{name:36}{operators:8.0f}{reads:8.1f}{others:8}", flush=True)


if __name__ == "__main__":
    main(__doc__, ordinary)
