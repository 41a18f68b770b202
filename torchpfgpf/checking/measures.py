"""The measurements of a check. Each gives a finding, or raises why it cannot."""

import math
import warnings
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.internals import tree_leaves
from ..errors import FilterWarning, renumbered
from ..filters.base import Filter
from ..models.state_space import StateSpaceModel
from ..models.structure import flat_series, with_layouts
from .exact import SLIGHT, Exact
from .gradient import NO_GRADIENT, Point, directions, mismatch, trained, unreached, with_gradient
from .report import Finding
from .trials import Clock, NotCheckedError, Sample, Trial, attempt, errors, squared_distances

_REPEATS = 6
_USE_THE_DEFAULT = "If the filter has a `gradient` option, try the default PFGPF without it."
_WRONG_GRADIENT = (
    "it is wrong. Along {} it gives a slope of {:.3g}, where differences of the log-likelihood "
    "give {:.3g}, over {} steps. Look for .detach(), .sample() or NumPy on that parameter's way. "
) + _USE_THE_DEFAULT


def _finding(is_problem: bool, value: float, text: str, advice: str = "") -> Finding:
    return Finding("problem" if is_problem else "ok", text + f" {advice}" * is_problem, value)


class Simulated(NamedTuple):
    data: Sample
    states: Tensor


@torch.no_grad()
def simulated(model: StateSpaceModel, like: Sample, times: int, clock: Clock) -> Simulated:
    """So many ``times`` the sequences, with the same inputs and the same gaps."""
    like = like(torch.arange(len(like.z), device=like.z.device).repeat(times))
    with attempt("simulating the model"):
        inputs = with_layouts(like.layouts, like.z, like.inputs)[1]
        x, z = model.simulate(like.z.shape[1], len(like.z), inputs, clock.generator(-1))
        rows = flat_series(z, "z")[0].to(like.z).masked_fill(like.z.isnan(), math.nan)
    return Simulated(like._replace(z=rows), x)


def calibration(model: StateSpaceModel, found: Trial, states: Tensor) -> tuple[Finding, Tensor]:
    """Also returns each error, in the filter's standard deviations."""
    sizes = (errors(model, found, states).abs() / found.std).nan_to_num(0.0)
    covered = (sizes <= 1.96).float().mean((1, 2))
    share = float(covered.mean())
    doubt = float(covered.std()) / len(covered) ** 0.5 if len(covered) > 1 else 0.05
    text = f"{share:.1%} of the true states of simulated data are within the 95% intervals."
    advice = "The filter is too sure of itself, or loses the track."
    if share < 0.88 <= share + 2 * doubt:
        text = f"{text} That is few, but there was time for too little data to be sure."
        return Finding("not checked", text, share), sizes.flatten()
    return _finding(share < 0.88, share, text, advice), sizes.flatten()


def accuracy(model: StateSpaceModel, found: Trial, exact: Exact) -> Finding:
    distance = exact.distance(model, found)
    gap = float((found.terms - exact.run.terms)[exact.trusted].sum())
    part = (
        ""
        if exact.trusted.all()
        else f", on the {exact.trusted.float().mean():.0%} of the steps where that can be trusted"
    )
    text = (
        f"the beliefs are {distance:.2f} standard deviations from those of a bootstrap filter with "
        f"{exact.particles:,} particles, whose own error is {exact.noise:.2f}{part}. The "
        f"log-likelihood differs by {gap:+.2f}."
    )
    is_far = distance**2 - exact.noise**2 > (3 * SLIGHT) ** 2
    return _finding(is_far, distance, text, "Use another filter; see below.")


def repeats(filter: Filter, data: Sample, first: Trial, clock: Clock) -> list[Trial]:
    found = [first]
    with attempt():
        while len(found) < _REPEATS and (len(found) < 2 or clock.left() > 1.5 * found[-1].seconds):
            found.append(clock.run(filter, data, len(found)))
    return found


def likelihood_noise(runs: list[Trial]) -> Finding:
    # Steps are nearly independent, so a few runs tell more by each step than by their sums.
    terms = torch.stack([run.terms for run in runs])
    error = float(terms.var(0).sum().maximum(terms.sum(-1).var(0).sum()).sqrt())
    text = (
        f"the log-likelihood of these {terms[0].numel()} steps is {terms.mean(0).sum():.2f}, with "
        f"a Monte Carlo error of {error:.2g}."
    )
    is_noisy = error > 3 * SLIGHT * terms[0].numel() ** 0.5
    return _finding(is_noisy, error, text, "That is too much to compare models by; add particles.")


