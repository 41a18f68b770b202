"""The default on random small models:  python benchmarks/generality.py [SECTION ...]

An error is the root mean square distance of the means from a Gaussian belief's limit, in its
standard deviations. A cost is in plain bootstrap filters. `--model N` picks a model; tune on
those below 1,000, which the figures leave out.
"""

import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import random_models
import torch
from brute import Answer, gaussian_limit
from common import interleaved, main, seed
from plain import plain_bootstrap
from release import as_of
from small_models import Case
from torch import Tensor

import torchpfgpf as pf

REPORTED = range(1000, 1100)


def numbers(args: Namespace) -> list[int]:
    return [int(number) for number in args.model or REPORTED]


def error(filt: pf.Filter, answer: Answer) -> float:
    found = filt(answer.z, generator=seed(0))
    return float(((found.mean - answer.mean) / answer.std).square().mean().sqrt())


def quantiles(values: Tensor) -> str:
    return f"median {values.quantile(0.5):.3f}, 90th percentile {values.quantile(0.9):.3f}"


def references(args: Namespace) -> None:
    """the brute-force answers, which are kept for the other sections"""
    least = [gaussian_limit(number, args.output).ess.min() for number in numbers(args)]
    print(f"the least effective sample size of any step is {min(least):.0f}")


@torch.no_grad()
def default(args: Namespace) -> None:
    """its errors and costs; beside those of each commit given as `--since`"""
    earlier = {commit: as_of(commit, "random_models") for commit in args.since or ()}
    sources, rows = {"today": random_models, **earlier}, []
    for number in numbers(args):
        answer, case = gaussian_limit(number, args.output), random_models.drawn(number)
        filters = {name: v.pf.PFGPF(v.drawn(number).model) for name, v in sources.items()}
        errors = [error(filt, answer) for filt in filters.values()]
        plain = Case(
            mean=case.start.tolist(),
            variance=[case.spread**2],
            f=case.f,
            q=case.jolts.square().tolist(),
            h=case.law,
            r=None,
        )
        calls = {name: partial(filt, answer.z) for name, filt in filters.items()}
        times = interleaved({**calls, "plain": partial(plain_bootstrap, plain, answer.z, None)}, 3)
        rows.append([errors, costs := [times[name] / times["plain"] for name in sources]])
        both = zip(errors, costs, strict=True)
        found = "; ".join(f"error {value:.3f}, cost {cost:.1f}" for value, cost in both)
        print(f"{number:5} {case.name:44}{found}", flush=True)
    for name, (errors, costs) in zip(sources, torch.tensor(rows).permute(2, 1, 0), strict=True):
        print(f"{name:8}error: {quantiles(errors)}; cost: {quantiles(costs)}")


def _exact(number: int, answer: Answer, folder: str) -> tuple[Tensor, Tensor, float]:
    """A plain bootstrap filter's means and deviations with 2^18 particles, and its least ESS."""
    if not (path := Path(folder) / f"exact-{number}.pt").exists():
        case, rows = random_models.drawn(number), []
        torch.manual_seed(number)
        for sequence in answer.z:
            x = case.start + case.spread * torch.randn(2**18, len(case.start))
            for z in sequence:
                x = case.f(x) + case.jolts * torch.randn_like(x, dtype=torch.float32)
                weights = case.law(x).log_prob(z).sum(-1).nan_to_num(-torch.inf).softmax(0)
                mean = weights @ x
                rows.append((mean, (weights @ (x - mean) ** 2).sqrt(), 1 / (weights @ weights)))
                places = (torch.arange(len(x)) + torch.rand(())) / len(x)
                x = x[torch.searchsorted(weights.cumsum(0), places).clamp(max=len(x) - 1)]
        mean, std, ess = map(torch.stack, zip(*rows, strict=True))
        torch.save((mean.view_as(answer.mean), std.view_as(answer.mean), float(ess.min())), path)
    return torch.load(path)


def checks(args: Namespace) -> None:
    """which models `pf.check` flags, by how far the default is from the exact posterior"""
    rows = []
    for number in numbers(args):
        answer, case = gaussian_limit(number, args.output), random_models.drawn(number)
        mean, std, ess = _exact(number, answer, args.output)
        with warnings.catch_warnings(action="ignore"):
            distance = error(filt := pf.PFGPF(case.model), answer._replace(mean=mean, std=std))
        start, report = time.perf_counter(), pf.check(filt, answer.z, generator=seed(1))
        rows.append((distance, bool(report.problems), time.perf_counter() - start))
        print(
            f"{number:5} {distance:.2f} away (ESS {ess:.0f}); {rows[-1][2]:.0f} s; "
            f"{report.recommended}; {', '.join(report.problems)}",
            flush=True,
        )
    distance, flagged, seconds = torch.tensor(rows).T
    for name, among in (("over 0.5", distance > 0.5), ("within 0.15", distance < 0.15)):
        print(f"{name}: {flagged[among].sum():.0f} of {among.sum()} are flagged")
    print(f"a check takes a median of {seconds.median():.0f} s, and at most {seconds.max():.0f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, references, default, checks)
