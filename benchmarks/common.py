"""What the benchmarks share: a command line of named sections, clocks and a memory gauge."""

import argparse
import platform
import statistics
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpfgpf as pf

Section = Callable[[argparse.Namespace], None]


def main(description: str | None, *sections: Section) -> None:
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(by_name)}; by default all"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--eager", action="store_true", help="leave out what needs compiling")
    parser.add_argument("--model", action="append", help="only this model, or seed")
    parser.add_argument("--since", action="append", help="a commit to compare with")
    parser.add_argument("--part", default="1/1", help="only the i-th of n parts of an ablation")
    parser.add_argument("--data", help="the folder that holds the real data")
    parser.add_argument("--output", default="runs/benchmarks", help="the folder for plots and fits")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(by_name):
        parser.error(f"unknown sections: {sorted(unknown)}")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pf.FilterWarning)
    device = (
        torch.cuda.get_device_name(args.device) if "cuda" in args.device else platform.machine()
    )
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads")
    for name in args.sections or by_name:
        print(f"\n== {name}: {by_name[name].__doc__}", flush=True)
        by_name[name](args)


def seed(value: int, device: str | torch.device = "cpu") -> Generator:
    return Generator(device).manual_seed(value)


def seconds(fn: Callable[..., object], *args: Any, repeats: int = 5, **options: Any) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        fn(*args, **options)
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def interleaved(calls: dict[str, Callable[[], object]], repeats: int = 7) -> dict[str, float]:
    """The median time of each call. They take turns, so that all meet the same machine; and as its
    speed drifts, each round is first scaled to the median round's."""
    times = [[seconds(call, repeats=1) for call in calls.values()] for _ in range(repeats)]
    paces = [statistics.geometric_mean(row) for row in times]
    usual = statistics.median(paces)
    times = [[v * usual / pace for v in row] for row, pace in zip(times, paces, strict=True)]
    return dict(zip(calls, map(statistics.median, zip(*times, strict=True)), strict=True))


class Calls(TorchDispatchMode):
    """Counts the operator calls inside the block, and those of them that are not views."""

    total = kernels = 0

    def __torch_dispatch__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.total += 1
        self.kernels += not fn.is_view
        return fn(*args, **(kwargs or {}))


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made inside the block held at one time."""

    def __init__(self) -> None:
        super().__init__()
        self.live: dict[int, int] = {}
        self.now = self.peak = 0

    def _release(self, key: int) -> None:
        self.now -= self.live.pop(key)

    def __torch_dispatch__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = fn(*args, **(kwargs or {}))
        given = {id(t.untyped_storage()) for t in tree_leaves(args) if isinstance(t, Tensor)}
        for storage in [t.untyped_storage() for t in tree_leaves(result) if isinstance(t, Tensor)]:
            if id(storage) not in self.live and id(storage) not in given:
                self.live[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self._release, id(storage))
        self.peak = max(self.peak, self.now)
        return result


def peak_megabytes(fn: Callable[..., object], *args: Any, **options: Any) -> float:
    with PeakMemory() as gauge:
        fn(*args, **options)
    return gauge.peak / 2**20


def acoustic_runs(
    count: int, steps: int, number: int, device: str = "cpu", **options: Any
) -> tuple[pf.models.Acoustic, Tensor, Tensor]:
    """A model with the paper's random priors, and simulated states and observations."""
    truth, generator = pf.models.Acoustic(), seed(number)
    x, z = truth.simulate(steps, count, generator=generator)
    model = pf.models.Acoustic(prior_mean=truth.draw_prior_means(count, generator), **options)
    return model.to(device), x.to(device), z.to(device)


def run_omat(mean: Tensor, truth: Tensor) -> Tensor:
    """Each run's mean OMAT error."""
    positions = pf.models.Acoustic.positions
    return pf.metrics.omat(positions(mean.double()), positions(truth)).mean(-1)


def with_error(values: Tensor, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} +- {values.std() / len(values) ** 0.5:.{digits}f}"
