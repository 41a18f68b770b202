"""Deep models:  python benchmarks/deep.py [SECTION ...] --data FOLDER

All is in float32, and timed on one thread; training by the CPU's clock. `--model N` picks a seed.
"""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import deep_models
import torch
from common import interleaved, main, seconds, seed
from deep_models import Markov, Recurrent, filmed_pendulum, population
from fivo import Fivo
from release import as_of
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from vae import SequentialVae

import torchpfgpf as pf

RATES = {
    "FIVO": 0.015,
    "default": 0.03,
}  # For each, the better of the two on the validation chorales.
THREADS = torch.get_num_threads()
bounded = partial(pf.PFGPF, bounded_cost=True)


def seeds(args: Namespace) -> list[int]:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    return [int(number) for number in args.model or (11, 12, 13)]


def trained(
    net: Markov,
    method: str,
    batch: Callable[[], Tensor],
    seconds: float,
    rate: float,
    particles: int = 32,
) -> int:
    """Train for so many ``seconds``, and return how many updates there were."""
    proposal = pf.EncoderProposal(net.size, net.readings) if method == "encoder" else None
    filt = Fivo(net) if method == "FIVO" else bounded(net.model(), particles, proposal=proposal)
    weights = list(nn.ModuleList([net, filt]).parameters())
    optimizer, start, count = torch.optim.Adam(weights), time.process_time(), 0
    while (done := (time.process_time() - start) / seconds) < 1:
        z = batch()
        total = filt(z) if method == "FIVO" else filt(z, keep_cov=False).log_likelihood
        optimizer.zero_grad()
        (-total.mean() / z.shape[1]).backward()
        nn.utils.clip_grad_norm_(weights, 2.0, error_if_nonfinite=True)
        optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - done))
        optimizer.step()
        count += 1
    return count


@torch.no_grad()
def scores(net: Markov, pieces: list[Tensor]) -> list[float]:
    """Log-likelihoods a step: by a bootstrap filter of 2,048, and by the default with 512."""
    torch.set_num_threads(THREADS)  # This is not timed.
    pieces, totals = sorted(pieces, key=len), torch.zeros(2)
    for first in range(0, len(pieces), 8):
        part = pieces[first : first + 8]
        z, lengths = pad_sequence(part, True), [len(piece) for piece in part]
        for index, filt in enumerate([pf.BootstrapFilter(net.model(), 2048), bounded(net.model())]):
            try:
                found = filt(z, None, lengths, seed(first), keep_cov=False)
                totals[index] += found.log_likelihood.sum()
            except pf.FilterError as error:  # Off the track, learned dynamics can explode.
                print(f"{type(filt).__name__} failed: {error}")
                totals[index] = -torch.inf
    torch.set_num_threads(1)
    return (totals / sum(map(len, pieces))).tolist()


def crops(pieces: list[Tensor], count: int = 16, steps: int = 16) -> Tensor:
    chosen = [pieces[index] for index in torch.randint(len(pieces), (count,))]
    firsts = [int(torch.randint(len(piece) - steps + 1, ())) for piece in chosen]
    return torch.stack([v[first : first + steps] for v, first in zip(chosen, firsts, strict=True)])


def _compare(
    args: Namespace,
    make: Callable[[], Markov],
    parts: dict[str, list[Tensor]],
    rates: dict[str, float],
    **budget: float,
) -> None:
    """Train a new network by each method at its rate, and take the better of its two scores."""
    found: dict[str, list[float]] = {method: [] for method in rates}
    for number in seeds(args):
        for method, rate in rates.items():
            torch.manual_seed(number)
            net, start = make(), time.process_time()
            count = trained(net, method, partial(crops, parts["train"]), rate=rate, **budget)
            taken, both = time.process_time() - start, scores(net, parts["test"])
            found[method].append(max(both))
            print(
                f"seed {number}, {method:8}{count:6} updates in {taken:4.0f} s: {both[0]:.3f} by "
                f"the bootstrap filter, {both[1]:.3f} by the default",
                flush=True,
            )
    print("; ".join(f"{name} {statistics.mean(values):.3f}" for name, values in found.items()))


