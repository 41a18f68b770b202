"""Drawn paths and particle smoothers:  python benchmarks/distributions.py [SECTION ...]"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch
from common import interleaved, main, seed
from torch import Tensor, nn

import torchpfgpf as pf


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


def _swing(x: Tensor) -> Tensor:
    return x + 0.1 * torch.stack([x[..., 1], -x[..., 0].sin()], -1)


def _both_ways(draw: Callable[[], Tensor], is_trained: bool) -> None:
    with torch.set_grad_enabled(is_trained):
        loss = draw().square().mean()
    if is_trained:
        loss.backward()


def _compare(name: str, f: Callable, h: Callable, size: int, shape: tuple[int, int, int]) -> None:
    (batch, steps, count), start = shape, nn.Parameter(torch.ones(size))
    parts = pf.GaussianTransition(f, 0.01), pf.GaussianObservation(h, 0.01)
    filt = pf.PFGPF(pf.StateSpaceModel(pf.Gaussian(start, 0.01), *parts), 32)
    state = filt.predict(filt.initial_state(batch)).detach()
    state.mean.requires_grad_()

    def ours() -> Tensor:
        return filt.forecast(state, steps, num_samples=count).observations.samples

    def plain() -> Tensor:
        x, rows = state.distribution.rsample((count,)), []
        for _ in range(steps):
            x = f(x) + 0.1 * torch.randn_like(x)
            rows.append((mean := h(x)) + 0.1 * torch.randn_like(mean))
        return torch.stack(rows, 2)

    ratios = []
    for is_trained in (False, True):
        times = interleaved({v.__name__: partial(_both_ways, v, is_trained) for v in (ours, plain)})
        ratios.append(f"{times['ours'] / times['plain']:.2f} ({1000 * times['plain']:.0f} ms)")
    print(f"{name}, {shape}: forward {ratios[0]}; and backward {ratios[1]}", flush=True)


def paths(args: Namespace) -> None:
    """a forecast's time in plain loops, for (sequences, steps, paths), in float32"""
    torch.set_default_dtype(torch.float32)
    for shape in (16, 100, 4), (1, 100, 200), (16, 100, 200), (1, 12, 200):
        _compare(
            "networks, 10 states and 50 readings", _network(10, 10), _network(10, 50), 10, shape
        )
        _compare("pendulum", _swing, lambda x: x[..., :1].sin(), 2, shape)


def smoothers(args: Namespace) -> None:
    """the RMS error against the Kalman smoother, in its deviations; and the time in filters"""
    f, q = torch.tensor([[0.8, 0.3], [0, 0.7]]), torch.tensor([0.1, 0.3])
    prior, sensor = pf.Gaussian([0.0, 0.0], 1.0), pf.GaussianObservation([[1.0, 0.0]], 0.1)
    model = pf.StateSpaceModel(prior, pf.GaussianTransition(f, q), sensor)
    move = pf.Transition(lambda x: x @ f.T + q.sqrt() * torch.randn_like(x))
    z = model.simulate(200, generator=seed(141))[1]
    exact = pf.EKF(model).smooth(z)
    for name, own in (("density", model), ("simulator", pf.StateSpaceModel(prior, move, sensor))):
        for count in (512, 5120):
            filt = pf.BootstrapFilter(own, count)
            error = ((filt.smooth(z, generator=seed(142)).mean - exact.mean) / exact.std).square()
            times = interleaved({"smooth": partial(filt.smooth, z), "filter": partial(filt, z)}, 3)
            ratio = times["smooth"] / times["filter"]
            print(
                f"{name}, {count}: {error.mean().sqrt():.2f}; {ratio:.1f}, {times['smooth']:.2f} s"
            )


if __name__ == "__main__":
    main(__doc__, paths, smoothers)
