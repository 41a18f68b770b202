"""Large fields:  python benchmarks/fields.py [SECTION ...]

`--model NAME` picks a sensor, a case of the ablation, or the seed of a fit.
"""

import statistics
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch
from common import interleaved, main, peak_megabytes, seconds, seed, with_error
from field_learning import learned_error
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf
from torchpfgpf.filters import ensemble
from torchpfgpf.localisation import factors

Sensor = Callable[[Tensor], td.Distribution]
SENSORS: dict[str, Sensor] = {
    "Gaussian": lambda x: td.Normal(x, 1.0),
    "Student": lambda x: td.StudentT(2.2, x, 0.5),
    "Poisson": lambda x: td.Poisson((x / 2 - 1).exp()),
    "Bernoulli": lambda x: td.Bernoulli(logits=3 * (x - 2)),
    "scale": lambda x: td.Normal(0.0, (x / 1.5).exp()),
    "log-normal": lambda x: td.LogNormal(x / 2, 1.0),
}
KINDS = pf.LocalFlowFilter, pf.EnKF


def ring(sensor: Sensor, size: int = 120, forcing: float = 8.0) -> pf.StateSpaceModel:
    ready = pf.models.Lorenz96(size, forcing=forcing, process_std=0.0)
    observation = pf.Observation(sensor, elementwise=True)
    return pf.StateSpaceModel(
        ready.prior, ready.transition, observation, locations=range(size), period=size
    )


@torch.no_grad()
def tracked(filt: pf.Filter, x: Tensor, z: Tensor) -> str:
    """The time mean of the RMSE after 200 steps, and the share that the 95% intervals cover."""
    try:
        result = filt(z, generator=seed(52))
    except pf.FilterError:
        return f"{'diverges':24}"
    mean, std, x = (value[:, 200:] for value in (result.mean, result.std, x))
    errors = (mean - x).square().mean(-1).sqrt().mean(-1)
    return f"{with_error(errors)}, {pf.metrics.coverage(mean, std, x).mean():6.1%}  "


def sensors(args: Namespace) -> None:
    """Lorenz-96 from its wide prior, 4 runs of 1,000 steps: LocalFlowFilter, and the local EnKF"""
    for name in args.model or SENSORS:
        model = ring(SENSORS[name])
        x, z = model.simulate(1000, 4, generator=seed(51))
        print(f"{name:12}", *(tracked(kind(model, 20, 6.0), x, z) for kind in KINDS), flush=True)
    model = ring(SENSORS["Gaussian"], 40)
    x, z = model.simulate(1000, 16, generator=seed(51))
    for radius in (3.0, 4.0):
        print(
            f"40 states, 7 members, radius {radius}:",
            tracked(pf.LocalFlowFilter(model, 7, radius), x, z),
        )


def inflation(args: Namespace) -> None:
    """the adaptive inflation; without its gain; and fixed factors on the variance"""
    plain, adaptive = SENSORS["Gaussian"], ensemble.inflation
    cases = {  # The truth, the model, the members and the radius.
        "right": (ring(plain), ring(plain), 20, 6.0),
        "7 members": (ring(plain, 40), ring(plain, 40), 7, 3.0),
        "Student": (ring(SENSORS["Student"]), ring(SENSORS["Student"]), 20, 6.0),
        "forcing 7": (ring(plain), ring(plain, forcing=7.0), 20, 3.0),
        "noise 0.8": (ring(plain), ring(lambda x: td.Normal(x, 0.8)), 20, 6.0),
    }
    rules = {
        "adaptive": adaptive,
        "no gain": lambda found, share, memory: adaptive(found, 0 * share, memory),
        **{
            str(factor): lambda _, share, memory, factor=factor: (0 * share + factor, memory)
            for factor in (1.0, 1.03, 1.1, 1.3)
        },
    }
    print(" " * 10, *(f"{name:24}" for name in rules))
    for name in args.model or cases:
        truth, *parts = cases[name]
        x, z = truth.simulate(600, 4, generator=seed(53))
        print(f"{name:10}", end=" ")
        for rule in rules.values():
            with mock.patch.object(ensemble, "inflation", rule):
                print(tracked(pf.LocalFlowFilter(*parts), x, z), end=" ", flush=True)
        print()


