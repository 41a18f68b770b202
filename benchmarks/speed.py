"""Time and memory, on any device:  python benchmarks/speed.py [SECTION ...] [--device cuda]"""

from argparse import Namespace
from functools import partial
from itertools import product
from pathlib import Path

import torch
from common import (
    acoustic_runs,
    interleaved,
    main,
    peak_megabytes,
    run_omat,
    seconds,
    seed,
    with_error,
)
from literal import literal_flow
from torch import Tensor

import torchpfgpf as pf

STEPS = 10


def plain_acoustic(ready: pf.models.Acoustic, style: str) -> pf.StateSpaceModel:
    """The same model as a user would write it, with `jacobian=` and `observed=`.

    The style "vectors" takes norms over an axis of length two, which torch does slowly.
    """
    grid = torch.linspace(0, 40, 5).to(ready.template)
    sensors = torch.cartesian_prod(grid, grid)

    def loudness(x: Tensor) -> Tensor:
        if style == "vectors":
            distance = (x.unflatten(-1, (4, 4))[..., None, :2] - sensors).norm(dim=-1)
        else:
            east, north = x[..., 0::4, None] - sensors[:, 0], x[..., 1::4, None] - sensors[:, 1]
            distance = (east**2 + north**2).sqrt()
        return (10 / (distance + 0.1)).sum(-2)

    def jacobian(x: Tensor) -> Tensor:
        if style == "vectors":
            apart = x.unflatten(-1, (4, 4))[..., None, :, :2] - sensors[:, None]
            distance = apart.norm(dim=-1, keepdim=True)
            return (-10 * apart / (distance * (distance + 0.1) ** 2)).flatten(-2)
        east, north = x[..., 0::4, None] - sensors[:, 0], x[..., 1::4, None] - sensors[:, 1]
        distance = (east**2 + north**2).sqrt()
        gain = -10 / (distance * (distance + 0.1) ** 2)
        return torch.stack([gain * east, gain * north], -2).flatten(-3, -2).mT

    observed = [4 * target + axis for target in range(4) for axis in (0, 1)]
    observation = pf.GaussianObservation(loudness, 0.01, jacobian=jacobian, observed=observed)
    return pf.StateSpaceModel(ready.prior, ready.transition, observation, exchangeable=4).to(
        ready.template
    )


def _against_literal(
    args: Namespace, dtype: torch.dtype, batch: int, style: str | None, ways: tuple[bool, ...]
) -> None:
    model, x, z = acoustic_runs(batch, 40, 1, args.device)
    model, x, z = model.to(dtype), x.to(dtype), z.to(dtype)
    cloud = x[:, :1] + torch.randn(batch, 500, 16).to(x)
    cov = 3 * torch.eye(16).to(x).expand(batch, -1, -1)
    calls = {"literal": partial(literal_flow, cloud, cloud, x[:, 0], cov, z[:, 0])}
    steps = {}
    # Every step of the published filter costs the same, so a few stand for the run.
    for name, make, count in (
        ("as_published", pf.PFGPF.as_published, 10),
        ("default", pf.PFGPF, 40),
    ):
        for fused in ways:
            label = f"{name}, {'fused' if fused else 'eager'}"
            filt = make(model if style is None else plain_acoustic(model, style), fused=fused)
            calls[label], steps[label] = partial(filt, z[:, :count]), count
            if fused:
                print(f"  {label}: first call {seconds(calls[label], repeats=1):.0f} s", flush=True)
    if style is not None:
        label = "default, the first four steps"
        calls[label], steps[label] = partial(filt, z[:, :4]), 4
        own = plain_acoustic(model, style).observation
        label = "29 calls of h and of its Jacobian"
        calls[label], steps[label] = lambda: (own.h(cloud, None), own.jacobian(cloud, None)), 1 / 29
    times = interleaved(calls, 5)
    print(f"{dtype}, batch of {batch}: literal baseline {1000 * times['literal']:.0f} ms")
    for label, count in steps.items():
        step = times[label] / count
        print(f"  {label:34}{1000 * step:7.1f} ms {times['literal'] / step:6.1f}x", flush=True)


