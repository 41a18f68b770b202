"""The time of steps that are replayed as CUDA graphs, in float32, for `scripts/gpu`.

Each figure is checked against the eager result first. A CPU rehearses it without compiling.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import seconds, seed
from deep_models import Spiking, population
from small_models import CASES
from torch import Tensor
from torch.testing import assert_close
from vae import SequentialVae

import torchpfgpf as pf

STEPS = 40


def ways(device: torch.device) -> Iterator[tuple[str, bool]]:
    """Each one's name, and whether it is fused. It is switched on while the caller has it."""
    yield "eager", False
    for name, switch in {"fused": "0", "replayed": "1"}.items() if device.type == "cuda" else ():
        os.environ["TORCHPFGPF_CUDA_GRAPHS"] = switch
        yield name, True


def warm(call: Callable[[], Tensor]) -> tuple[Tensor, float, float]:
    """Its result, and the seconds of its first call and of a later one."""
    first = seconds(call, repeats=1)
    seconds(call, repeats=2)  # Torch warms a graph up, and then records it.
    return call(), first, seconds(call)


@torch.no_grad()
def online(device: torch.device) -> None:
    """ms for an online step of the pendulum; the aim is 0.2"""
    model, results = CASES["pendulum"].model(), []
    before, z = model.simulate(64 + STEPS, 1, generator=seed(76))[1].to(device).split(64, 1)

    def steps(filt: pf.Filter, state: pf.FilterState) -> Tensor:
        torch.manual_seed(77)
        for row in z.unbind(1):
            state = filt.step(state, row)
        return state.mean

    for name, is_fused in ways(device):
        filt = pf.PFGPF(model, fused=is_fused).to(device)
        state = filt(before, generator=seed(78, device)).state  # The next audit is at step 128.
        found, first, later = warm(partial(steps, filt, state))
        results.append(found)
        assert_close(found, results[0], rtol=1e-2, atol=1e-2)
        print(f"{name:12}{1000 * later / STEPS:8.3f}, after a first call of {first:.0f} s")


@torch.no_grad()
def captured(device: torch.device) -> None:
    """the same for a step that the caller has captured, on an ordinary reading and an outlier"""
    if device.type != "cuda":
        print("left out: only a CUDA device can capture")
        return
    filt = pf.PFGPF(CASES["pendulum"].model()).to(device)
    z = filt.model.simulate(STEPS, 1, generator=seed(76, device))[1]
    state, row, graph = filt(z[:, :-1]).state, z[:, -1].clone(), torch.cuda.CUDAGraph()
    readings = {"ordinary": z[:, -1], "outlier": z[:, -1] + 3}
    expected = {name: filt.step(state, value) for name, value in readings.items()}
    with torch.cuda.graph(graph):
        found = filt.step(state, row)
    for name, value in readings.items():
        row.copy_(value)
        taken = seconds(graph.replay, repeats=21)
        apart = ((found.mean - expected[name].mean) / expected[name].std).abs().max().item()
        print(f"{name:12}{1000 * taken:8.3f}, {apart:.2f} standard deviations from the eager mean")
        assert apart < 0.5


def update(device: torch.device) -> None:
    """ms for a gradient on the spike task, and in those of a sequential VAE; the aim is 2"""
    z = population(6, 80).simulate(STEPS, 16, generator=seed(79))[1].to(device)
    net, results = Spiking().to(device), []
    vae = SequentialVae(net).to(device)

    def gradient(total: Callable[[], Tensor]) -> Tensor:
        """It adds up over the calls, so a replay that overwrote it would show."""
        torch.manual_seed(77)
        total().sum().backward()
        return net.decoder[0].weight.grad.clone()

    yardstick = warm(partial(gradient, partial(vae, z)))[2]
    for name, is_fused in ways(device):
        net.zero_grad()
        filt = pf.PFGPF(net.model(), 16, fused=is_fused).to(device)
        found, first, later = warm(partial(gradient, lambda filt=filt: filt(z).log_likelihood))
        results.append(found)
        assert (found - results[0]).norm() < 0.05 * found.norm()
        print(
            f"{name:12}{1000 * later:8.1f}{later / yardstick:6.1f}, after a first call of "
            f"{first:.0f} s"
        )


def main() -> None:
    works = {work.__name__: work for work in (online, captured, update)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=works)
    parser.add_argument("--device", type=torch.device, default="cuda")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pf.FilterWarning)
    warnings.simplefilter("error", RuntimeWarning)  # As when `fused=True` cannot compile.
    torch.manual_seed(80)
    print(works[args.work].__doc__)
    works[args.work](args.device)


if __name__ == "__main__":
    main()