@torch.no_grad()
def scaling(args: Namespace) -> None:
    """a step with 20 members and a radius of 6, over the first 6 steps, in float32"""
    torch.set_default_dtype(torch.float32)
    for name in args.model or ("Student", "Poisson"):
        calls = {}
        for size in (10_000, 100_000):
            model = ring(SENSORS[name], size)
            z = model.simulate(6, generator=seed(54))[1]
            for kind in KINDS if size == 10_000 else KINDS[:1]:
                (filt := kind(model, 20, 6.0))(z[:1])
                calls[f"{kind.__name__} {size}"] = partial(filt, z)
        small, plain, large = (value / 6 for value in interleaved(calls).values())
        first, _, last = map(peak_megabytes, calls.values())
        print(
            f"{name}: {1000 * small:.0f} ms and {first:.0f} MB, {small / plain:.2f} EnKFs; "
            f"100,000 states: {large / small:.1f} times the time, {last / first:.1f} the memory",
            flush=True,
        )
    torch.set_default_dtype(torch.float64)


@torch.no_grad()
def _network(side: int, runs: int, rows: list[tuple[type[pf.Filter], int, float, dict]]) -> None:
    model = pf.models.SensorNetwork(side)
    x, z = model.simulate(30, runs, generator=seed(55))
    for kind, members, radius, changed in rows:
        filt, results, failed = kind(model, members, radius), [], 0
        taken = seconds(filt, z[0, :1], repeats=2)
        with ExitStack() as stack:
            for name, value in changed.items():
                stack.enter_context(mock.patch.object(factors, name, value))
            for number in range(runs):
                try:
                    found = filt(z[number], generator=seed(number))
                except pf.FilterError:
                    failed += 1
                    continue
                covered = pf.metrics.coverage(found.mean, found.std, x[number]).mean()
                squares = (found.mean - x[number]).square()
                results.append([squares[:10].mean(), squares.mean(), covered])
        early, whole, covered = torch.tensor(results).reshape(-1, 3).T
        print(
            f"{kind.__name__:16}{members:4} members, radius {radius} {changed or ''}: 10 steps "
            f"{with_error(early)}, 30 steps {with_error(whole)}, {covered.mean():.1%} covered, "
            f"{failed} of {runs} failed; {taken:.2f} s for a first step",
            flush=True,
        )


def network(args: Namespace) -> None:
    """the MSE on the paper's sensor network of 144 states, over 50 runs"""
    flow, plain = KINDS
    rows = [(flow, 200, 6.0, {}), (flow, 200, 3.0, {}), (flow, 50, 3.0, {}), (plain, 200, 3.0, {})]
    rows += [(flow, 200, 6.0, {"_MANY": 10**6}), (plain, 200, 6.0, {"_FURTHEST": 1e30})]
    _network(12, 50, [*rows, (plain, 200, 6.0, {})])


def large(args: Namespace) -> None:
    """the same with 10,000 states, over 3 runs"""
    _network(100, 3, [(kind, 60, 3.0, {}) for kind in KINDS])


def learning(args: Namespace) -> None:
    """a network's one-step error on Lorenz-96 with 400 states, after 5 minutes in float32"""
    torch.set_default_dtype(torch.float32)
    errors: dict[str, list[float]] = {}
    for number in map(int, args.model or (61, 62, 63)):
        for kind in KINDS:
            error, updates = learned_error(kind, 295, number)
            errors.setdefault(kind.__name__, []).append(error)
            print(
                f"seed {number}, {kind.__name__}: {error:.4f} after {updates} updates", flush=True
            )
    print("medians:", *(f"{name} {statistics.median(v):.4f}" for name, v in errors.items()))
    torch.set_default_dtype(torch.float64)


if __name__ == "__main__":
    main(__doc__, sensors, inflation, scaling, network, large, learning)
