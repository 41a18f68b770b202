"""Estimates against references:  python benchmarks/accuracy.py [SECTION ...] --data FOLDER"""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np
import psutil
import torch
from common import acoustic_runs, main, seed, with_error
from torch import distributions as td

import torchpfgpf as pf


@torch.no_grad()
def one_step(args: Namespace) -> None:
    """log-likelihood, mean and variance of one scalar step, against quadrature"""
    for name, h, mean, variance, q, r, z in (
        ("x^3", lambda x: x**3, 1.0, 1.0, 0.1, 0.25, 2.0),
        ("x^2/20", lambda x: x**2 / 20, 3.0, 10.0, 10.0, 1.0, 4.0),
    ):
        grid = torch.linspace(-40, 40, 400_001)
        joint = td.Normal(mean, (variance + q) ** 0.5).log_prob(grid) + td.Normal(
            z, r**0.5
        ).log_prob(h(grid))
        centre = joint.softmax(0) @ grid
        rows = {
            "quadrature": (
                joint.logsumexp(0) + math.log(2e-4),
                centre,
                joint.softmax(0) @ (grid - centre) ** 2,
            )
        }
        model = pf.StateSpaceModel(
            pf.Gaussian(mean, variance), pf.GaussianTransition(1, q), pf.GaussianObservation(h, r)
        )
        for label, make in (("default", pf.PFGPF), ("as_published", pf.PFGPF.as_published)):
            result = make(model, 128_000).to(args.device)([z], generator=seed(1, args.device))
            rows[label] = (result.log_likelihood, result.mean, result.cov)
        for label, values in rows.items():
            print(f"{name:8}{label:14}" + "".join(f"{float(value):11.5f}" for value in values))


@torch.no_grad()
def thalamic(args: Namespace) -> None:
    """the log-likelihood over 8 seeds; exact -3103.92, or -3100.80 with a Gaussian belief"""
    if args.data is None:
        print("skipped: pass --data")
        return
    counts = torch.tensor(np.loadtxt(Path(args.data) / "thalamic" / "thaldata.csv", delimiter=","))
    model = pf.StateSpaceModel(
        pf.Gaussian(0, (1 - 0.11) / 0.99**2),  # So that x_1 is N(0, 1).
        pf.GaussianTransition(0.99, 0.11),
        pf.Observation(lambda x: td.Binomial(50, logits=x)),
    ).to(args.device)
    z = counts[None, :, None].expand(8, -1, -1).to(args.device)
    filters = {
        "PFGPF": pf.PFGPF(model),
        "GPF": pf.GPF(model, 8192),
        "PFPF, LEDH": pf.PFPF(model),
        "PFPF, EDH": pf.PFPF(model, 16384, flow=pf.EDH()),
        "PFPF, EDH, kalman='ekf'": pf.PFPF(model, 16384, flow=pf.EDH(), kalman="ekf"),
        "bootstrap": pf.BootstrapFilter(model),
        "bootstrap, more": pf.BootstrapFilter(model, 16384),
    }
    for name, filt in filters.items():
        values = filt(z, generator=seed(1, args.device)).log_likelihood
        print(f"{name:25}{filt.num_particles:6} particles: {with_error(values, 2)}", flush=True)


