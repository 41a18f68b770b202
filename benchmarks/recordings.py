"""Neural training on real recordings:  python benchmarks/recordings.py [SECTION ...] --data FOLDER

The recipes are the examples'. All is in float32 on one thread; `--model N` picks a seed.
"""

import runpy
import statistics
import time
from argparse import Namespace
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace

import torch
from common import main
from deep import seeds
from deep_models import mlp
from torch import Tensor, nn


def example(name: str) -> SimpleNamespace:
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / name)))


def _folder(args: Namespace) -> Path:
    if args.data is None:
        raise SystemExit("pass --data")
    return Path(args.data)


def _medians(rows: list[dict[str, float]]) -> None:
    print("medians:", *(f"{k} {statistics.median(row[k] for row in rows):.3g};" for k in rows[0]))


class Shooting(nn.Module):
    """Plain multiple shooting: an encoder of 3 frames, residual dynamics, and the squared error of
    stretches that grow to 100 frames. The ``valid`` sequences choose among its weights too."""

    def __init__(self, z: Tensor, valid: Tensor, readout: nn.Module, seconds: float) -> None:
        super().__init__()
        self.encoder, self.f, self.h = mlp(3 * z.shape[2], 64, 10), mlp(10, 128, 10), readout
        optimizer, start = torch.optim.Adam(self.parameters()), time.perf_counter()
        kept, count = [], 0
        while (done := (time.perf_counter() - start) / seconds) < 1:
            if (count := count + 1) % 100 == 0:
                kept.append((self.error(valid).item(), deepcopy(self.state_dict())))
            stretches = z.unfold(1, 5 + int(98 * min(1, 2 * done)), 1).mT
            batch = stretches[tuple(torch.randint(size, (16,)) for size in stretches.shape[:2])]
            optimizer.zero_grad()
            self.error(batch).log().backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.param_groups[0]["lr"] = 0.01 * min(1, 2 * (1 - done))
            optimizer.step()
        self.load_state_dict(min(kept, key=lambda found: found[0])[1])

    def error(self, z: Tensor) -> Tensor:
        x = self.encoder(z[:, :3].flatten(1) / self.h.scale)
        path = [x := x + 0.1 * self.f(x) for _ in range(z.shape[1] - 3)]
        return (self.h(torch.stack(path, 1)) - z[:, 3:]).square().mean()


def _walking(args: Namespace, seconds: float, with_plain: bool) -> None:
    recipe, rows = example("walking.py"), []
    for number in seeds(args):
        train, valid, test = recipe.load(_folder(args) / "mocap" / "mocap35.mat")
        chosen, last = (
            recipe.forecast(v, test)[1] for v in recipe.trained(train, valid, seconds, number)
        )
        rows.append(chosen | {f"{name}, at the end": value for name, value in last.items()})
        if with_plain:
            plain = Shooting(train, valid, recipe.Readout(train.flatten(0, 1)), seconds)
            rows[-1]["plain shooting"] = plain.error(test).item()
        print(f"\nseed {number}:", *(f"{k} {v:.3g};" for k, v in rows[-1].items()), flush=True)
    _medians(rows)


def walking(args: Namespace) -> None:
    """297 frames of a walk from 3, after training for 2 minutes"""
    _walking(args, 120, with_plain=True)


def longer(args: Namespace) -> None:
    """the same after 15 minutes"""
    _walking(args, 900, with_plain=False)


def segway(args: Namespace) -> None:
    """the position's RMSE in m, as the mean of the test days"""
    recipe, folder, rows = example("segway.py"), _folder(args) / "nclt", []
    for number in seeds(args):
        train, test = ([*map(recipe.load, sorted(folder.glob(v)))] for v in ("val_*", "test_*"))
        torch.manual_seed(number)
        fixed = recipe.Navigator()
        fixed.noises.requires_grad_(False)
        rows.append({})
        for name, navigator in {"network": recipe.Navigator(), "fixed noises": fixed}.items():
            start = time.perf_counter()
            recipe.train(navigator, train)
            errors = [recipe.tracked(navigator, day)[1] for day in test]
            rows[-1][name], taken = statistics.mean(errors), time.perf_counter() - start
            days = ", ".join(f"{error:.2f}" for error in errors)
            print(
                f"seed {number}, {name}: {rows[-1][name]:.2f} ({days}), {taken:.0f} s", flush=True
            )
    _medians(rows)


if __name__ == "__main__":
    main(__doc__, walking, longer, segway)
