"""What each part of the default buys:  python benchmarks/ablation.py [SECTION ...]

Each row changes one thing, on the random models of generality.py and on short runs of hard.py's.
It gives the random models' median and 90th-percentile errors, how many of them got clearly worse
and better, and their calls of f and h; then each hard model's error. All are ratios to the
default's, and nothing is timed. Rows are kept under `--output`, so a run can be resumed or shared.
"""

import hashlib
import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import random_models
import torch
from brute import gaussian_limit
from common import acoustic_runs, main, run_omat, seed
from generality import error, numbers
from hard import grid_filter, known_start
from hard_models import lorenz96, many_readings
from torch import distributions as td

import torchpfgpf as pf
from torchpfgpf import tuning
from torchpfgpf.backend import device_sync
from torchpfgpf.flows.affine import AffineMap
from torchpfgpf.models.functions import UserFunction
from torchpfgpf.proposals import anchors
from torchpfgpf.updates import joint, policy

GROUPS = "policy", "gaussian", "flow", "variational", "mixture", "sites", "joint"
Change = Callable[[], AbstractContextManager[Any]]


def _acoustic() -> float:
    model, x, z = acoustic_runs(12, 15, 51)
    return float(run_omat(pf.PFGPF(model)(z, generator=seed(52)).mean, x).mean())


def _sharp_acoustic() -> float:
    """The Monte Carlo error of a step's log-likelihood, with the true Q."""
    z = (model := known_start(1)).simulate(15, 3, generator=seed(53))[1]
    found = pf.PFGPF(model)(z.repeat_interleave(4, 0), generator=seed(54))
    return float(found.step_log_likelihood.view(3, 4, -1).std(1).log().mean().exp())


