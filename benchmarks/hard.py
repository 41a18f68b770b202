"""Hard posteriors, with default settings:  python benchmarks/hard.py [SECTION ...]"""

import itertools
import math
from argparse import Namespace
from functools import partial

import torch
from common import acoustic_runs, interleaved, main, run_omat, seed, with_error
from hard_models import READINGS, growth, lorenz96, many_readings
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf


def covered(result: pf.FilterResult, x: Tensor, start: int = 0) -> str:
    return f"{100 * pf.metrics.coverage(result.mean, result.std, x)[:, start:].mean():.1f}% covered"


def grid_filter(name: str, z: Tensor) -> tuple[Tensor, Tensor]:
    """The exact means and log-likelihoods of `many_readings`, one state at a time."""
    grid = torch.linspace(-9, 9, 1201)
    kernel = td.Normal(0.85 * grid[:, None], 0.6**0.5).log_prob(grid).softmax(-1)
    belief, total, means = td.Normal(0.0, 2**0.5).log_prob(grid).softmax(0), 0.0, []
    for row in z.unbind(1):
        belief = belief @ kernel * READINGS[name](grid).log_prob(row[..., None]).exp()
        total, belief = total + belief.sum(-1).log(), belief / belief.sum(-1, keepdim=True)
        means.append(belief @ grid)
    return torch.stack(means, 1), total.sum(-1)


@torch.no_grad()
def readings(args: Namespace) -> None:
    """20 readings of 20 states, 8 sequences of 60 steps, against a grid filter"""
    td.Distribution.set_default_validate_args(False)
    for name in args.model or READINGS:
        x, z = many_readings(name).simulate(60, 8, generator=seed(21))
        mean, exact = grid_filter(name, z)
        for declared in (True, False):
            filt = pf.PFGPF(many_readings(name, elementwise=declared))
            result = filt(z, generator=seed(22))
            ratio = ((result.mean - x).square().mean() / (mean - x).square().mean()).sqrt()
            gap = result.log_likelihood - exact
            print(
                f"{name:12}elementwise={declared!s:6} RMSE ratio {ratio:.4f}, log-likelihood "
                f"{with_error(gap, 1)} (worst {gap.abs().max():.1f}), {covered(result, x)}, "
                f"ESS {result.ess.median():.0f}",
                flush=True,
            )


@torch.no_grad()
def lorenz(args: Namespace) -> None:
    """DAPPER's score, the time mean of the RMSE after a burn-in, over runs of 1,000 readings"""
    for name, model, runs, burn_in in (
        ("Lorenz-63", pf.models.Lorenz63(), 16, 64),
        ("Lorenz-96", lorenz96(1), 8, 400),
        ("Lorenz-96, 12 steps apart", lorenz96(12), 2, 34),
    ):
        x, z = model.simulate(1000, runs, generator=seed(23))
        filters = {"default": pf.PFGPF(model), "UKF": pf.UKF(model)}
        if name == "Lorenz-63":
            filters["PFGSPF"] = pf.PFGSPF(model, 256)
        for label, filt in filters.items():
            result = filt(z, generator=seed(24), keep_cov=False)
            score = pf.metrics.mse(result.mean, x)[:, burn_in:].sqrt().mean(-1)
            print(
                f"{name:27}{label:8}{with_error(score)}, {covered(result, x, burn_in)}",
                flush=True,
            )


@torch.no_grad()
def growth_model(args: Namespace) -> None:
    """50 sequences of 100 steps, against a bootstrap filter with 16,384 particles"""
    model, u = growth(), torch.arange(1.0, 101).unsqueeze(-1)
    x, z = model.simulate(100, 50, u, seed(25))
    reference = pf.BootstrapFilter(model, 16384)(z, u, generator=seed(26))
    for filt in (pf.PFGSPF(model), pf.PFGPF(model)):
        result = filt(z, u, generator=seed(27))
        ratio = ((result.mean - x).square().mean() / (reference.mean - x).square().mean()).sqrt()
        gap = result.log_likelihood - reference.log_likelihood
        print(
            f"{type(filt).__name__:7}RMSE ratio {ratio:.4f}, log-likelihood {with_error(gap, 2)} "
            f"(mean distance {gap.abs().mean():.2f})",
            flush=True,
        )