@torch.no_grad()
def two_modes(args: Namespace) -> None:
    """z = (x^2, 0.15 x) + noise, 20 sequences of 20 steps, against a grid filter"""
    noise = torch.tensor([0.05, 1.0])
    model = pf.StateSpaceModel(
        pf.Gaussian(0.4, 4),
        pf.GaussianTransition(1, 0.02),
        pf.GaussianObservation(lambda x: torch.cat([x**2, 0.15 * x], -1), noise),
    )
    z = model.simulate(20, 20, generator=seed(1))[1]
    grid = torch.linspace(-9, 9, 3001)
    kernel = td.Normal(grid[:, None], 0.02**0.5).log_prob(grid).softmax(-1)
    sensors = td.Normal(torch.stack([grid**2, 0.15 * grid], -1), noise.sqrt())
    belief, exact, positive = td.Normal(0.4, 2.0).log_prob(grid).softmax(0), 0.0, []
    for row in z.unbind(1):
        belief = belief @ kernel * sensors.log_prob(row[:, None]).sum(-1).exp()
        exact, belief = exact + belief.sum(-1).log(), belief / belief.sum(-1, keepdim=True)
        positive.append(belief[:, grid > 0].sum(-1))
    bank, single = (kind(model)(z, generator=seed(2)) for kind in (pf.PFGSPF, pf.PFGPF))
    weights, means, covs = bank.components
    found = (weights * torch.special.ndtr(means[..., 0] / covs[..., 0, 0].sqrt())).sum(-1)
    error = (found - torch.stack(positive, 1)).abs()
    print(f"PFGSPF's error in P(x > 0): mean {error.mean():.4f}, largest {error.max():.4f}")
    for name, result in (("PFGSPF", bank), ("PFGPF", single)):
        print(
            f"{name}: mean absolute error of the log-likelihood "
            f"{(result.log_likelihood - exact).abs().mean():.3f}"
        )


def gradient(args: Namespace) -> None:
    """d log-likelihood / d log(scale of Q) on one acoustic run, at 20 times the true Q, 24 seeds"""
    truth = torch.kron(torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]), torch.eye(2)) / 20
    drawn, _, z = acoustic_runs(1, 40, 7, args.device)
    model = pf.models.Acoustic(
        assumed_cov=20 * truth, prior_mean=drawn.prior.mean.value[0], learn="scalar"
    ).to(args.device)
    (log_std,) = model.parameters()
    for mode in ("importance", "pathwise"):
        filt = pf.PFGPF(model, gradient=mode)
        runs = [
            torch.autograd.grad(filt(z, generator=seed(s, args.device)).log_likelihood, log_std)[0]
            / 2
            for s in range(24)
        ]
        print(
            f"{mode}: {torch.stack(runs).mean():.4g}, s.d. {torch.stack(runs).std():.3g}",
            flush=True,
        )
    with torch.no_grad():
        ends = []
        for change in (0.2, -0.2):
            log_std.fill_(change / 2)
            ends.append(filt(z.expand(24, -1, -1), generator=seed(1, args.device)).log_likelihood)
    print(f"central difference, step 0.2: {with_error((ends[0] - ends[1]) / 0.4, 1)}")


@torch.no_grad()
def online(args: Namespace) -> None:
    """100,000 calls of step in float32: a pendulum seen through the sine of its angle"""
    model = pf.StateSpaceModel(
        pf.Gaussian([1.0, 0.0], 0.1),
        pf.GaussianTransition(
            lambda x: x + 0.05 * torch.stack([x[..., 1], -x[..., 0].sin() - 0.5 * x[..., 1]], -1),
            [0.0, 0.005],
        ),
        pf.GaussianObservation(
            lambda x: x[..., :1].sin(),
            0.05,
            jacobian=lambda x: x[..., :1, None].cos(),
            observed=[0],
        ),
    ).to(args.device, torch.float32)
    x, z = model.simulate(100_000, generator=seed(1, args.device))
    filt, generator = pf.PFGPF(model, 64, flow=pf.LEDH(2)), seed(2, args.device)
    state, least, nees = filt.initial_state(), math.inf, 0.0
    for t in range(len(z)):
        state = filt.step(state, z[t], generator=generator)
        assert torch.equal(state.cov, state.cov.T)
        least = min(least, float(torch.linalg.eigvalsh(state.cov)[0]))
        nees += float(pf.metrics.nees(state.mean, state.cov, x[t]))
        if t + 1 in (1000, 10_000, 100_000):
            memory = psutil.Process().memory_info().rss / 2**20
            print(
                f"{t + 1:7} steps: {memory:.1f} MB resident, least eigenvalue {least:.2g}, NEES "
                f"{nees / (t + 1):.2f}",
                flush=True,
            )
    state.check()


if __name__ == "__main__":
    main(__doc__, one_step, thalamic, two_modes, gradient, online)
