"""Training, scored on held-out data:  python benchmarks/training.py [SECTION ...] --data FOLDER"""

import math
import shutil
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import torch
from common import acoustic_runs, main, peak_megabytes, run_omat, seed, with_error
from lightning.pytorch import Trainer
from torch import distributions as td

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, load_weights

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def command(*words: str) -> str:
    done = subprocess.run(
        [sys.executable, "-m", "torchpfgpf", *words], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def fit(args: Namespace, name: str, *words: str) -> tuple[str, float]:
    """Run ``torchpfgpf fit`` afresh. Returns the checkpoint and the seconds taken."""
    folder, start = Path(args.output) / name, time.perf_counter()
    shutil.rmtree(folder, ignore_errors=True)
    command("fit", *words, "--output", str(folder), "--device", args.device, "--seed", "1")
    return str(folder / "last.ckpt"), time.perf_counter() - start


def uwb(args: Namespace) -> None:
    """fitted on the first half without the true positions"""
    if args.data is None:
        print("skipped: pass --data")
        return
    table = str(Path(args.data) / "uwb_labyrinth" / "labyrinth.csv")
    run = [
        table,
        "--output",
        str(Path(args.output) / "uwb.csv"),
        "--device",
        args.device,
        "--seed",
        "2",
    ]
    for name, configs in (
        ("nominal", None),
        ("gaussian", []),
        ("skewed", ["--config", "uwb-skewed"]),
    ):
        source = ["--config", "uwb"]
        if configs is not None:
            words = [*source, *configs, "--data.file", table, "--data.fractions=[0.5,0,0.5]"]
            checkpoint, taken = sorted(fit(args, f"uwb-{name}", *words) for _ in range(3))[1]
            source = ["--checkpoint", checkpoint]
            print(f"{name}: the whole command took {taken:.1f} s, the median of three")
        for way in ("filter", "smooth"):
            print(
                f"{name}, {way}: " + " | ".join(command(way, *source, *run).splitlines()[:3]),
                flush=True,
            )


@torch.no_grad()
def acoustic(args: Namespace) -> None:
    """Q learned from observations alone; OMAT on 200 new tracks with the paper's random priors"""
    checkpoint, _ = fit(args, "acoustic", "--config", "acoustic")
    model, x, z = acoustic_runs(200, 40, 11, args.device, learn="full")
    learned = load_weights(pf.PFGPF(pf.models.Acoustic(learn="full")), checkpoint).model.transition
    for name, transition in (("the paper's Q", model.transition), ("learned Q", learned)):
        model.transition = transition.to(args.device)
        error = run_omat(
            pf.PFGPF(model)(z, generator=seed(12, args.device), keep_cov=False).mean, x
        )
        print(
            f"{name}: {with_error(error)}, median {error.median():.3f}, {(error > 2).sum()} lost",
            flush=True,
        )


@torch.no_grad()
def lorenz(args: Namespace) -> None:
    """filtering RMSE on 64 new sequences of 100 steps; no fit may take over five minutes"""
    for size, hidden in ((10, 128), (40, 256)):
        truth = pf.models.Lorenz96(size)
        x, z = truth.simulate(100, 64, generator=seed(11))

        def rmse(filt: pf.Filter, x: torch.Tensor = x, z: torch.Tensor = z) -> float:
            mean = filt.to(args.device, z.dtype)(
                z.to(args.device), generator=seed(12, args.device), keep_cov=False
            ).mean
            return float(pf.metrics.mse(mean.cpu(), x).mean().sqrt())

        best = rmse(pf.PFGPF(truth))
        print(f"{size} states, true dynamics: {best:.3f}")
        words = ["--config", "lorenz96", f"--model.dynamics.hidden_sizes=[{hidden}]"]
        words += [
            f"--{part}.state_size={size}"
            for part in ("model", "model.dynamics", "simulation.model")
        ]
        if size == 40:
            words += ["--simulation.num_sequences=512", "--data.batch_size=32"]
        network = pf.NeuralFunction(
            size, base=1.0, hidden_sizes=[hidden], input_scale=5.0, output_scale=1.0
        )
        model = pf.models.Lorenz96(size, process_std=1.0, dynamics=network, learn_noise=True)
        checkpoint, taken = fit(args, f"lorenz-{size}", *words, "--trainer.max_time=00:00:04:50")
        error = rmse(load_weights(pf.PFGPF(model), checkpoint))
        print(
            f"  trained through PFGPF for {taken:.0f} s: {error:.3f} ({error / best:.2f} times)",
            flush=True,
        )
        if size == 10:
            words += [
                "--filter=BootstrapFilter",
                "--filter.num_particles=256",
                "--data.batch_size=16",
            ]
            checkpoint, taken = fit(
                args, "lorenz-bootstrap", *words, f"--trainer.max_time={{seconds: {taken:.0f}}}"
            )
            own, shared = (
                rmse(load_weights(filt, checkpoint))
                for filt in (pf.BootstrapFilter(model, 256), pf.PFGPF(model))
            )
            print(
                f"  through the bootstrap filter for {taken:.0f} s: {own:.3f}; its network in a "
                f"PFGPF: {shared:.3f}",
                flush=True,
            )


def proposal(args: Namespace) -> None:
    """two log-variances, each seen through 16 zero-mean readings, which an explicit flow ignores"""
    model, learned = (
        pf.models.StochasticVolatility(2, 16, decay=0.5, variance=4),
        pf.SplineProposal(2, 32),
    )
    load_weights(
        pf.PFGPF(model, proposal=learned), fit(args, "proposal", "--config", "proposal")[0]
    )
    grid = torch.cartesian_prod(*[torch.linspace(-9, 9, 451)] * 2)
    law = td.Normal(0.0, (grid / 2).exp().repeat_interleave(16, -1))
    z = model.simulate(1, 200, generator=seed(11))[1]
    with torch.no_grad():
        for name, options in (
            ("EDH", {"flow": pf.EDH()}),
            ("default", {}),
            ("EDH + proposal", {"flow": pf.EDH(), "proposal": learned}),
        ):
            ess = pf.PFGPF(model, **options)(z, generator=seed(12)).ess[:, 0]
            print(f"{name}: ESS {with_error(ess, 1)} of 512")
    joint = torch.stack(
        [td.Normal(0.0, 2.0).log_prob(grid).sum(-1) + law.log_prob(row).sum(-1) for row in z[:10]]
    )
    weights, exact = joint.softmax(-1), joint.logsumexp(-1) + 2 * math.log(0.04)
    variance = weights @ grid**2 - (weights @ grid) ** 2
    for count in (20_000, 200_000):
        with torch.no_grad():
            result = pf.PFGPF(model, count, flow=pf.EDH(1), proposal=learned)(
                z[:10], generator=seed(12)
            )
        off = (result.log_likelihood - exact).abs().max()
        wide = (result.std[:, 0] ** 2 / variance - 1).abs().max()
        print(
            f"{count} particles, worst of 10: log-likelihood off by {off:.4f}, variance "
            f"by {wide:.1%}"
        )


def memory(args: Namespace) -> None:
    """peak tensor memory of one training batch of 4 acoustic sequences, in windows of 5 steps"""
    for steps, flow_steps in ((10, 16), (10, 160), (100, 16)):
        model = pf.models.Acoustic(learn="full")
        z = model.simulate(10, 4, generator=seed(1))[1]
        z = torch.cat([z, z.flip(1)] * 5, 1)[:, :steps]
        module = FilterModule(pf.PFGPF(model, flow=pf.LEDH(flow_steps)), window=5)
        trainer = Trainer(accelerator="cpu", max_epochs=1, **QUIET)
        peak = peak_megabytes(trainer.fit, module, SequenceData(z, fractions=(1, 0, 0)))
        print(f"{steps:4} time steps, {flow_steps:4} pseudo-time steps: {peak:.1f} MB", flush=True)


if __name__ == "__main__":
    main(__doc__, uwb, acoustic, lorenz, proposal, memory)
