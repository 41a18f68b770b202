"""What a window costs."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import torch
from torch import Generator, Tensor

from ..errors import FilterWarning, kind_of
from ..filters.base import Filter
from ..loop.arguments import Sequences
from ..loop.results import FilterResult
from ..loop.state import FilterState
from ..models.hidden import require_listed
from .horizon import forecast_likelihood
from .windows import Totals, Window

Loss = Literal["likelihood", "mse"]
_FIRST_STEPS = 3


class WindowScore(NamedTuple):
    result: FilterResult
    totals: Totals  # With the "loss".

    @property
    def loss(self) -> Tensor:
        total, count = self.totals["loss"]
        return total / count.clamp(min=1)


def require_listed_for(filter: Filter, data: Sequences, known: Iterable[Tensor] = ()) -> None:
    """Refuse a model with a parameter that a fit would leave behind. The first steps show that."""
    given = data.between(0, _FIRST_STEPS).map(Tensor.detach).as_given()

    def evaluate() -> Tensor:
        found = filter(*given, Generator(data.z.device).manual_seed(0), parallel=False)
        return found.log_likelihood.sum() + found.mean.sum()

    with torch.enable_grad(), warnings.catch_warnings(action="ignore", category=FilterWarning):
        require_listed(filter.model, evaluate, [*filter.parameters(), *known])


@contextmanager
def each_kind_once(filter: Filter, given: set[str]) -> Iterator[None]:
    """Let a filter's warning through only if its kind is not among those ``given``, and add it."""
    filter._warned = {}  # Its own count includes the runs whose warnings a fit ignores.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        yield
    for warning in caught:
        if warning.category is not FilterWarning or kind_of(warning.message) not in given:
            warnings.warn(warning.message, stacklevel=1)
        given.add(kind_of(warning.message))


def scored(
    filter: Filter,
    loss: Loss,
    horizon: int | None,
    window: Window,
    state: FilterState | None,
    generator: Generator,
) -> WindowScore:
    result = window.filtered(filter, state, generator, is_whole=horizon is not None)
    totals = window.totals(result, filter.model)
    if horizon is not None:
        found = forecast_likelihood(filter, window, result, horizon, generator)
        totals["forecast_log_likelihood"] = found
    return WindowScore(result, {"loss": _loss(loss, totals), **totals})


def _loss(loss: Loss, totals: Totals) -> tuple[Tensor, Tensor]:
    if loss == "mse":
        if "mse" not in totals:
            raise ValueError("loss='mse' needs the true `states` in the data")
        return totals["mse"]
    total, count = totals["log_likelihood"]
    if "forecast_log_likelihood" in totals:
        ahead, terms = totals["forecast_log_likelihood"]
        total = torch.where(terms > 0, (total + ahead / terms.clamp(min=1) * count) / 2, total)
    return -total, count
