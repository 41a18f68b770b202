"""Running filters against the clock, and measuring how far apart their beliefs are."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..errors import FilterWarning
from ..filters.base import Filter
from ..models.functions import REFUSALS
from ..models.state_space import StateSpaceModel
from ..models.structure import Layouts, with_layouts
from ..models.values import difference
from ..numerics.labels import order_like


class Sample(NamedTuple):
    z: Tensor  # [B, T, M]
    inputs: Tensor | None
    layouts: Layouts

    def __call__(
        self, sequences: Tensor | slice = slice(None), steps: slice = slice(None)
    ) -> "Sample":
        z, inputs = (v if v is None else v[sequences, steps] for v in (self.z, self.inputs))
        assert z is not None
        return Sample(z, inputs, self.layouts)

    def given(self) -> tuple[Any, Any]:
        """As a filter takes them."""
        return with_layouts(self.layouts, self.z, self.inputs)


class Trial(NamedTuple):
    mean: Tensor  # [B, T, D]
    std: Tensor
    ess: Tensor  # [B, T]
    terms: Tensor  # Of the log-likelihood.
    seconds: float


class NotCheckedError(Exception):
    """Why something could not be measured. The report says so."""


class Clock:
    def __init__(self, seconds: float, seed: int, device: torch.device) -> None:
        self.start, self.seconds, self.seed, self.device = (
            time.perf_counter(),
            seconds,
            seed,
            device,
        )
        self.until = 1.0  # The share of the time by which the present part is to end.

    def used(self) -> float:
        return time.perf_counter() - self.start

    def left(self) -> float:
        """The seconds of the present part."""
        return self.until * self.seconds - self.used()

    def generator(self, number: int) -> Generator:
        return Generator(self.device).manual_seed(self.seed + number)

    @torch.no_grad()
    def run(self, filter: Filter, data: Sample, number: int = 0, whole: bool = True) -> Trial:
        """With the ``number``-th draws. Unless it must be ``whole``, as far as time allows."""
        generator, state, parts, first, count = self.generator(number), None, [], 0, 1
        start, steps = time.perf_counter(), data.z.shape[1]
        if whole and self.left() <= 0:
            raise NotCheckedError("there was no time for it")
        while first < steps:
            before = time.perf_counter()
            piece = data(steps=slice(first, first + count))
            found = filter(*piece.given(), None, generator, state=state, keep_cov=False)
            parts.append((found.mean, found.std, found.ess, found.step_log_likelihood))
            state, first = found.state, first + count
            pace = (time.perf_counter() - before) / count  # Often far slower in the first step.
            room = math.floor(self.left() / pace) if first > 1 else steps * (self.left() > 0)
            if whole and max(room, 0) < steps - first:
                raise NotCheckedError("there was no time for it")
            if (count := min(first, steps - first, room)) < 1:
                break
        mean, std, ess, terms = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        return Trial(mean, std, ess, terms, time.perf_counter() - start)


@contextmanager
def attempt(what: str = "it", quiet: bool = True) -> Iterator[None]:
    """Turn a model's or a filter's refusal into the reason why something is not checked."""
    try:
        with warnings.catch_warnings(
            action="ignore" if quiet else "always", category=FilterWarning
        ):
            yield
    except (*REFUSALS, MemoryError) as error:
        raise NotCheckedError(f"{what} failed: {' '.join(str(error).split())}") from error


def errors(model: StateSpaceModel, found: Trial, truth: Tensor) -> Tensor:
    """The means less the ``truth`` [B, T, D], whatever the turn of an angle or a target's label."""
    if (blocks := model.exchangeable or 1) > 1:
        truth = truth.gather(-1, order_like(found.mean, truth, found.std, blocks))
    return difference(found.mean, truth.to(found.mean), model.angles)


def squared_distances(model: StateSpaceModel, found: Trial, other: Trial) -> Tensor:
    """Wasserstein's [B, T] between each coordinate's two Gaussians, in the ``other``'s deviations.

    Where that one is sure, a tenth of the first's is the unit.
    """
    squares = errors(model, found, other.mean).square() + (found.std - other.std).square()
    unit = other.std.maximum(found.std / 10).maximum(1e-5 * other.mean.abs())
    return (squares / unit.square()).nan_to_num(0.0, 100.0).mean(-1).float()