@cache
def _readings_data(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    z = many_readings(name).simulate(8, 3, generator=seed(55))[1]
    return z, grid_filter(name, z)[0]


def _readings() -> float:
    """The distance from a grid filter's means."""
    errors = []
    for name in ("Student's t", "scale only", "uniform"):
        z, exact = _readings_data(name)
        errors.append(pf.PFGPF(many_readings(name))(z, generator=seed(56)).mean - exact)
    return float(torch.stack(errors).square().mean().sqrt())


def _tracking(model: pf.StateSpaceModel, steps: int, runs: int, particles: int = 512) -> float:
    x, z = model.simulate(steps, runs, generator=seed(57))
    found = pf.PFGPF(model, particles)(z, generator=seed(58), keep_cov=False)
    return float(pf.metrics.mse(found.mean, x)[:, steps // 3 :].sqrt().mean())


def _few_particles() -> float:
    """Eight states whose readings mix two directions each, with 32 particles."""

    def h(x: torch.Tensor) -> torch.Tensor:
        return (0.6 * x + 0.3 * x.roll(1, -1).tanh()).exp()

    model = pf.StateSpaceModel(
        pf.Gaussian([0.0] * 8, 1.0),
        pf.GaussianTransition(0.8, 0.4),
        pf.GaussianObservation(h, 0.01),
    )
    x, z = model.simulate(10, 8, generator=seed(59))
    return float((pf.PFGPF(model, 32)(z, generator=seed(60)).mean - x).square().mean().sqrt())


def _one_step(f: Any, observation: Any, size: int) -> float:
    """The Monte Carlo error of the log-likelihood of z = 1, from a prior of variance one."""
    model = pf.StateSpaceModel(
        pf.Gaussian([0.3] * size, 1), pf.GaussianTransition(f, 0), observation
    )
    found = pf.PFGPF(model)(torch.ones(32, 1, 1), generator=seed(61)).log_likelihood
    reference = pf.BootstrapFilter(model, 2**20)([1.0], generator=seed(62)).log_likelihood
    return float((found - reference).square().mean().sqrt())


def _ring(x: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    return -0.5 * ((x.norm(dim=-1) - z[..., 0]) / 0.02).square()


def _diffuse() -> float:
    """The error of the log of the width, in one and two dimensions, after a variance of 1e6."""
    grid, errors = torch.linspace(-20, 60, 8001), []
    for kind, size in product((td.Normal, td.Laplace, td.Cauchy), (1, 2)):

        def law(x: torch.Tensor, kind: Any = kind) -> td.Distribution:
            return kind(0.0, (x / 2).exp())

        parts = pf.Gaussian([0.0] * size, 1e6), pf.GaussianTransition(1, 0), pf.Observation(law)
        found = pf.PFGPF(pf.StateSpaceModel(*parts))(torch.ones(8, 1, size), generator=seed(63))
        exact = grid.cov(aweights=law(grid).log_prob(torch.ones(())).exp(), correction=0).sqrt()
        errors.append((found.std / exact).log().abs().mean())
    return float(torch.stack(errors).mean())


HARD: dict[str, Callable[[], float]] = {
    "acoustic": _acoustic,
    "true Q": _sharp_acoustic,
    "20 readings": _readings,
    "Lorenz-63": lambda: _tracking(pf.models.Lorenz63(), 60, 6),
    "Lorenz-96": lambda: _tracking(lorenz96(1), 900, 1, 128),
    "sparse Lorenz-96": lambda: _tracking(lorenz96(12), 30, 1, 256),
    "32 particles": _few_particles,
    "a fold in f": lambda: _one_step(torch.square, pf.GaussianObservation(1, 1e-4), 1),
    "a score's ring": lambda: _one_step(1, pf.LogLikelihood(_ring), 2),
    "a diffuse prior": _diffuse,
}


def _set(group: str, **values: float) -> AbstractContextManager[Any]:
    return patch.object(tuning, group, replace(getattr(tuning, group), **values))


def _skipped(name: str) -> Change:
    def keep_the_last(*args: Any) -> Any:
        return args[-1], torch.zeros_like(args[-1].nis, dtype=torch.bool)

    return partial(patch.object, policy.Policy, name, keep_the_last)


def _no_flow(_: Any, __: Any, frame: Any) -> Any:
    return AffineMap.identity(frame), torch.zeros_like(frame.mean[:, 0], dtype=torch.bool)


def _unadapted(own: Any, *args: Any, adapted: Any = policy.Policy._adapted) -> Any:
    return adapted(own, *args[:3], 0, args[4])


MECHANISMS: dict[str, Change] = {
    "the linearised flow": partial(patch.object, policy, "statistical_linearisation", _no_flow),
    "its test of monotonicity": partial(_set, "gaussian", fold=torch.inf),
    "moment matching": _skipped("_by_matched"),
    "expectation propagation": _skipped("_by_sites"),
    "falling back to the mixture": partial(
        patch.object, policy, "_or_else", lambda step, update, *_: update
    ),
    "its variational flows": partial(patch.object, anchors, "_steered", lambda *args: args[2]),
    "its adaptation": partial(patch.object, policy.Policy, "_adapted", _unadapted),
    "narrowing after it": partial(
        patch.object, policy.Policy, "_by_clipped_weights", lambda *a: a[-1]
    ),
    "the joint update": partial(patch.object, pf.PFGPF, "_joint", lambda *args: args[2]),
    "its further paths": partial(patch.object, joint, "by_more_paths", joint.by_paths),
    "its relinearising": partial(patch.object, joint, "_relinearised", lambda *args: args[3:5]),
    "inflation": partial(_set, "joint", inflation=1e-9),
}


def _constants() -> Iterator[tuple[str, Change]]:
    for group in GROUPS:
        for field in fields(values := getattr(tuning, group)):
            value = getattr(values, field.name)
            for factor in (0.5, 2):
                # A share near one is varied in what it leaves, and a factor in what it adds.
                is_near_one = field.name in ("parallel", "efficiency", "outer", "ramp")
                new = type(value)(1 + (value - 1) * factor if is_near_one else value * factor)
                yield f"{group}.{field.name} = {new:.3g}", partial(_set, group, **{field.name: new})


class _Watched:
    """Stands in for a group of constants, and notes which of them are read."""

    def __init__(self, group: str, read: set[str]) -> None:
        vars(self).update(group=group, values=getattr(tuning, group), read=read)

    def __getattr__(self, name: str) -> Any:
        self.read.add(f"{self.group}.{name}")
        return getattr(self.values, name)


def _measured(task: Callable[[], float]) -> dict[str, Any]:
    device_sync._kept.clear()  # Its tables depend on the constants.
    read: set[str] = set()
    calls, call = [], UserFunction.call
    with (
        patch.multiple(tuning, **{group: _Watched(group, read) for group in GROUPS}),
        patch.object(UserFunction, "call", lambda *args: calls.append(0) or call(*args)),
    ):
        try:
            found = task()
        except pf.FilterError:
            found = torch.inf
    return {"error": found, "calls": len(calls), "read": sorted(read)}


def _random(number: int, folder: str) -> float:
    return error(pf.PFGPF(random_models.drawn(number).model), gaussian_limit(number, folder))


@torch.no_grad()
def _table(args: Namespace, changes: list[tuple[str, Change]]) -> None:
    warnings.simplefilter("ignore", pf.FilterWarning)
    torch.distributions.Distribution.set_default_validate_args(False)
    tasks = {str(n): partial(_random, n, args.output) for n in numbers(args)} | HARD
    source = b"".join(path.read_bytes() for path in sorted(Path(pf.__file__).parent.rglob("*.py")))
    folder = (
        Path(args.output)
        / f"ablation-{hashlib.sha256(source + str([*tasks]).encode()).hexdigest()[:8]}"
    )
    folder.mkdir(parents=True, exist_ok=True)

    def kept(name: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if not (path := folder / f"{name}.json").exists():
            path.write_text(json.dumps(run()))
        return json.loads(path.read_text())

    default = kept("default", lambda: {key: _measured(task) for key, task in tasks.items()})

    def changed(name: str, change: Change) -> dict[str, Any]:
        """A task that never reads a constant need not run again."""
        constant = name.partition(" = ")[0] if " = " in name else None
        with change():
            return {
                key: _measured(task) if constant in (None, *default[key]["read"]) else default[key]
                for key, task in tasks.items()
            }

    part, parts = map(int, args.part.split("/"))
    print("| | median | 90th | worse; better | calls |", " | ".join(HARD), "|")
    for name, change in changes[part - 1 :: parts]:
        both = default, kept(name, partial(changed, name, change))
        old, new = (
            torch.tensor([[v["error"], v["calls"]] for v in rows.values()]) for rows in both
        )
        a, b = old[: -len(HARD), 0], new[: -len(HARD), 0].clamp(max=1e3)
        cells = [f"{b.quantile(level) / a.quantile(level):.2f}" for level in (0.5, 0.9)]
        cells.append(f"{(b > 1.3 * a + 0.01).sum()}; {(a > 1.3 * b + 0.01).sum()}")
        cells.append(f"{new[: -len(HARD), 1].sum() / old[: -len(HARD), 1].sum():.2f}")
        cells += [f"{ratio:.2f}" for ratio in (new / old)[-len(HARD) :, 0]]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def mechanisms(args: Namespace) -> None:
    """without each mechanism"""
    _table(args, list(MECHANISMS.items()))


def constants(args: Namespace) -> None:
    """with each constant halved, and doubled"""
    _table(args, list(_constants()))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, mechanisms, constants)
