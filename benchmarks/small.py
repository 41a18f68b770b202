"""Small models, default settings, one thread:  python benchmarks/small.py [SECTION ...]

Times are multiples of the plain bootstrap filter's on the same data, with its time a step beside.
"""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from common import Calls, interleaved, main, peak_megabytes, seconds, seed, with_error
from plain import plain_bootstrap
from release import as_of
from small_models import CASES, Case
from torch import Tensor

import torchpfgpf as pf

STEPS = 200


def runs(
    args: Namespace, batches: tuple[int, ...] = (1, 64), steps: int = STEPS
) -> Iterator[tuple[str, Case, Tensor, Tensor | None]]:
    for name in args.model or CASES:
        for batch in batches:
            _, z, u = CASES[name].simulate(steps, batch, seed(11))
            u = None if u is None else u.to(args.device)
            yield f"{name:11}batch of {batch:<3}", CASES[name], z.to(args.device), u


def compare(label: str, case: Case, z: Tensor, u: Tensor | None, **filters: pf.Filter) -> None:
    calls = {name: partial(filt.to(z.device), z, u) for name, filt in filters.items()}
    repeats = 21 if len(z) == 1 else 15  # A short run is more easily disturbed.
    times = interleaved({"plain": partial(plain_bootstrap, case, z, u), **calls}, repeats)
    ratios = "".join(f"  {name} {times[name] / times['plain']:5.2f}" for name in filters)
    print(f"{label} plain {1000 * times['plain'] / z.shape[1]:5.2f} ms{ratios}", flush=True)


@torch.no_grad()
def eager(args: Namespace) -> None:
    """the default PFGPF, the EKF and the UKF"""
    for label, case, z, u in runs(args):
        model = case.model()
        # A Kalman filter sees nothing of a state that only scales the readings.
        kalman = {} if "volatility" in label else {"EKF": pf.EKF(model), "UKF": pf.UKF(model)}
        compare(label, case, z, u, default=pf.PFGPF(model), **kalman)


@torch.no_grad()
def release(args: Namespace) -> None:
    """the default's time, over that of each commit given as `--since`"""
    earlier = {commit: as_of(commit, "small_models") for commit in args.since or ()}
    for label, case, z, u in runs(args) if earlier else ():
        filters = {k: v.pf.PFGPF(v.CASES[label[:11].strip()].model()) for k, v in earlier.items()}
        filters["today"] = pf.PFGPF(case.model())
        calls = {name: partial(filt.to(z.device), z, u) for name, filt in filters.items()}
        times = interleaved(calls, 41 if len(z) == 1 else 7)
        print(label, *(f"{times['today'] / times[commit]:.2f}" for commit in earlier), flush=True)


@torch.no_grad()
def fused(args: Namespace) -> None:
    """the default PFGPF with fused=True"""
    for label, case, z, u in () if args.eager else runs(args):
        filt = pf.PFGPF(case.model(), fused=True).to(args.device)
        filt(z, u)
        compare(label, case, z, u, fused=filt)


@torch.no_grad()
def first_call(args: Namespace) -> None:
    """the first fused call of a new process, with an empty compiler cache"""
    if os.environ.get("BENCHMARK_BATCH"):
        for label, case, z, u in runs(args, (int(os.environ["BENCHMARK_BATCH"]),)):
            filt = pf.PFGPF(case.model(), fused=True).to(args.device)
            print(f"{label} {seconds(filt, z, u, repeats=1):.1f} s")
        return
    for name in () if args.eager else args.model or CASES:
        for batch in (1, 64):
            with tempfile.TemporaryDirectory() as folder:
                # Precompiled headers go to the temporary folder, whatever the cache's is.
                cold = {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}
                words = [__file__, "first_call", "--model", name, "--device", args.device]
                output = subprocess.check_output(
                    [sys.executable, *words],
                    env=os.environ | cold | {"BENCHMARK_BATCH": str(batch)},
                    text=True,
                )
            print(output.splitlines()[-1], flush=True)


def backward(args: Namespace) -> None:
    """a forward and backward pass that learns the noises, over an eager pass without gradients"""

    def train(filt: pf.Filter, z: Tensor, u: Tensor | None) -> None:
        filt(z, u).log_likelihood.sum().backward()

    for label, case, z, u in runs(args, steps=100):
        model = case.model(learn=True).to(args.device)
        calls = {"forward": partial(torch.no_grad()(pf.PFGPF(model)), z, u)}
        for way in ("eager",) if args.eager else ("eager", "fused"):
            calls[way] = partial(train, pf.PFGPF(model, fused=way == "fused"), z, u)
            calls[way]()
        times = interleaved(calls)
        forward = times.pop("forward")
        print(label, *(f" {way} {time / forward:.2f}" for way, time in times.items()), flush=True)


@torch.no_grad()
def work(args: Namespace) -> None:
    """the default's operator calls a step (and those that are not views), and its peak memory"""
    for label, case, z, u in runs(args):
        filt = pf.PFGPF(case.model()).to(args.device)
        with Calls() as calls:
            filt(z, u, generator=seed(12, args.device))
        memory = peak_megabytes(filt, z, u, generator=seed(12, args.device))
        print(f"{label} {calls.total / STEPS:5.0f} ({calls.kernels / STEPS:.0f}), {memory:.2f} MB")


@torch.no_grad()
def error(args: Namespace) -> None:
    """RMSE on 128 sequences: the default, and its ratio to that of the mixture at every step"""
    for name in args.model or CASES:
        x, z, u = CASES[name].simulate(STEPS, 128, seed(13))
        model = CASES[name].model()
        default, mixture = (
            pf.metrics.mse(filt(z, u, generator=seed(14)).mean, x).mean(-1)
            for filt in (pf.PFGPF(model), pf.PFGPF(model, flow=pf.LEDH()))
        )
        # To first order, each sequence's share in the ratio of the two roots.
        shares = 1 + (default - mixture) / (2 * mixture.mean())
        print(f"{name:11}{default.mean().sqrt():.4f}, ratio {with_error(shares)}", flush=True)


@torch.no_grad()
def uwb(args: Namespace) -> None:
    """the whole real run, as plain callables"""
    if args.data is None:
        print("skipped: pass --data")
        return
    columns = pf.data.Columns(["range"], ["dt", "speed", "turn_rate", "anchor_x", "anchor_y"])
    run = pf.data.read(Path(args.data) / "uwb_labyrinth" / "labyrinth.csv", columns, torch.float64)
    z, u, truth = run.z.to(args.device), run.inputs.to(args.device), run.states[0]
    case, duration = CASES["UWB robot"], float(u[..., 0].sum())
    filt = pf.PFGPF(case.model()).to(args.device)
    squares = (
        (filt(z, u, generator=seed(15, args.device)).mean[0, :, :2].cpu() - truth).square().sum(-1)
    )
    times = interleaved(
        {"plain": partial(plain_bootstrap, case, z, u), "default": partial(filt, z, u)}, 3
    )
    print(
        f"RMSE {squares.mean().sqrt():.4f} m, and "
        f"{squares[len(squares) // 2 :].mean().sqrt():.4f} m on the second half; "
        f"{duration / times['default']:.0f} times real time; "
        f"{times['default'] / times['plain']:.2f} times the plain bootstrap"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, eager, release, fused, first_call, backward, work, error, uwb)
