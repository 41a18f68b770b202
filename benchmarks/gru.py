"""A plain GRU in a filter's place:  python benchmarks/gru.py [SECTION ...] --data FOLDER

All is in float32, and trained for equal CPU time on one thread. `--model N` picks a seed.
"""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import deep_models
import torch
from common import main, seed
from deep import crops, seeds
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss, pad

import torchpfgpf as pf


class Gru(nn.Module):
    def __init__(self, inputs: int, outputs: int, hidden: int = 64) -> None:
        super().__init__()
        self.cells, self.head = nn.GRU(inputs, hidden, batch_first=True), nn.Linear(hidden, outputs)

    def forward(self, z: Tensor) -> Tensor:
        return self.head(self.cells(z.log1p())[0])


class Layer(nn.Module):
    """A filter whose f, h and noise are all unknown."""

    def __init__(self) -> None:
        super().__init__()
        self.net = deep_models.Spiking()
        self.filter = pf.PFGPF(self.net.model(), 16)

    def forward(self, z: Tensor) -> Tensor:
        return self.filter(z, keep_cov=False).mean


def train(net: nn.Module, loss: Callable[[], Tensor], seconds: float) -> None:
    optimizer, start = torch.optim.Adam(net.parameters()), time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.param_groups[0]["lr"] = 0.01 * min(1, 2 * (1 - done))
        optimizer.step()


def _error(net: nn.Module, x: Tensor, z: Tensor) -> Tensor:
    rows = torch.randint(len(z), (16,))
    return mse_loss(net(z[rows]), x[rows])


def _compare(args: Namespace, count: int, seconds: float, bursts: float = 0.0) -> None:
    """In that share of ``bursts``, a step's counts are five times too many."""
    numbers, truth = seeds(args), deep_models.population(6, 80)
    x, z = truth.simulate(20, 64 + 1024, generator=seed(1))
    z = z * (1 + 4 * (torch.rand(*z.shape[:2], 1, generator=seed(2)) < bursts))
    print(f"the true model's filter: {mse_loss(pf.PFGPF(truth)(z[:64]).mean, x[:64]).sqrt():.3f}")
    for name, make in {"GRU": partial(Gru, 80, 6), "filter": Layer}.items():
        errors, part = [], slice(64, 64 + count)
        for number in numbers:
            torch.manual_seed(number)
            train(net := make(), partial(_error, net, x[part], z[part]), seconds)
            errors.append(mse_loss(net(z[:64]), x[:64]).sqrt().item())
        print(
            f"{count} sequences, {seconds} s, {name}: {statistics.median(errors):.3f}", flush=True
        )


def supervised(args: Namespace) -> None:
    """6 states from 80 counts, trained on sequences of 20 steps with true states: the RMSE"""
    for count in (16, 1024):
        _compare(args, count, 10)


def brief(args: Namespace) -> None:
    """the same after 1 s"""
    _compare(args, 1024, 1)


def bursts(args: Namespace) -> None:
    """the same with bursts in a tenth of the steps, which the filter's model does not know of"""
    _compare(args, 1024, 10, 0.1)


def _nats(net: Gru, z: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(net(pad(z, (0, 0, 1, -1))), z, reduction="sum")


def chorales(args: Namespace) -> None:
    """the test's log-likelihood a step, with the notes independent given the past; 10 s"""
    if args.data is None:
        raise SystemExit("pass --data")
    numbers, parts = seeds(args), deep_models.chorales(args.data)
    for number in numbers:
        torch.manual_seed(number)
        train(net := Gru(88, 88), lambda net=net: _nats(net, crops(parts["train"])), 10)
        total = sum(_nats(net, piece.unsqueeze(0)).item() for piece in parts["test"])
        print(f"seed {number}: {-total / sum(map(len, parts['test'])):.2f}", flush=True)


if __name__ == "__main__":
    main(__doc__, supervised, brief, bursts, chorales)
