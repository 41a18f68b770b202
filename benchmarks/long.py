"""Long recordings, on one thread:  python benchmarks/long.py [SECTION ...]

The linear sections need statsmodels: `pip install -e ".[benchmarks]"`.
"""

import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from common import interleaved, main, peak_megabytes, seed
from small_models import CASES, Case
from torch import Tensor

import torchpfgpf as pf

STEPS = 10_000


def _system(size: int) -> tuple[Tensor, Tensor]:
    """A stable F, and an H that reads half as many mixtures of the states."""
    turn = torch.linalg.qr(torch.randn(size, size, generator=seed(size)))[0]
    return 0.95 * turn, torch.randn(size // 2, size, generator=seed(size + 1))


def _linear(f: Any, h: Any, q: Any = 0.1, r: Any = 0.5, size: int = 0) -> pf.StateSpaceModel:
    prior = pf.Gaussian([0.0] * (size or len(f)), 1.0)
    return pf.StateSpaceModel(prior, pf.GaussianTransition(f, q), pf.GaussianObservation(h, r))


def _yardstick(f: Tensor, h: Tensor, z: Tensor) -> Any:
    """The same model in statsmodels, with the logarithms of its two variances as parameters."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    size = len(f)

    class Same(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            q, r = np.exp(super().update(params, **options))
            self["state_cov"], self["obs_cov"] = q * np.eye(size), r * np.eye(len(h))
            self.ssm.initialize_known(np.zeros(size), (f @ f.T).numpy() + q * np.eye(size))

    model = Same(z.numpy(), size)
    model["transition"], model["design"], model["selection"] = f.numpy(), h.numpy(), np.eye(size)
    model.ssm.tolerance = 0  # No steady-state shortcut.
    model.update(np.log([0.1, 0.5]))
    return model


@torch.no_grad()
def linear(args: Namespace) -> None:
    """10,000 steps by the default, in times what statsmodels' filter or smoother takes"""
    for size in (2, 4, 12):
        f, h = _system(size)
        filt = pf.PFGPF(_linear(f, h))
        hidden = pf.PFGPF(_linear(lambda x, f=f: x @ f.T, lambda x, h=h: x @ h.T, size=size))
        z = filt.model.simulate(STEPS, generator=seed(71))[1]
        gappy = z.masked_fill(torch.rand(z.shape, generator=seed(72)) < 0.1, torch.nan)
        whole, partly = (_yardstick(f, h, data).ssm for data in (z, gappy))
        pairs = {
            "matrices": (partial(filt, z), whole.filter),
            "callables": (partial(hidden, z), whole.filter),
            "gaps": (partial(filt, gappy), partly.filter),
            "smoothing": (partial(filt.smooth, z), whole.smooth),
        }
        for name, (ours, theirs) in pairs.items():
            off = abs(float(ours().log_likelihood) - theirs().llf)
            times = interleaved({"ours": ours, "theirs": theirs}, 15)
            print(
                f"{size:2} states, {name:10}{times['ours'] * 1e3:6.1f} ms, "
                f"{times['ours'] / times['theirs']:.1f} times; log-likelihood off by {off:.0e}",
                flush=True,
            )


@torch.no_grad()
def million(args: Namespace) -> None:
    """a million linear steps of 4 states, over 100,000"""
    filt = pf.PFGPF(_linear(*_system(4)))
    z = filt.model.simulate(1000, 1000, generator=seed(73))[1].flatten(0, 1)
    calls = {count: partial(filt, z[:count]) for count in (10**5, 10**6)}
    short, long = interleaved(calls, 5).values()
    less, more = map(peak_megabytes, calls.values())
    print(f"{long:.2f} s and {more:.0f} MB; {long / short:.1f} and {more / less:.1f} times")


def fit(args: Namespace) -> None:
    """maximum_likelihood of two variances from 10,000 linear steps, beside statsmodels' fit"""
    for size in (2, 4, 12):
        f, h = _system(size)
        z = _linear(f, h).simulate(STEPS, generator=seed(74))[1]

        def ours(f: Tensor = f, h: Tensor = h, z: Tensor = z) -> float:
            model = _linear(f, h, pf.LearnableCovariance(1.0), pf.LearnableCovariance(1.0))
            return pf.training.maximum_likelihood(pf.PFGPF(model), z).log_likelihood

        def theirs(f: Tensor = f, h: Tensor = h, z: Tensor = z) -> float:
            return _yardstick(f, h, z).fit(np.zeros(2), disp=False).llf

        gain, times = ours() - theirs(), interleaved({"ours": ours, "theirs": theirs}, 3)
        print(
            f"{size:2} states: {times['ours']:.2f} s, {times['ours'] / times['theirs']:.1f} times; "
            f"the maximum is higher by {gain:.0e}",
            flush=True,
        )


def _drifting(x: Tensor) -> Tensor:
    """The second state is a static parameter: the first one's pull toward zero."""
    return torch.stack([x[..., 1] * x[..., 0], x[..., 1]], -1)


def _long_cases() -> dict[str, tuple[Case, pf.StateSpaceModel]]:
    cases = {name: case for name, case in CASES.items() if name != "linear"}
    cases["damped pendulum"] = CASES["pendulum"]._replace(f=lambda x: 0.98 * CASES["pendulum"].f(x))
    cases["static parameter"] = Case([0, 0.7], [1, 0.002], _drifting, [0.3, 0], [[1.0, 0]], [0.2])
    return {name: (case, case.model()) for name, case in cases.items()}


@torch.no_grad()
def pieces(args: Namespace) -> None:
    """parallel=True on 10,000 steps: times as fast, and the means' distance from single steps'"""
    for name, (case, model) in _long_cases().items():
        if args.model and name not in args.model:
            continue
        _, z, u = case.simulate(STEPS, 1, seed(int(args.part.split("/")[0]) + 74))
        filters = {"default, 128": pf.PFGPF(model, 128), "EKF": pf.EKF(model)}
        for label, filt in list(filters.items())[: 1 if name == "volatility" else 2]:
            runs, times = [], []
            for number in range(3):  # Single steps and pieces in turn, with new draws each time.
                for parallel in (False, True):
                    start = time.perf_counter()
                    runs.append(filt(z, u, generator=seed(number), parallel=parallel))
                    times.append(time.perf_counter() - start)
            first, own, second, *_ = runs
            gap, noise = (
                ((v.mean - first.mean) / first.std).square().mean() for v in (own, second)
            )
            print(
                f"{name:17}{label:13}{np.median(times[::2]) / np.median(times[1::2]):5.1f} times "
                f"as fast; {gap.sqrt():.4f} deviations away, where another seed is "
                f"{noise.sqrt():.4f}",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, linear, million, fit, pieces)
