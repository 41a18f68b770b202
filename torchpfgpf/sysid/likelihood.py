"""Fitting a series that only noise drives, by the extended Kalman filter's likelihood.

The system is linearised along its filtered states, and L-BFGS climbs that linear model's
likelihood, which an associative scan gives for the whole series. Then it is linearised anew.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..numerics.kalman_scan import LinearModel, filtered
from ..numerics.linalg import eye
from .shooting import Stretches, simulator

_ROUNDS, _ITERATIONS = 6, 25
_SETTLED = 0.1  # In nats.
# The precisions of the weights' prior, around their start, that are tried on the last quarter.
_PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)
_CLEARLY = 3.0  # The nats by which a freer candidate must predict that better.
_LEAST = 1e-4  # Of a noise, in standard deviations of the series.


def by_likelihood(
    start: Callable[[int], Any], size: int | None, data: Stretches, deadline: float
) -> Any:
    """The ``start`` with that ``size``, or with the best by Schwarz's criterion, fitted to the
    ``data``. Its networks are freed as far as that predicts better."""
    seen = ~data.z.isnan()
    best, least, cost = None, math.inf, math.log(int(seen.sum())) * data.z.shape[2]
    for order in itertools.count(1) if size is None else [size]:
        system = start(order)
        system._parts[2].initial_factor.clamp_(min=0.1)
        nats = float(_fit(system, data, seen, math.inf, deadline).sum()) + cost * order
        if best is None or nats < least:
            best, least = system, nats
        if order >= best.state_size + 2 or time.perf_counter() > deadline:
            break
    is_early = seen & (seen.flatten().cumsum(0).view_as(seen) <= 0.75 * seen.sum())
    last, chosen, misses = copy.deepcopy(best), math.inf, 0
    least = float(_fit(last, data, is_early, math.inf, deadline)[~is_early].sum())
    linear = best
    for penalty in _PENALTIES:
        if misses > 2 or time.perf_counter() > deadline:
            break
        nats = float(_fit(last, data, is_early, penalty, deadline, linear)[~is_early].sum())
        misses += 1
        if nats < least - _CLEARLY:
            best, least, chosen, misses = copy.deepcopy(last), nats, penalty, 1
    if chosen < math.inf:
        _fit(best, data, seen, chosen, deadline, linear)
    return best


def _fit(
    system: Any,
    data: Stretches,
    scored: Tensor,
    penalty: float,
    deadline: float,
    centre: Any = None,
) -> Tensor:
    """In place, with its weights drawn toward those of the ``centre``; or without, only its linear
    ones. Returns minus the log-likelihood of each reading, up to a constant."""
    f, h, q, r = system._parts
    linear = [w for w in (f.linear.weight, h.linear.weight, h.network[-1].bias) if w.requires_grad]
    free = [] if centre is None else [*f.parameters(), *h.network.parameters()]
    others = (
        []
        if centre is None
        else [*centre._parts[0].parameters(), *centre._parts[1].network.parameters()]
    )
    weights = [*dict.fromkeys([*linear, *free, q.log_scale, r.log_scale])]
    states, best = _followed(system, data, None), (math.inf, copy.deepcopy(system.state_dict()))

    def loss() -> Tensor:
        total = _terms(system, data, states)[0][scored].sum()
        return total + sum(
            penalty / 2 * (a - b).square().sum() for a, b in zip(free, others, strict=True)
        )

    def closure() -> Tensor:
        value = loss() / scored.sum()
        slopes = torch.autograd.grad(value, weights)
        is_sound = all(v.isfinite().all() for v in (value, *slopes))
        for weight, slope in zip(weights, slopes, strict=True):
            weight.grad = slope.contiguous() if is_sound else torch.zeros_like(weight)
        return value if is_sound else value.new_tensor(1e10)

    for done in range(_ROUNDS + 1):
        gain = best[0] - (now := float(loss()))
        if gain > 0:
            best = now, copy.deepcopy(system.state_dict())
        is_late = done > 0 and time.perf_counter() > deadline
        if done == _ROUNDS or not gain > _SETTLED or is_late:
            break
        torch.optim.LBFGS(weights, max_iter=_ITERATIONS, line_search_fn="strong_wolfe").step(
            closure
        )
        states = _followed(system, data, states)
    system.zero_grad()
    system.load_state_dict(best[1])
    return _terms(system, data, _followed(system, data, None))[0].nan_to_num(math.inf)


def _followed(system: Any, data: Stretches, states: Tensor | None) -> Tensor:
    """The filtered states [K, 1 + L, D], from a guess at them."""
    if states is None:  # The readings themselves are the best guess at what they read.
        _, h, *_ = system._parts
        read = ((data.z - h.mean) / h.scale).nan_to_num() @ torch.linalg.pinv(h.linear.weight).mT
        states = torch.nn.functional.pad(read, (0, system.state_size - read.shape[-1], 1, 0))
    for _ in range(_ROUNDS):
        states = _terms(system, data, states)[1].nan_to_num(0.0, 0.0, 0.0)
    return states


def _terms(system: Any, data: Stretches, states: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the readings' log-likelihoods [K, L, M], when it is linearised at the ``states``; and
    the states that it then filters."""
    f, h, q, r = system._parts
    before, after, seen = states[:, :-1], states[:, 1:], ~data.z.isnan()
    (move, _), (slope, _) = simulator(system).derivatives(({}, {}), states, data.u)
    drift = f(before, data.u).unsqueeze(-1) - move @ before.unsqueeze(-1)
    std = r.factor(states.dtype) / h.scale + _LEAST
    y = ((data.z.nan_to_num() - h(after)) / h.scale).unsqueeze(-1) + slope @ after.unsqueeze(-1)
    noise, gain = (
        torch.diag(q.factor(states.dtype).square())[None, None],
        (seen / std).unsqueeze(-1),
    )
    first = states[:, :1] * 0
    model = LinearModel(move, drift, noise, slope * gain, y * gain)
    mean, _, residual, spread = filtered(model, first.mT, eye(first.shape[-1], first)[None])[0]
    terms = (residual[..., 0].square() / 2 + (spread[..., 0] * std).log()) * seen
    return terms, torch.cat([first, mean[..., 0].detach()], 1)