@torch.enable_grad()
def gradient(
    filter: Filter, data: Sample, other: Sample | None, seconds: float, clock: Clock
) -> Finding:
    """Whether it is absent, wrong or noisy. At a maximum it is zero, so its size on ``other`` data
    from the model counts too. A pass without gradients takes so many ``seconds``."""
    if not (weights := trained(filter.model)):
        raise NotCheckedError("the model has no parameters")
    steps = min(data.z.shape[1], int(data.z.shape[1] * clock.left() / (10 * _REPEATS * seconds)))
    if steps < 1:
        raise NotCheckedError("there was no time for it")

    def total(number: int, of: Sample = data, group: int = 0) -> Tensor:
        given = of(slice(group * len(data.z), (group + 1) * len(data.z)), slice(steps)).given()
        found = filter(*given, None, clock.generator(number), keep_cov=False)
        return found.step_log_likelihood.cpu().double().sum()

    def run(*which: Any) -> Point:
        return with_gradient(total(*which), weights)

    with attempt("the backward pass"):
        runs = [run(0)]
        if names := unreached(weights, partial(run, 0), runs[0]):
            return Finding("problem", f"{NO_GRADIENT.format(', '.join(names))}.")
        while len(runs) < 3 or (len(runs) < _REPEATS - 1 and clock.left() > 0):
            runs.append(run(len(runs)))
        groups = range(0 if other is None else min(3, len(other.z) // len(data.z)))
        flat = torch.stack(
            [
                torch.cat([*map(torch.flatten, v)])
                for _, v in runs + [run(0, other, n) for n in groups]
            ]
        )
        if not flat.isfinite().all():
            return Finding("problem", f"it is not finite, over {steps} steps. {_USE_THE_DEFAULT}")
        mean = [torch.stack(parts).mean(0) for parts in zip(*(v for _, v in runs), strict=True)]
        tried = 0
        for name, direction in directions(weights, mean):
            if tried and clock.left() <= 0:
                break
            with torch.no_grad():
                wrong = mismatch(weights, name, direction, runs, lambda n: float(total(n)))
            if wrong is not None:
                return Finding("problem", _WRONG_GRADIENT.format(*wrong, steps))
            tried += 1
    sizes = torch.cat([flat[: len(runs)].mean(0, keepdim=True), flat[len(runs) :]]).norm(dim=-1)
    share = float(flat[: len(runs)].std(0).norm() / sizes.square().mean().sqrt().clamp(min=1e-30))
    text = (
        f"{share:.1%} of the gradient's size is Monte Carlo error, over {steps} steps. It agrees "
        f"with differences of the log-likelihood in {tried} direction{'s' * (tried != 1)}."
    )
    return _finding(not share < 1, share, text, "Training will be slow; add particles.")


def precision(filter: Filter, wide: partial[Sample], runs: list[Trial], clock: Clock) -> Finding:
    """``wide`` gives the data for a model in float64."""
    model = filter.model
    if runs[0].mean.dtype == torch.float64:
        return Finding("ok", "the filter runs in float64 already.", 0.0)
    with attempt("a run in float64"):
        double = deepcopy(filter).double()
        found = clock.run(double, wide(double.model))
    moved, *noises = (
        float(squared_distances(model, runs[0], v).mean().sqrt()) for v in (found, *runs[1:])
    )
    gap = (found.terms - runs[0].terms).sum().abs()
    usual = max([(run.terms - runs[0].terms).sum().abs() for run in runs])
    text = (
        f"float64 moves the beliefs by {moved:.2g} standard deviations, and the log-likelihood by "
        f"{gap:.2g}."
    )
    # With other rounding a step may take another proposal, which is as good as other draws.
    matters = moved > SLIGHT + 2 * max(noises, default=0) or gap > 1 + 2 * usual
    return _finding(
        bool(matters), moved, text, "Call .double() on the filter, and pass float64 data."
    )


@torch.no_grad()
def innovations(
    filter: Filter, data: Sample, lengths: list[int], clock: Clock
) -> tuple[Finding, Tensor]:
    """Also returns them, standardised."""
    with attempt("predicting the observations", quiet=False):
        found = filter.innovations(*data.given(), lengths, clock.generator(0)).standardised
    values = torch.cat([part.reshape(*data.z.shape[:2], -1) for part in tree_leaves(found)], -1)
    count = values.isfinite().sum((0, 1)).clamp(min=1)
    mean, variance, fourth = (values.pow(k).nanmean((0, 1)).nan_to_num(0.0) for k in (1, 2, 4))
    products = values[:, 1:] * values[:, :-1]
    lagged = (products.nanmean((0, 1)) / variance).nan_to_num(0.0)
    # Each must be large, and more than chance makes the largest of so many sensors'.
    chance = (3 + math.sqrt(2 * math.log(2 * len(count)))) / count.sqrt()
    pairs = (count / products.isfinite().sum((0, 1)).clamp(min=1)).sqrt()
    spread = (fourth - variance.square()).clamp(min=2).sqrt() * chance
    faults = {
        "are biased": mean.abs() > (chance * variance.clamp(min=1).sqrt()).clamp(min=2 * SLIGHT),
        "are too large": (variance > 1.5) & (variance.log() > spread / variance),
        "are too small": (variance < 0.3) & (1 - variance > spread),
        "follow each other": lagged.abs() > (chance * pairs).clamp(min=2 * SLIGHT),
    }
    worst = [
        float(v[(v - ideal).abs().argmax()]) for v, ideal in ((mean, 0), (variance, 1), (lagged, 0))
    ]
    text = (
        f"over {data.z.shape[1]} steps of {len(data.z)} sequence{'s' * (len(data.z) > 1)}, the "
        "standardised errors of the worst reading have a mean of {:.2f}, a mean square of {:.2f} "
        "and a correlation of {:.2f} from step to step. A right model has 0, 1 and 0".format(*worst)
    )
    wrong = [
        f"those of reading {', '.join(map(str, v.nonzero()[:5, 0].tolist()))} {name}"
        for name, v in faults.items()
        if v.any()
    ]
    text += "." if wrong else ", and the rest is slight or may be chance."
    advice = (
        f"The model does not fit the data, or the filter is lost: {'; '.join(wrong)}. One bad "
        "sensor may show in the others too."
    )
    return _finding(bool(wrong), worst[1], text, advice), values[values.isfinite()]


def complaints(caught: list[warnings.WarningMessage], sequences: Tensor) -> Finding:
    """A posterior that one Gaussian sums up poorly does harm only if the other findings say so."""
    said = [str(warning.message) for warning in caught if warning.category is FilterWarning]
    grave = [text for text in said if "poor summary" not in text]
    text = renumbered((grave or said or ["the filter gave none"])[0], sequences.tolist())
    return _finding(bool(grave), len(said), f"{text.rstrip('.')}.")
