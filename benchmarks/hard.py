"""Hard posteriors, with default settings:  python benchmarks/hard.py [SECTION ...]

Each time is for one step of a single sequence, on one thread.
"""

from argparse import Namespace

import torch
from common import main, seconds, seed, with_error
from hard_models import READINGS, many_readings
from torch import Tensor
from torch import distributions as td

import torchpfgpf as pf


def step_time(filt: pf.Filter, z: Tensor, u: Tensor | None = None, steps: int = 60) -> str:
    z, u = z[0, :steps], None if u is None else u[:steps]
    return f"{1000 * seconds(filt, z, u, repeats=3) / len(z):.1f} ms"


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
                f"ESS {result.ess.median():.0f}, {step_time(filt, z)}",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, readings)