@torch.no_grad()
def acoustic(args: Namespace) -> None:
    """500 runs; the intervals are those of the positions, once the targets are matched"""
    model, x, z = acoustic_runs(500, 40, 28)
    result = pf.PFGPF(model)(z, generator=seed(29), keep_cov=False)
    mean, std, truth = map(model.positions, (result.mean, result.std, x))
    orders = torch.tensor(list(itertools.permutations(range(4))))
    best = (mean.unsqueeze(2) - truth[:, :, orders]).norm(dim=-1).sum(-1).argmin(-1)
    matched = truth.take_along_dim(orders[best].unsqueeze(-1), 2)
    error = run_omat(result.mean, x)
    print(
        f"OMAT {with_error(error)} m, {(error > 2).sum()} lost, "
        f"{100 * pf.metrics.coverage(mean, std, matched).mean():.1f}% covered"
    )


def known_start(scale: float, **options: str) -> pf.models.Acoustic:
    """The filter starts where the targets do, and assumes ``scale`` times the true Q."""
    truth = torch.kron(torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]), torch.eye(2)) / 20
    return pf.models.Acoustic(assumed_cov=scale * truth, prior_std=(0.0, 0.0), **options)


@torch.no_grad()
def likelihood(args: Namespace) -> None:
    """the acoustic log-likelihood's s.d. over 10 seeds on 20 tracks, with the true Q"""
    model = known_start(1)
    z = model.simulate(40, 20, generator=seed(40))[1]
    result = pf.PFGPF(model)(z.repeat_interleave(10, 0), generator=seed(31), keep_cov=False)
    spread = result.log_likelihood.view(20, 10).std(-1)
    print(f"median {spread.quantile(0.5):.2f}, from {spread.min():.2f} to {spread.max():.2f}")


def gradient(args: Namespace) -> None:
    """d log-likelihood / d log(scale of Q), at 12 times the true Q, on five acoustic tracks"""
    model = known_start(12, learn="scalar")
    filt, (log_std,) = pf.PFGPF(model), model.parameters()
    for z in model.simulate(40, 5, generator=seed(32))[1].detach():
        total = filt(z.expand(8, -1, -1), generator=seed(33)).log_likelihood.mean()
        found, ends = float(torch.autograd.grad(total, log_std)[0]) / 2, []
        for change in (0.25, -0.25):
            with torch.no_grad():
                wider = pf.PFGPF(known_start(12 * math.exp(change)))
                ends.append(wider(z.expand(16, -1, -1), generator=seed(34)).log_likelihood)
        slope = (ends[0] - ends[1]) / 0.5
        print(
            f"{found:.1f}; central difference {with_error(slope, 1)}; "
            f"off by {abs(found / slope.mean() - 1):.1%}",
            flush=True,
        )


@torch.no_grad()
def times(args: Namespace) -> None:
    """one step of a single sequence of each of these, on one thread"""
    td.Distribution.set_default_validate_args(False)
    u = torch.arange(1.0, 41).unsqueeze(-1)
    filters = {name: pf.PFGPF(many_readings(name, elementwise=True)) for name in READINGS} | {
        "Student's t, undeclared": pf.PFGPF(many_readings("Student's t")),
        "Lorenz-63": pf.PFGPF(pf.models.Lorenz63()),
        "Lorenz-63, PFGSPF": pf.PFGSPF(pf.models.Lorenz63(), 256),
        "Lorenz-96": pf.PFGPF(lorenz96(1)),
        "Lorenz-96, 12 steps apart": pf.PFGPF(lorenz96(12)),
        "growth": pf.PFGPF(growth()),
        "growth, PFGSPF": pf.PFGSPF(growth()),
        "acoustic": pf.PFGPF(acoustic_runs(1, 1, 28)[0]),
        "acoustic, true Q": pf.PFGPF(known_start(1)),
    }
    calls = {}
    for name, filt in filters.items():
        # The chaotic ones are timed on their attractors.
        inputs, start = u if "growth" in name else None, 200 if "Lorenz" in name else 0
        z = filt.model.simulate(start + len(u), inputs=inputs, generator=seed(35))[1]
        state = filt(z[:start], generator=seed(36)).state if start else None
        calls[name] = partial(filt, z[start:], inputs, state=state)
    for name, time in interleaved(calls, 3).items():
        print(f"{name:27}{1000 * time / len(u):6.1f} ms")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, readings, lorenz, growth_model, acoustic, likelihood, gradient, times)