@torch.no_grad()
def ratios(args: Namespace) -> None:
    """the mean step of `Acoustic`, against the literal baseline in the same dtype and batch"""
    for dtype, batch in product((torch.float64, torch.float32), (8, 1)):
        _against_literal(args, dtype, batch, None, (False,) if args.eager else (False, True))


@torch.no_grad()
def callables(args: Namespace) -> None:
    """the same, with the acoustic model written as plain callables"""
    for style in ("coordinates", "vectors"):
        print(f"written in {style}")
        _against_literal(args, torch.float64, 8, style, (False,))


def backward(args: Namespace) -> None:
    """a forward and backward pass of the default, learning Q, over a pass without gradients"""
    model, _, z = acoustic_runs(8, STEPS, 1, args.device, learn="full")
    filt = pf.PFGPF(model)
    times = interleaved(
        {
            "forward": partial(torch.no_grad()(filt), z),
            "both": lambda: filt(z).log_likelihood.sum().backward(),
        },
        15,
    )
    print(f"{times['both'] / times['forward']:.2f}")


@torch.no_grad()
def scaling(args: Namespace) -> None:
    """the cost of ten times the work, from 10 steps, a batch of 8 and 512 particles"""
    for name, make, steps in (
        ("default", pf.PFGPF, STEPS),
        ("as_published", pf.PFGPF.as_published, 1),
    ):
        costs = {}
        for grown, (t, b, n) in {
            "": (1, 1, 1),
            "steps": (10, 1, 1),
            "batch": (1, 10, 1),
            "particles": (1, 1, 10),
        }.items():
            model, _, z = acoustic_runs(8 * b, STEPS, 1, args.device)
            filt, z = make(model, 512 * n), z[:, :steps].repeat(1, t, 1)
            costs[grown] = torch.tensor([seconds(filt, z, repeats=3), peak_megabytes(filt, z)])
            if grown:
                time, memory = costs[grown] / costs[""]
                print(
                    f"{name:13}10x the {grown:10}{time:5.1f}x the time {memory:5.1f}x the memory",
                    flush=True,
                )


@torch.no_grad()
def dimensions(args: Namespace) -> None:
    """the sensor network: the default with 200 particles and 30 EDH steps, one run of 30 steps"""
    for side in (12, 20, 32):
        model = pf.models.SensorNetwork(side)
        x, z = (value.to(args.device) for value in model.simulate(30, generator=seed(1)))
        filt = pf.PFGPF(model, 200, flow=pf.EDH(30)).to(args.device)
        result = filt(z, generator=seed(2, args.device), keep_cov=False)
        time, memory = (
            seconds(filt, z[:3], repeats=3) / 3,
            peak_megabytes(filt, z[:3], keep_cov=False),
        )
        error, covered = (
            pf.metrics.mse(result.mean, x),
            pf.metrics.coverage(result.mean, result.std, x),
        )
        print(
            f"{side**2:5} states: {1000 * time:6.0f} ms a step, {memory:4.0f} MB, MSE "
            f"{error.mean():.3f}, "
            f"ESS {result.ess.mean():.0f}, coverage {covered.mean():.3f}",
            flush=True,
        )


@torch.no_grad()
def precision(args: Namespace) -> None:
    """the default's error in float32 and float64, on the same runs; a failed run would raise"""
    model, x, z = acoustic_runs(200, 40, 6, args.device)
    network = pf.models.SensorNetwork()
    field, counts = (
        value.to(args.device) for value in network.simulate(30, 100, generator=seed(2))
    )
    for dtype in (torch.float64, torch.float32):
        omat = run_omat(
            pf.PFGPF(model)(z.to(dtype), generator=seed(3, args.device), keep_cov=False).mean, x
        )
        filt = pf.PFGPF(network, 200, flow=pf.EDH(30)).to(args.device)
        mse = pf.metrics.mse(
            filt(counts.to(dtype), generator=seed(3, args.device), keep_cov=False).mean, field
        )
        print(
            f"{dtype}: acoustic OMAT {with_error(omat)}, sensor-network MSE "
            f"{with_error(mse.mean(-1))}",
            flush=True,
        )


