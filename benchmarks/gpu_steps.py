"""The time, memory, waits and kernels of a step in float32, for `scripts/gpu`.

A step is the mean of a few that follow a first one. Each contender has a share of the time, and
leaves out the batches that would not fit in it.
"""

import argparse
import importlib.metadata
import importlib.util
import platform
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from common import peak_megabytes, seconds, seed
from deep_models import Markov
from literal import literal_flow
from plain import bootstrap
from small_models import CASES
from stand_in import Reads, as_accelerator
from torch import Tensor
from torch import distributions as td
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

import torchpfgpf as pf

STARTED = time.monotonic()
DISTINCT = 64  # A larger batch repeats so many sequences, with other draws.
Call = Callable[[], object]
# For data [n, 1 + T, M] and the rows [B] of it that make a batch: a call, and the steps it takes.
Contender = Callable[[Tensor, Tensor], tuple[Call, int]]


class Work(NamedTuple):
    z: Tensor
    batches: tuple[int, ...]
    contenders: dict[str, Contender]  # The first also runs on the CPU, and is profiled.


def updating(module: torch.nn.Module, total: Callable[[], Tensor], learns: bool) -> Call:
    if not learns:
        return torch.no_grad()(total)
    optimiser = torch.optim.Adam(module.parameters(), 1e-5)

    def update() -> None:
        optimiser.zero_grad()
        total().mean().neg().backward()
        optimiser.step()

    return update


def filtering(filt: pf.Filter, learns: bool = False, steps: int | None = None) -> Contender:
    def prepare(z: Tensor, rows: Tensor) -> tuple[Call, int]:
        with torch.no_grad():
            state = filt.to(z.device)(z[:, :1]).state[rows]
        rest = z[rows, 1:][:, :steps]

        def total() -> Tensor:
            return filt(rest, state=state, keep_cov=False).log_likelihood

        return updating(filt, total, learns), rest.shape[1]

    return prepare


def plainly(
    model: pf.StateSpaceModel, count: int, move: Callable, score: Callable, learns: bool = False
) -> Contender:
    """``move(x)`` draws the next states, and ``score(x, z)`` is the log-likelihood."""

    def prepare(z: Tensor, rows: Tensor) -> tuple[Call, int]:
        x, rest = (
            model.to(z.device).prior(z.new_empty(len(rows), count, 1)).sample(None),
            z[rows, 1:],
        )

        def total() -> Tensor:
            found = bootstrap(
                x, lambda x, t: move(x), lambda x, t: score(x, rest[:, t, None]), rest
            )
            return sum(row[2] for row in found)

        return updating(model, total, learns), rest.shape[1]

    return prepare


def simulated(model: pf.StateSpaceModel, steps: int, count: int) -> Tensor:
    with torch.no_grad():
        return model.simulate(1 + steps, count, generator=seed(71))[1]


def pendulum(is_small: bool) -> Work:
    case, model = CASES["pendulum"], CASES["pendulum"].model()
    contenders = {
        "default": filtering(pf.PFGPF(model)),
        "plain bootstrap": plainly(
            model,
            512,
            lambda x: case.f(x) + 1e-3**0.5 * torch.randn_like(x),
            lambda x, z: -0.5 * (z - case.h(x)).square().sum(-1) / 0.04,
        ),
    }
    batches = (1, 4) if is_small else (1, 16, 256, 4096)
    return Work(simulated(model, 4 if is_small else 20, DISTINCT), batches, contenders)


def acoustic(is_small: bool) -> Work:
    model, count = pf.models.Acoustic(), 32 if is_small else 500

    def literal(z: Tensor, rows: Tensor) -> tuple[Call, int]:
        mean = pf.EKF(model).to(z.device).initial_state(len(rows)).mean
        cloud = mean.unsqueeze(1) + torch.randn(len(rows), count, 16, device=z.device)
        cov = 3 * torch.eye(16, device=z.device).expand(len(rows), -1, -1)
        return torch.no_grad()(partial(literal_flow, cloud, cloud, mean, cov, z[rows, 0])), 1

    contenders = {
        "default": filtering(pf.PFGPF(model)),
        "plain bootstrap": plainly(
            model,
            512,
            lambda x: model.transition(x, None).sample(None),
            lambda x, z: -0.5 * (z - model.observation(x, None).mean).square().sum(-1) / 0.01,
        ),
        "as published": filtering(pf.PFGPF.as_published(model, count), steps=1),
        "literal flow": literal,
    }
    batches = (1, 2) if is_small else (1, 16, 256, 4096)
    return Work(simulated(model, 2 if is_small else 6, DISTINCT), batches, contenders)


def deep(is_small: bool) -> Work:
    network = Markov(16, 88)
    model = network.model()
    model.network = network
    contenders = {
        "default": filtering(pf.PFGPF(model, 32, bounded_cost=True), learns=True),
        "plain bootstrap": plainly(
            model,
            32,
            lambda x: network.move(x).rsample(),
            lambda x, z: network.emit(x).log_prob(z).sum(-1),
            learns=True,
        ),
    }
    batches = (1, 4) if is_small else (1, 16, 256, 4096)
    return Work(simulated(model, 2 if is_small else 10, DISTINCT), batches, contenders)