def _on_chorales(
    args: Namespace, rates: dict[str, float], kind: type[Markov] = Markov, **budget: float
) -> None:
    if args.data is None:
        print("skipped: pass --data")
        return
    seeds(args)
    _compare(args, partial(kind, 16, 88), deep_models.chorales(args.data), rates, **budget)


def chorales(args: Namespace) -> None:
    """Bach's chorales, trained for 60 s: the test's log-likelihood a step"""
    _on_chorales(args, RATES, seconds=60)


def gated(args: Namespace) -> None:
    """the same with a gated transition"""
    _on_chorales(args, RATES, deep_models.Gated, seconds=60)


def longest(args: Namespace) -> None:
    """the same after 15 minutes, by the default"""
    _on_chorales(args, {"default": 0.015}, seconds=900)


def pendulum(args: Namespace) -> None:
    """a pendulum in 24 x 24 pixels, with dynamics and decoder learned for 60 s; 8 particles"""
    seeds(args)
    truth = filmed_pendulum(24)
    x, z = truth.simulate(32, 512 + 64, generator=seed(10))
    best = torch.distributions.Normal(truth.observation(x[512:], None).mean, 0.2).log_prob(z[512:])
    print(f"the true states give {best.sum(-1).mean():.1f}")
    parts = {"train": list(z[:512]), "test": list(z[512:])}
    rates = dict.fromkeys([*RATES, "encoder"], 0.015)
    _compare(args, partial(Markov, 4, 24 * 24, 0.2), parts, rates, seconds=60, particles=8)


def spikes(args: Namespace) -> None:
    """an update on 16 sequences of 40 steps with 80 counts, 16 particles; beside a VAE's"""
    torch.manual_seed(seeds(args)[0])
    z, net = population(6, 80).simulate(40, 256, generator=seed(1))[1], deep_models.Spiking()
    optimizer = torch.optim.Adam((vae := SequentialVae(net)).parameters(), 0.01)
    for _ in range(300):  # An untrained decoder would leave a filter little to do.
        optimizer.zero_grad()
        vae(z[torch.randint(len(z), (16,))]).mean().neg().backward()
        optimizer.step()
    filters = {"default": pf.PFGPF(net.model(), 16)}
    if not args.eager:
        filters["fused"] = pf.PFGPF(net.model(), 16, fused=True)
    for commit in args.since or ():
        (old := (earlier := as_of(commit, "deep_models")).Spiking()).load_state_dict(
            net.state_dict()
        )
        filters[commit] = earlier.pf.PFGPF(old.model(), 16)

    def update(filt: pf.Filter) -> None:
        filt(z[:16], keep_cov=False).log_likelihood.sum().backward()

    calls = {name: partial(update, filt) for name, filt in filters.items()}
    for name, call in calls.items():
        print(f"the first call, {name}: {seconds(call, repeats=1):.1f} s", flush=True)
    times = interleaved({"VAE": lambda: vae(z[:16]).sum().backward(), **calls}, 11)
    print(*(f"{k} {1000 * v:.0f} ms ({v / times['VAE']:.1f})" for k, v in times.items()), sep="; ")


def _gradient(filt: pf.Filter, net: nn.Module, z: Tensor, number: int = 0) -> Tensor:
    total = filt(z, generator=seed(number), keep_cov=False).log_likelihood.sum()
    return torch.cat([part.flatten() for part in torch.autograd.grad(total, [*net.parameters()])])


def recurrent(args: Namespace) -> None:
    """a GRU of 32 noiseless states beside 8 noisy ones: the gradient against a brute-force one"""
    for number in seeds(args):
        torch.manual_seed(number)
        truth, net = Recurrent(32, 8), Recurrent(32, 8)
        z = truth.model().simulate(10, 4)[1].detach()
        exact = sum(_gradient(pf.BootstrapFilter(net.model(), 8192), net, z, n) for n in (1, 2)) / 2
        for count in (32, 512):
            filters = {
                "default": bounded(net.model(), count),
                "bootstrap": pf.BootstrapFilter(net.model(), count),
                "importance": bounded(net.model(), count, gradient="importance"),
            }
            calls = {name: partial(_gradient, filt, net, z) for name, filt in filters.items()}
            found, times = {name: call() for name, call in calls.items()}, interleaved(calls, 5)
            for name, value in found.items():
                print(
                    f"seed {number}, {count} particles, {name:11}cosine "
                    f"{torch.cosine_similarity(value, exact, 0):.3f}, size "
                    f"{value.norm() / exact.norm():.3f}, "
                    f"cost {times[name] / times['bootstrap']:.1f}"
                )


