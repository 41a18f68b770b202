"""A gradient against the function that it is of: what it misses, and where it is wrong.

Both tests move the parameters, and run the filter again with the same random numbers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from ..backend.swapping import swapped
from ..models.functions import unless_refused

Weights = dict[str, nn.Parameter]
Point = tuple[float, Sequence[Tensor]]  # A value, and its gradient by each of the weights.

NO_GRADIENT = (
    "no gradient reaches {}, though the result depends on it. Draws by .sample(), rounding, NumPy, "
    ".item() and .detach() pass none. Draw by .rsample(), or let a Transition return the "
    "distribution itself; or hold the parameter with requires_grad_(False)"
)
# A difference spans so many nats: above rounding and noise, and within about a standard error.
_LEAST_NATS, _MOST_NATS = 0.4, 6.0
_WRONG = 0.25  # The share of that by which a gradient may be off.
_SEEDS = 4


def trained(module: nn.Module) -> Weights:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


def with_gradient(value: Tensor, weights: Weights) -> Point:
    if not value.requires_grad:
        return float(value), [torch.zeros_like(weight) for weight in weights.values()]
    slopes = torch.autograd.grad(value, list(weights.values()), materialize_grads=True)
    return float(value.detach()), [slope.to_dense() for slope in slopes]


def _moved(weights: Weights, changes: dict[str, Tensor]) -> AbstractContextManager[None]:
    return swapped({weights[name]: weights[name].data + change for name, change in changes.items()})


def require_gradient(weights: Weights, evaluate: Callable[[], Point], start: Point) -> None:
    if names := unreached(weights, evaluate, start):
        raise ValueError(NO_GRADIENT.format(", ".join(names)))


def unreached(weights: Weights, evaluate: Callable[[], Point], start: Point) -> list[str]:
    """The names of those that change the value, though the gradient by them stays zero.

    A zero alone says nothing: a unit may be idle, or a sensor silent. ``start`` is what
    ``evaluate`` gives as the weights are.
    """

    def differs(value: float) -> bool:
        return not math.isclose(value, start[0], rel_tol=1e-5, abs_tol=1e-5)

    def hides(entries: dict[str, Tensor], change: Callable[[Tensor], Tensor]) -> bool:
        while entries := {name: mask for name, mask in entries.items() if mask.any()}:
            with _moved(
                weights, {k: mask * change(weights[k].data) for k, mask in entries.items()}
            ):
                found = unless_refused(evaluate)
            if found is None or not differs(found[0]):
                return False
            slopes = dict(zip(weights, found[1], strict=True))
            if not any(slopes[name][mask].any() for name, mask in entries.items()):
                return True
            entries = {name: mask & (slopes[name] == 0) for name, mask in entries.items()}
        return False

    def any_hides(entries: dict[str, Tensor]) -> bool:
        """A small move keeps a probability in its range, and a large one passes a rounding."""
        return hides(entries, lambda v: -v / 10) or hides(entries, lambda v: v.abs() / 2 + 0.6)

    zeros = {name: slope == 0 for name, slope in zip(weights, start[1], strict=True)}
    if not math.isfinite(start[0]) or not any_hides(zeros):
        return []
    if differs(evaluate()[0]):  # A simulator has draws of its own, so a change shows nothing.
        return [name for name, mask in zeros.items() if mask.all()]
    return [
        name if mask.all() else f"{name}{mask.nonzero()[:4].squeeze(-1).tolist()}"
        for name, mask in zeros.items()
        if any_hides({name: mask})
    ]


class Slopes(NamedTuple):
    """Of the log-likelihood, along one direction of a parameter."""

    name: str
    by_gradient: float
    by_differences: float


def directions(weights: Weights, slopes: Sequence[Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Unit vectors: first each parameter's gradient, and then its axes or a random direction."""
    for name, slope in zip(weights, slopes, strict=True):
        if 0 < slope.abs().max() < math.inf:
            yield (
                name,
                nn.functional.normalize((slope / slope.abs().max()).flatten(), dim=0).view_as(
                    slope
                ),
            )
    for name, weight in weights.items():
        if (count := weight.numel()) > 1:
            rows = torch.eye(count) if count <= 4 else torch.randn(1, count, generator=Generator())
            yield from ((name, (row / row.norm()).to(weight).view_as(weight)) for row in rows)


def mismatch(
    weights: Weights,
    name: str,
    direction: Tensor,
    runs: list[Point],
    total: Callable[[int], float],
) -> Slopes | None:
    """The two slopes, if they differ by more than chance and curvature explain.

    ``total(n)`` is the log-likelihood with the random numbers of the n-th of the ``runs``.
    """

    def changes(step: float, number: int) -> tuple[float, float]:
        """The odd and the even part of what a step either way gains."""
        ends = []
        for sign in (1, -1):
            with _moved(weights, {name: sign * step * direction}):
                found = unless_refused(total, number)
            ends.append(math.nan if found is None else found - runs[number][0])
        return (ends[0] - ends[1]) / 2, (ends[0] + ends[1]) / 2

    step = 0.02 * (float((weights[name].data * direction).sum().abs()) + 0.1)
    for tries in range(5):
        odd, even = changes(step, 0)
        size = abs(odd) + abs(even)
        if _LEAST_NATS <= size <= _MOST_NATS or tries == 4:
            break
        step *= 3 if size < _LEAST_NATS else 1 / 4
    place = list(weights).index(name)
    foretold = torch.tensor([step * float((run[1][place] * direction).sum()) for run in runs])
    allowed = _WRONG * max(size, _LEAST_NATS)
    if not math.isfinite(size) or (foretold - odd).abs().max() <= allowed:
        return None
    # Half the step has an eighth of the error that is due to curvature.
    found = torch.tensor([2 * changes(step / 2, n)[0] for n in range(min(len(runs), _SEEDS))])
    doubt = 4 * (found.var() / len(found) + foretold.var() / len(runs)).sqrt()
    explodes = not foretold.std() <= 4 * (size + found.std() + _LEAST_NATS)
    if found.isnan().any() or not (
        explodes or (foretold.mean() - found.mean()).abs() > allowed + doubt
    ):
        return None
    return Slopes(name, float(foretold.mean()) / step, float(found.mean()) / step)
