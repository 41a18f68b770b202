"""The distribution of each step's readings under its belief.

Quantiles and densities take many calls of the observation, and most callers want neither. So they
are worked out when they are asked for, with the parameters as they were, and always the same draws.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Generator, Tensor

from .. import tuning
from ..backend.device_sync import can_read
from ..backend.internals import tree_map
from ..backend.swapping import swapped
from ..errors import FilterError
from ..laws import Law
from ..loop import arguments
from ..loop.algorithm import Algorithm
from ..loop.arguments import Sequences
from ..loop.beliefs import Gaussians, Mixture, Particles
from ..loop.chunks import chunk_size, expect_arrays
from ..loop.missing_inputs import filled
from ..loop.pytrees import Tree
from ..loop.results import Estimate
from ..loop.run import Run, SaveOptions
from ..models.functions import traits_of
from ..models.inspection import takes_any_batch
from ..models.joint import JointLaw
from ..models.scored import Score
from ..models.state_space import StateSpaceModel
from ..numerics.layout import Layout, nested
from ..numerics.linalg import diagonal, safe_sqrt
from ..numerics.moments import effective_size, weighted_quantiles
from ..numerics.noise import Noise
from ..numerics.sampling import resampled
from ..parallel.linear_model import is_affine
from ..step.interface import Belief
from ..step.likelihood import Likelihood
from ..step.parts import Sensors
from . import moments

# Points of each belief: the fewest, the most, and how many all the steps share in between.
_FOR_MOMENTS = 128, 1024, 2**22
_FOR_SHAPES = 256, 16384, 2**25  # The most put the end of a 95% interval within 0.02 deviations.
_ENOUGH = 200  # With so many that count, points give a density within 7%.
_OWN_SEED = 1_732_050_807  # Not one that a caller would choose, and the particles share.


class Source:
    """The ``filter`` whose model reads, what the rows of its ``data`` hold, and its parameters."""

    def __init__(self, filter: Algorithm, data: Sequences) -> None:
        self.filter, self.layouts, self.size = filter, data.layouts, data.z.shape[-1]
        self.has_graph = torch.is_grad_enabled()
        self.values = {name: v.detach().clone() for name, v in self._tensors()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source)  # Results of one shape are pytrees of one structure.

    def __hash__(self) -> int:
        return 0

    def _tensors(self) -> Iterator[tuple[str, Tensor]]:
        model = self.filter.model
        return chain(model.named_parameters(), model.observation.named_buffers("observation"))

    @contextmanager
    def restored(self, like: Tensor) -> Iterator[Generator]:
        """The model as it was at the call, and the generator of its fixed draws."""
        then = [(v, self.values[k].to(v)) for k, v in self._tensors() if k in self.values]
        changed = {v: old for v, old in then if not torch.equal(v, old)}
        generator = Generator(like.device).manual_seed(_OWN_SEED)
        self.filter.model._arrange(self.layouts[0], self.size, self.layouts[1])
        data = Sequences(like, None, None, (), self.layouts)
        with swapped(changed), arguments.running(data, generator):
            yield generator


def predictable(law: Law) -> tuple[Layout | None, bool]:
    """The layout of those observations that have moments, and whether there are any."""
    if not isinstance(law, JointLaw) or law.layout is None:
        return law.layout, not isinstance(law, Score)
    shapes = zip(law.parts.items(), law.layout.shapes, strict=True)
    kept = {name: shape for (name, part), shape in shapes if _has_mean(part)}
    return Layout.of(kept) if kept else law.layout, bool(kept)


def _has_mean(law: Law) -> bool:
    """Labels have none, nor has a score."""
    if (found := law.bulk()) is None:
        found = law.moments()
    if found is None:
        return not isinstance(law, Score)
    return found[0].is_meta or not found[0].isnan().all()


@dataclass(frozen=True, eq=False)
class Readings(Tree):
    """Under the ``belief`` of each step [B, T], with its ``inputs``."""

    belief: Mixture
    inputs: Tensor | None
    source: Source
    mean: Tensor | None = None  # [B, T, M], once it is known; angles are kept on its turn.
    name: str | None = None  # Of the one sensor that it is to speak of.

    @property
    def _model(self) -> StateSpaceModel:
        return self.source.filter.model

    def _count(self, fewest: int, most: int, in_all: int, each: int = 1) -> int:
        return min(max(in_all // (self.belief.weights[..., 0].numel() * each), fewest), most)

    def _for_shapes(self, most: int = _FOR_SHAPES[1]) -> int:
        return self._count(_FOR_SHAPES[0], most, _FOR_SHAPES[2], self.source.size)

    def over_steps(self, fn: Callable[..., Any], count: int, *more: Tensor | None) -> list[Tensor]:
        """``fn(belief, inputs, *more)`` on rows, each of which has about ``count`` points."""
        given, model = (self.belief, self.inputs, *more), self._model
        (batch, steps, parts, size), like = self.belief.means.shape, self.belief.means
        numbers = 4 * batch * max(count, parts) * max(size, self.source.size)
        is_free = model._batch is None
        if self.inputs is not None and can_read(like):
            z = like.new_zeros(1, 1, self.source.size)
            is_free = takes_any_batch(model, like[:, 0, 0], self.inputs, z)
        chunk, found = chunk_size(steps, numbers, like.device) if is_free else 1, []
        expect_arrays(chunk * numbers, like.device)
        for first in range(0, steps, chunk):
            rows = tree_map(
                lambda v, i=first: v if v is None else v[:, i : i + chunk].flatten(0, 1), given
            )
            found.append([value.unflatten(0, (batch, -1)) for value in fn(*rows)])
        return [torch.cat(column, 1) for column in zip(*found, strict=True)]

    def moments(self, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """With variances alone for images, dicts and fields."""
        observation, size = self._model.observation, self.belief.means.shape[-1]
        count = _FOR_MOMENTS[1] if size > tuning.policy.few else self._count(*_FOR_MOMENTS)
        has_matrix = observation._fixed_noise() is not None and is_affine(observation)
        if not self.source.filter._is_dense or (has_matrix and self.belief.support_key is None):
            count = 1  # The fewest points that have the belief's moments.

        def of(belief: Mixture, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
            return moments.of_belief(observation, belief, inputs, count, self.is_dense, generator)

        points = count if not self.source.filter._is_dense else max(count, 4 * size)
        mean, spread = self.over_steps(of, points)
        return mean, spread

    @property
    def is_dense(self) -> bool:
        return self.source.layouts[0] is None and self.source.filter._is_dense

    def draws(self, count: int, generator: Generator | None) -> Tensor:
        """[B, T, M, count], each step's by itself."""

        def of(belief: Mixture, inputs: Tensor | None) -> tuple[Tensor]:
            x = belief.draws(count, generator)
            law = moments.defined_law(
                self._model.observation, x, torch.ones_like(x[..., 0]), inputs
            )
            return (law[0].sample(generator).mT,)

        return self.over_steps(of, count)[0]

    def packed(
        self, mean: Tensor, spread: Tensor, draws: Tensor | None, checks: bool = True
    ) -> Any:
        """An `Estimate` with those moments and ``draws``, or a dict of them."""
        has_variance = all(traits.has_variance for traits in traits_of(self._model.observation))
        total = (mean.sum() + spread.sum()).detach()
        if checks and can_read(total) and (total.isnan() or (has_variance and total.isinf())):
            raise FilterError(
                "`observation` has no finite mean and variance at the forecast states and inputs"
            )
        own, layout = replace(self, mean=mean), self.source.layouts[0]
        std = safe_sqrt(diagonal(spread) if self.is_dense else spread)
        if layout is None:
            return Estimate(mean, std, spread if self.is_dense else None, _shape=own, _draws=draws)

        def part(name: str | None) -> Estimate:
            one = replace(own, name=name)
            return Estimate(
                *(one._own(mean), one._own(std), None),
                _shape=one,
                _draws=None if draws is None else one._own(draws.mT).movedim(mean.ndim - 1, -1),
            )

        return part(None) if layout.names is None else {name: part(name) for name in layout.names}

    def _own(self, rows: Tensor) -> Tensor:
        found = nested(rows, self.source.layouts[0])
        return found if self.name is None else found[self.name]

    @contextmanager
    def _later(self) -> Iterator[tuple["Readings", Generator]]:
        """Itself with a batch axis on the model's device, after the call that made it."""
        own = self.to(self._model.device)
        own = own if own.belief.weights.ndim == 3 else tree_map(lambda v: v[None], own)
        has_graph = self.source.has_graph if self.mean is None else self.mean.requires_grad
        mode = torch.set_grad_enabled(has_graph and torch.is_grad_enabled())
        with mode, self.source.restored(own.belief.means) as generator:
            yield own, generator

    def _as_given(self, value: Any) -> Any:
        like = self.belief.weights
        return tree_map(lambda v: (v if like.ndim == 3 else v[0]).to(like.device), value)

    def estimates(self) -> Any:
        with self._later() as (own, generator):
            return self._as_given(own.packed(*own.moments(generator), None))

    def is_gaussian(self) -> bool:
        if not (self.belief.is_gaussian() and is_affine(self._model.observation)):
            return False
        with self._later() as (own, _):
            x = own.belief.means[:, 0, :1] + own.belief.means.new_tensor([[0.0], [1.0]])
            law = self._model.observation(x, None if own.inputs is None else own.inputs[:, 0])
            law = law.parts[self.name] if isinstance(law, JointLaw) and self.name else law
            found = law.moments() if law.is_gaussian else None
            return found is not None and bool((found[1].cov == found[1].cov[:, :1]).all())

    def _weighted(
        self, belief: Mixture, inputs: Tensor | None, count: int, generator: Generator | None
    ) -> tuple[Tensor, Tensor]:
        """About ``count`` readings [R, K, M], and their weights."""
        x, weights = belief.points(count)
        if (times := count // x.shape[1]) > 1:
            x, weights = x.repeat(1, times, 1), weights.repeat(1, times) / times
        law, weights, _ = moments.defined_law(self._model.observation, x, weights, inputs)
        return law.sample(generator), weights

    def _near(self, draws: Tensor, centre: Tensor) -> Tensor:
        observation, centre = self._model.observation, centre.unsqueeze(1)
        if observation.angles is None:
            return draws
        return centre + observation._difference(draws, centre)

    def quantiles(self, levels: Tensor) -> Tensor:
        count = self._for_shapes()
        with self._later() as (own, generator):

            def of(belief: Mixture, inputs: Tensor | None, mean: Tensor) -> tuple[Tensor]:
                draws, weights = own._weighted(belief, inputs, count, generator)
                found = weighted_quantiles(own._near(draws, mean), weights, levels.to(draws.device))
                return (found.masked_fill(mean.isnan().unsqueeze(-1), math.nan),)

            (found,) = own.over_steps(of, count, own.mean)
        return self._as_given(self._own(found.mT).movedim(2, -1))

    def drawn(self) -> Particles | None:
        """Draws that can stand in for it, or None if its moments can."""
        if self.is_gaussian():
            return None
        count = self._for_shapes(_FOR_MOMENTS[1])
        with self._later() as (own, generator), torch.no_grad():

            def of(belief: Mixture, inputs: Tensor | None, mean: Tensor) -> tuple[Tensor]:
                draws, weights = own._weighted(belief, inputs, count, generator)
                picks = resampled(weights, count, generator).unsqueeze(-1)
                return (own._near(draws, mean).take_along_dim(picks, 1),)

            draws = self._own(own.over_steps(of, count, own.mean)[0])
        draws = draws.reshape(*draws.shape[:3], -1)
        return self._as_given(Particles(torch.full_like(draws[..., 0], 1 / count), draws, None))

    def scores(self, z: Tensor, generator: Generator | None) -> Tensor:
        """The normal scores of the randomised ranks of ``z`` [B, T, M] among draws of the readings
        (Dunn and Smyth, 1996). Under a right model they are standard normal."""
        count = self._for_shapes(4 * _FOR_MOMENTS[1])
        count = count if self.source.filter._is_dense else _FOR_SHAPES[0]

        def of(belief: Mixture, inputs: Tensor | None, z: Tensor) -> tuple[Tensor]:
            draws, weights = self._weighted(belief, inputs, count, generator)
            gaps, own = self._model.observation._difference(draws, z[:, None]), 1 / draws.shape[1]
            below, equal = ((weights[:, None] @ v.to(z))[:, 0] for v in (gaps < 0, gaps == 0))
            share = torch.rand(z.shape, dtype=z.dtype, device=z.device, generator=generator)
            rank = (below + share * (equal + own)) / (1 + own)
            return (torch.special.ndtri(rank.clamp(own / 100, 1 - own / 100)),)

        with torch.no_grad():
            return self.over_steps(of, count, z)[0]

    def log_prob(self, value: Tensor) -> Tensor:
        lead, layout = self.belief.weights.shape[:-1], self.source.layouts[0]
        z = value.reshape(-1, lead[-1], value.shape[len(lead) :].numel()).to(self._model.device)
        if layout is not None and layout.names is not None:
            sizes = zip(layout.names, layout.sizes(), strict=True)
            blank = z.new_full((*z.shape[:2], 1), math.nan)
            z = torch.cat([z if k == self.name else blank.expand(-1, -1, n) for k, n in sizes], -1)
        count = self._for_shapes(4 * _FOR_MOMENTS[1])
        is_exact = self.is_dense and self.is_gaussian()
        with self._later() as (own, generator):
            if is_exact:
                (mean, cov), present = own.moments(generator), ~z.isnan()
                whitener = Noise(cov, trusted=True).whitener(present)
                found = whitener.log_prob((z.nan_to_num() - mean).mT)
            else:
                (found,) = own.over_steps(partial(own._density, count, generator), count, z)
        return self._as_given(found)

    def _density(
        self, count: int, generator: Generator, belief: Mixture, inputs: Tensor | None, z: Tensor
    ) -> list[Tensor]:
        """The likelihood's mean over the points. Where a sharp sensor leaves few that count, the
        filter's own update finds the likelihood of a Gaussian."""
        observation, present = self._model.observation, ~z.isnan().unsqueeze(1)
        x, weights = belief.points(count)
        sensors = Sensors(observation, x[:, :1], z.unsqueeze(1), is_dense=False)
        terms = Likelihood(sensors, z.nan_to_num().unsqueeze(1), present, inputs).log_prob(x)
        weights = weights * (is_defined := ~terms.isnan())
        logs = (weights / weights.sum(-1, keepdim=True)).clamp(min=torch.finfo(z.dtype).tiny).log()
        terms = (terms + logs).where(is_defined, -math.inf)
        found = terms.logsumexp(-1)
        is_coarse = found.isfinite() & (effective_size(terms.softmax(-1)) < _ENOUGH)
        if not isinstance(belief, Gaussians) or not is_coarse.any():
            return [found]
        filter, parts = self.source.filter, belief.weights.shape[1]
        start = Belief(belief.means.flatten(0, 1), belief.covs.flatten(0, 1), {})
        start = start._replace(carry=filter._carry_of(start, generator))
        data = Sequences(z, inputs, None, (), self.source.layouts)
        data = data.map(lambda v: v.repeat_interleave(parts, 0).unsqueeze(1))
        run = Run(filter, SaveOptions(keep_cov=False, half="update"), data, start, generator)
        run.support = belief.support
        run.stepwise(1)
        terms = run.segments[0].columns.log_likelihood.view(-1, parts)
        better = (terms + belief.weights.log()).logsumexp(-1)
        return [better.where(is_coarse & better.isfinite(), found)]


def belief_of(states: Estimate) -> Mixture:
    if states._shape is not None:
        return states._shape
    assert states.cov is not None
    return Gaussians.of(states.mean, states.cov)


def readings_of(filter: Algorithm, belief: Mixture, data: Sequences) -> Readings:
    return Readings(belief, filled(data.inputs), Source(filter, data))