@torch.no_grad()
def linear(args: Namespace) -> None:
    """25 states, the first observed: squared distance to the Kalman mean, with 100 particles"""
    index = torch.arange(25.0)
    f, h = 0.38 ** ((index[:, None] - index).abs() + 1), torch.eye(25)[:1]
    model = pf.models.LinearGaussian(f, 1.0, h, 1.0)
    z = model.simulate(100, 20, generator=seed(1))[1]
    mean, cov, means = torch.zeros(20, 25), torch.eye(25), []
    for row in z.unbind(1):
        mean, cov = mean @ f.T, f @ cov @ f.T + torch.eye(25)
        gain = cov[0] / (cov[0, 0] + 1)
        mean, cov = mean + (row - mean[:, :1]) * gain, cov - gain[:, None] * cov[0]
        means.append(mean)
    hidden = pf.StateSpaceModel(
        model.prior,
        model.transition,
        pf.GaussianObservation(lambda x: x[..., :1], 1.0, observed=[0]),
    )
    for name, given in (("h as a matrix", model), ("h as a callable", hidden)):
        found = (
            pf.PFGPF(given, 100)
            .to(args.device)(z.to(args.device), generator=seed(2, args.device))
            .mean
        )
        print(f"{name}: {(found.cpu() - torch.stack(means, 1)).square().sum(-1).mean():.2g}")


@torch.no_grad()
def frontier(args: Namespace) -> None:
    """OMAT against the time for one step of one run, eager, on 16 acoustic runs"""
    import matplotlib.pyplot as plt

    model, x, z = acoustic_runs(16, 40, 4, args.device)
    edh, ledh = pf.EDH(integrator="euler"), pf.LEDH(integrator="euler")
    families = {
        "EKF": [pf.EKF(model)],
        "UKF": [pf.UKF(model)],
        "bootstrap (1,000 to 100,000)": [
            pf.BootstrapFilter(model, n) for n in (1000, 10_000, 100_000)
        ],
        "GPF (1,000 and 10,000)": [pf.GPF(model, n) for n in (1000, 10_000)],
        "EDH (500)": [pf.FlowFilter(model, 500, flow=edh)],
        "LEDH (100)": [pf.FlowFilter(model, 100, flow=ledh)],
        "PFPF, EDH (500)": [pf.PFPF(model, 500, flow=edh, kalman="ekf")],
        "PFPF, LEDH (100 and 500)": [
            pf.PFPF(model, n, flow=ledh, kalman="ekf") for n in (100, 500)
        ],
        "PFGPF as published (100 and 500)": [pf.PFGPF.as_published(model, n) for n in (100, 500)],
        "PFGPF (64, 128 and 512)": [pf.PFGPF(model, n) for n in (64, 128, 512)],
        "PFGSPF (4 x 256; mixture mean)": [pf.PFGSPF(model, 256)],
    }
    figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
    for (name, filters), marker in zip(families.items(), "osv^<>DPX*h", strict=True):
        points = []
        for filt in filters:
            results: list[pf.FilterResult] = []
            time = seconds(
                lambda f=filt, r=results: r.append(
                    f(z, generator=seed(5, args.device), keep_cov=False)
                ),
                repeats=1,
            )
            points.append(
                (1000 * time / z[..., 0].numel(), float(run_omat(results[0].mean, x).mean()))
            )
        print(
            f"{name}: " + "; ".join(f"{error:.2f} m in {time:.2f} ms" for time, error in points),
            flush=True,
        )
        ax.loglog(*zip(*points, strict=True), marker=marker, label=name)
    ax.set(xlabel="time for one step of one run (ms)", ylabel="mean OMAT (m)")
    ax.set_yticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    figure.legend(loc="outside right center", frameon=False, title="filter (particles)")
    Path(args.output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(args.output) / "frontier.png", dpi=100)


if __name__ == "__main__":
    main(__doc__, ratios, callables, backward, scaling, dimensions, precision, linear, frontier)
