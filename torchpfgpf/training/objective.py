"""What a window costs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import torch
from torch import Generator, Tensor

from ..errors import FilterWarning
from ..filters.base import Filter
from ..loop.results import FilterResult
from ..loop.state import FilterState
from .horizon import forecast_likelihood
from .windows import Totals, Window

Loss = Literal["likelihood", "mse"]


class WindowScore(NamedTuple):
    result: FilterResult
    totals: Totals  # With the "loss".

    @property
    def loss(self) -> Tensor:
        total, count = self.totals["loss"]
        return total / count.clamp(min=1)


@contextmanager
def first_warning(given: list[Warning | str]) -> Iterator[None]:
    """Let a filter's warning through only while none has been ``given``, and note it there."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        yield
    for warning in caught:
        if warning.category is not FilterWarning or not given:
            warnings.warn(warning.message, stacklevel=1)
        if warning.category is FilterWarning and not given:
            given.append(warning.message)


def scored(
    filter: Filter,
    loss: Loss,
    horizon: int | None,
    window: Window,
    state: FilterState | None,
    generator: Generator,
) -> WindowScore:
    result = window.filtered(filter, state, generator, keep_cov=horizon is not None)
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
