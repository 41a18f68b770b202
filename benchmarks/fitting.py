"""Fits against a clock:  python benchmarks/fitting.py [SECTION ...]"""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from common import interleaved, main, peak_megabytes, seed
from enkf import MEMBERS, enkf
from lightning.pytorch import Trainer
from scipy.optimize import minimize
from small_models import CASES
from torch import Tensor
from torch import distributions as td
from training import QUIET

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, maximum_likelihood

SECONDS = 60


def cubic(x: Tensor) -> Tensor:
    return x + x**3 / 50


def rates(x: Tensor) -> Tensor:
    return (x / 2).exp()


# For each kind of reading: its law, and the mean and variance that the EnKF takes it for.
READINGS: dict[str, tuple[Callable[[Tensor], td.Distribution], Callable[[Tensor], Any]]] = {
    "Gaussian": (lambda x: td.Normal(cubic(x), 0.5), lambda x: (cubic(x), x.new_tensor(0.25))),
    "heavy": (lambda x: td.StudentT(2.5, cubic(x), 0.5), lambda x: (cubic(x), x.new_tensor(1.25))),
    "Cauchy": (lambda x: td.Cauchy(cubic(x), 0.25), lambda x: (cubic(x), x.new_tensor(100.0))),
    "counts": (lambda x: td.Poisson(rates(x)), lambda x: (rates(x),) * 2),
}


def _learned_error(kind: str, particles: int | None, number: int) -> tuple[float, int]:
    """Train for a fixed time, through an EnKF or else the default PFGPF with so many particles."""
    torch.manual_seed(number)
    (law, moments), truth = READINGS[kind], pf.models.Lorenz96(10)
    x = truth.simulate(100, 1024 + 16)[0]
    z, unseen = law(x[:1024]).sample(), x[1024:]
    f, q = (
        pf.NeuralFunction(10, base=1.0, input_scale=5.0, output_scale=1.0),
        pf.LearnableCovariance(1.0),
    )
    sensors = pf.GaussianObservation(cubic, 0.25) if kind == "Gaussian" else pf.Observation(law)
    model = pf.StateSpaceModel(truth.prior, pf.GaussianTransition(f, q), sensors)
    optimizer, start, updates = torch.optim.Adam(model.parameters()), time.process_time(), 0
    # One flow cannot serve Cauchy readings, whose posterior has several modes.
    filt, windows = pf.PFGPF(model, particles or 3, bounded_cost=kind != "Cauchy"), []
    while (done := (time.process_time() - start) / SECONDS) < 1:
        if not windows:
            windows = list(z[torch.randperm(len(z))[:64]].split(5, 1))
            state = None if particles else 2.3 + 3.6 * torch.randn(64, MEMBERS, 10)
        try:
            if particles:
                result = filt(windows.pop(0), state=state, keep_cov=False)
                total, state = result.log_likelihood, result.state
            else:
                total, state = enkf(f, q().sqrt(), moments, state, windows.pop(0))
        except (pf.FilterError, torch.linalg.LinAlgError):  # It has lost the track: a new batch.
            windows = []
            continue
        optimizer.zero_grad()
        (-total.mean() / 5).backward()
        if not torch.nn.utils.clip_grad_norm_(model.parameters(), 5.0).isfinite():
            windows = []
            continue
        optimizer.param_groups[0]["lr"] = 0.005 * (1 + math.cos(math.pi * done))
        optimizer.step()
        state, updates = state.detach(), updates + 1
    with torch.no_grad():
        return float(
            (f(unseen) - truth.transition(unseen, None).mean).square().mean().sqrt()
        ), updates