def wide(args: Namespace) -> None:
    """the same with 200 and 30 states: 40 updates on 4 sequences of 10 steps, with 32 particles"""
    for number in seeds(args):
        torch.manual_seed(number)
        truth, net = Recurrent(200, 30), Recurrent(200, 30)
        z = truth.model().simulate(10, 4 * 40 + 4)[1].detach()
        filt, optimizer = bounded(net.model(), 32), torch.optim.Adam(net.parameters(), 0.003)
        before = filt(z[-4:], generator=seed(0)).log_likelihood.mean().item() / 10
        for batch in z[:-4].split(4):
            optimizer.zero_grad()
            filt(batch, keep_cov=False).log_likelihood.mean().neg().backward()
            optimizer.step()
        after, true = (
            each(z[-4:], generator=seed(0)).log_likelihood.mean().item() / 10
            for each in (filt, bounded(truth.model(), 32))
        )
        others = {count: pf.BootstrapFilter(net.model(), count) for count in (32, 460)}
        calls = {k: partial(_gradient, v, net, z[:4]) for k, v in {0: filt, **others}.items()}
        times = interleaved(calls, 3)
        print(
            f"seed {number}: {before:.2f} to {after:.2f} nats a step, where the truth has "
            f"{true:.2f}; {times[0]:.2f} s an update, or {times[0] / times[32]:.0f} bootstrap "
            f"filters of 32 particles, or {times[0] / times[460]:.1f} of 460",
            flush=True,
        )


@torch.no_grad()
def _known(
    args: Namespace, model: pf.StateSpaceModel, filters: dict[str, pf.Filter], batch: int
) -> Tensor:
    """Print each filter's accuracy, and return the observations."""
    runs = [model.simulate(40, batch, generator=seed(number)) for number in seeds(args)]
    x, z = (torch.cat(parts) for parts in zip(*runs, strict=True))
    for name, filt in filters.items():
        found = filt(z, generator=seed(0))
        print(
            f"{name:16}RMSE {(found.mean - x).square().mean().sqrt():.4f}, "
            f"{pf.metrics.coverage(found.mean, found.std, x).mean():.1%} covered",
            flush=True,
        )
    return z


@torch.no_grad()
def pixels(args: Namespace) -> None:
    """a known pendulum in 64 x 64 pixels, with 64 particles, beside the Kalman filters"""
    seeds(args)
    for blur in (0.25, 0.125):
        print(f"a bob with a blur of {blur}")
        model = filmed_pendulum(64, blur)
        filters = {"default": pf.PFGPF(model, 64), "EKF": pf.EKF(model), "UKF": pf.UKF(model)}
        z = _known(args, model, filters, 2)
        for part in (z[:1], z):
            # The first step searches a wide prior for modes, so it is timed apart.
            start = partial(filters["default"], part[:, :1])
            rest = partial(filters["default"], part[:, 1:], state=start().state)
            first, later = interleaved({"first": start, "later": rest}, 3).values()
            print(
                f"a batch of {len(part)}: the first step takes {first * 1e3:.0f} ms, and a later "
                f"one {later / 39 * 1e3:.1f}",
                flush=True,
            )


def counts(args: Namespace) -> None:
    """8 states and 200 counts"""
    seeds(args)
    model = population()
    _known(args, model, {f"{n} particles": pf.PFGPF(model, n) for n in (32, 1024)}, 8)


if __name__ == "__main__":
    main(__doc__, chorales, gated, longest, pendulum, spikes, recurrent, wide, pixels, counts)