def field(is_small: bool) -> Work:
    size = 1000 if is_small else 10**6
    ready, law = pf.models.Lorenz96(size), partial(td.StudentT, 2.2, scale=0.5)
    sensors = pf.Observation(lambda x: law(x), elementwise=True)
    model = pf.StateSpaceModel(
        ready.prior, ready.transition, sensors, locations=torch.arange(size), period=size
    )
    contenders = {
        "default": filtering(pf.LocalFlowFilter(model, 20)),
        "plain bootstrap": plainly(
            model,
            20,
            lambda x: model.transition(x, None).sample(None),
            lambda x, z: law(x).log_prob(z).sum(-1),
        ),
    }
    print(f"{size:,} states, and 20 members. Thousands of such sequences would fit on no card.")
    return Work(simulated(model, 1, 1), (1, 2) if is_small else (1, 4, 16), contenders)


def profiled(call: Call, device: torch.device) -> tuple[int, list[tuple[float, int, str]]]:
    """How often the host waits in a call; and each kernel's microseconds, launches and name."""
    activities = [ProfilerActivity.CPU] + [ProfilerActivity.CUDA] * (device.type == "cuda")
    with profile(activities=activities) as trace, Reads() as reads:
        call()
    events = trace.key_averages()
    if device.type == "cpu":
        return len(reads.found), [(v.self_cpu_time_total, v.count, v.key) for v in events]
    # The profiler itself ends on a cudaDeviceSynchronize.
    waits = sum(
        v.count for v in events if v.key.endswith(("StreamSynchronize", "EventSynchronize"))
    )
    kernels = [v for v in events if v.device_type == DeviceType.CUDA]
    return waits, [(v.self_device_time_total, v.count, v.key) for v in kernels]


def peak(call: Call, device: torch.device) -> float:
    """In MB, beyond what was held before."""
    if device.type == "cpu":
        return peak_megabytes(call)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20


def measure(
    name: str, contender: Contender, work: Work, device: torch.device, until: float, is_whole: bool
) -> list[str]:
    """Print a row for each batch, with only the time unless it ``is_whole``. Returns the tables of
    kernels."""
    z, tables, pace = work.z.to(device), [], 0.0
    for batch in work.batches:
        label = f"{name:20}{batch:9}"
        if time.monotonic() + pace * batch * (2 + is_whole) > until and pace:
            print(f"{label}  left out, for lack of time")
            continue
        try:
            call, steps = contender(z[:batch], torch.arange(batch, device=device) % len(z))
            taken = seconds(call, repeats=1)
            if taken < 1 or is_whole:
                taken = seconds(call, repeats=5 if taken < 0.2 else 1)
            row, pace = f"{label}{1000 * taken / steps:12.3f}", taken / batch
            if is_whole:
                waits, kernels = profiled(call, device)
                launches = sum(count for _, count, _ in kernels)
                row += f"{peak(call, device):10.1f}{launches / steps:10.0f}{waits:8} in {steps}"
                tables.append(f"\n{name}, {batch} sequences: microseconds and launches a step")
                for spent, count, kernel in sorted(kernels, reverse=True)[:10]:
                    tables[-1] += f"\n{spent / steps:12.1f}{count / steps:8.1f}  {kernel[:110]}"
        except (torch.OutOfMemoryError, MemoryError):
            print(f"{label}  out of memory")
            break
        print(row)
    return tables


def describe(device: torch.device) -> None:
    if device.type == "cuda" and not torch.cuda.is_available():
        sys.exit("torch sees no CUDA device. `scripts/gpu --device cpu` rehearses without one.")
    print(torch.cuda.get_device_name() if device.type == "cuda" else "A rehearsal on the CPU")
    print(f"Python {platform.python_version()}, {torch.get_num_threads()} CPU threads")
    for name in ("torch", "triton", "lightning", "numpy", "jsonargparse", "zuko"):
        print(
            name, importlib.metadata.version(name) if importlib.util.find_spec(name) else "absent"
        )


def main() -> None:
    works = {make.__name__: make for make in (pendulum, acoustic, deep, field)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="?", choices=works, help="without one, describe the machine")
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--seconds", type=float, default=100)
    args = parser.parse_args()
    if args.work is None:
        return describe(args.device)
    warnings.simplefilter("ignore")
    td.Distribution.set_default_validate_args(False)  # Or the plain filter would wait for checks.
    torch.manual_seed(72)
    is_rehearsal, end = args.device.type == "cpu", STARTED + 0.8 * args.seconds - 5
    work = works[args.work](is_rehearsal)
    print(f"{'':20}{'sequences':>9}{'ms':>12}{'peak MB':>10}{'launches':>10}  waits in steps")
    for done, (name, contender) in enumerate(work.contenders.items()):
        share = (end - time.monotonic()) / (2 if not done else len(work.contenders) - done + 1)
        with as_accelerator() if is_rehearsal else nullcontext():
            tables = measure(name, contender, work, args.device, time.monotonic() + share, True)
        if name != "plain bootstrap":
            print(*tables[:: max(len(tables) - 1, 1)], "", sep="\n")
    measure(
        "default, on the CPU", work.contenders["default"], work, torch.device("cpu"), end, False
    )
    return None


if __name__ == "__main__":
    main()