def lorenz(args: Namespace) -> None:
    """Lorenz-96, 10 states: a network's one-step error after 60 s of one thread, in float32"""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    for kind in args.model or READINGS:
        for particles in (None, 64, 512) if kind == "Gaussian" else (None, 64):
            name = f"PFGPF, {particles} particles" if particles else "EnKF"
            # Where the two are close, one seed would not tell them apart.
            for number in (
                (41, 42, 43) if kind in ("Gaussian", "heavy") and particles != 512 else (41,)
            ):
                error, updates = _learned_error(kind, particles, number)
                print(f"{kind:9}{name:21}{error:.4f} after {updates} updates", flush=True)
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)


def grid_likelihood(values: Tensor, z: Tensor) -> Tensor:
    """Of a volatility series, for (level, decay, variance), exactly."""
    (level, decay, variance), grid = values, torch.linspace(-7, 5, 241)
    noise = (variance * (1 - decay**2)).sqrt()
    kernel = td.Normal(level + decay * (grid[:, None] - level), noise).log_prob(grid).softmax(-1)
    belief, total = td.Normal(level, variance.sqrt()).log_prob(grid).softmax(0), 0.0
    for density in td.Normal(0.0, (grid / 2).exp()).log_prob(z).exp():
        belief = belief @ kernel * density
        total, belief = total + belief.sum().log(), belief / belief.sum()
    return total


def volatility(args: Namespace) -> None:
    """maximum_likelihood on 1,000 steps, against a grid filter's; `--model N` picks a seed"""
    for number in map(int, args.model or range(42, 48)):
        truth = pf.models.StochasticVolatility(level=-1.0, decay=0.95, variance=0.8)
        z, start = truth.simulate(1000, generator=seed(number))[1], time.perf_counter()
        filt = pf.PFGPF(pf.models.StochasticVolatility(decay=0.8, learn=True))
        fit = maximum_likelihood(filt, z, generator=seed(45))
        taken, loss = time.perf_counter() - start, lambda v, z=z: -grid_likelihood(v, z)
        found, errors = torch.tensor(
            [[float(part) for part in pair] for pair in fit.values.values()]
        ).T

        def both(values: np.ndarray, loss: Any = loss) -> tuple[float, np.ndarray]:
            slope, value = torch.func.grad_and_value(loss)(torch.tensor(values))
            return float(value), slope.numpy()

        bounds = [(None, None), (0.5, 0.995), (0.05, None)]
        best = torch.tensor(minimize(both, [-1, 0.95, 0.8], jac=True, bounds=bounds).x)
        exact = torch.autograd.functional.hessian(loss, best).inverse().diag().sqrt()
        print(
            f"{taken:.1f} s, converged {fit.converged}; level, decay and variance off by "
            f"{((found - best) / exact).numpy().round(2)} standard errors; errors are "
            f"{(errors / exact).numpy().round(2)} of the grid's",
            flush=True,
        )


def damped(learn: bool = False) -> pf.StateSpaceModel:
    """Without friction, a long recording of the pendulum would spin ever faster."""
    case = CASES["pendulum"]
    return case._replace(f=lambda x: 0.98 * case.f(x)).model(learn)


def length(args: Namespace) -> None:
    """a whole fit of a pendulum's noises, one recording, two epochs: 40,000 steps over 4,000"""

    def fit(z: Tensor) -> None:
        module = FilterModule(pf.PFGPF(damped(learn=True), 128))
        data = SequenceData(z, fractions=(1, 0, 0), segment=32, batch_size=64)
        Trainer(accelerator="cpu", max_epochs=2, **QUIET).fit(module, data)

    z = damped().simulate(40_000, generator=seed(46))[1]
    calls = {"short": partial(fit, z[:4000]), "long": partial(fit, z)}
    times, peaks = interleaved(calls, 3), [peak_megabytes(call) for call in calls.values()]
    print(
        f"{times['long'] / times['short']:.1f} times the time; tensors peak at {peaks[0]:.2f} and "
        f"{peaks[1]:.2f} MB, beside {z.nbytes / 2**20:.2f} MB of data"
    )


if __name__ == "__main__":
    main(__doc__, lorenz, volatility, length)
