"""A Gaussian filter in parallel in time, by multiple shooting.

A recording is cut into pieces, which run as one batch from guesses. Each then runs again from the
end of the one before it, with the same draws, until its belief agrees with what it had there the
first time. The rest of its first run then stands. A filter that forgets its start soon gets there.

The guesses differ on purpose, in every coordinate. So beliefs agree only where the start has really
been forgotten, by the gradient too, and small errors cannot add up from piece to piece.
"""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from ..models.values import difference
from ..numerics.ambient import drawing_from
from ..numerics.angles import Angles
from ..numerics.host import can_read
from ..numerics.linalg import diagonal
from ..numerics.trees import each
from ..problem.step import Belief
from .agreement import distance
from .arguments import Sequences
from .chunks import expect_arrays, largest_array
from .history import Stretch, in_a_row
from .turns import angles_of, are_idle
from .walk import Walk

# Beliefs are compared every so many steps. The first pieces suit a memory of four times as many.
_APART = 12
# A piece runs again at most so often. A longer memory gets pieces that are so many times as long.
_REPEATS = 4


def in_pieces(walk: Walk) -> None:
    """Take as many steps of the ``walk`` as pay in pieces. That may be none."""
    owner, (batch, steps, sensors) = walk.owner, walk.data.z.shape
    # About so many pieces cost as much again as the calls of a step's operators do.
    free = largest_array(walk.data.z.device) / 64 / (batch * owner._numbers_per_sequence(sensors))
    # A function that closes over a value for each sequence fits no other batch.
    if free < 1 or owner.model._batch is not None or not can_read(walk.data.z):
        return
    expect_arrays(largest_array(walk.data.z.device), walk.data.z.device)
    # With such a memory, this length makes (length + memory) (1 + count / free) least.
    memory, budget = _REPEATS * _APART, steps * (1 + 1 / free) / _REPEATS
    length = max(math.isqrt(int(steps * memory / free)), memory)
    while budget > 0 and (count := (walk.left - _APART) // length) > 2:
        # What does not divide evenly goes first, and gives the guesses too.
        rest = walk.left - _APART
        count = min(range(max(3, count * 4 // 5), count + 1), key=lambda n: (rest % n, -n))
        walk.stepwise(_APART + rest % count)
        if not walk.left:
            return
        left, spent = walk.left, _attempt(walk, count, _angles(walk))
        budget -= spent * (1 + count / free) - (left - walk.left) * (1 + 1 / free)
        length *= _REPEATS


def _angles(walk: Walk) -> list[int]:
    mean, std, _ = walk.stretches[-1].columns.moments()
    data = walk.data.between(walk.done - mean.shape[1], walk.done)
    return angles_of(walk.owner.model, mean, std, data)


def _attempt(walk: Walk, count: int, angles: list[int]) -> int:
    """Take as many of ``count`` pieces as agree. Returns how many batched steps that took."""
    owner, batch, length = walk.owner, len(walk.data.z), walk.left // count
    data = walk.ahead(walk.left)
    ends = walk.left if data.active is None else data.active.sum(-1, keepdim=True)
    # The steps [B, count] from the start of each piece to the end of its sequence.
    due = (ends - length * torch.arange(count, device=data.z.device)).expand(batch, -1)
    pieces = Sequences(*each(lambda v: v.reshape(-1, length, *v.shape[2:]), data[:3]), *data[3:])
    firsts = range(0, length, _APART)
    seed = int(torch.randint(2**62, (), generator=walk.generator, device=data.z.device))
    tolerance = walk.wanted.tolerance ** (1 if owner.num_particles > 1 else 3)

    def run(belief: Belief) -> Iterator[tuple[int, Belief, Stretch | None]]:
        for first in firsts:
            generator = Generator(data.z.device).manual_seed(seed + first)
            part = Walk(
                owner, walk.wanted, pieces.between(first, first + _APART), belief, generator
            )
            with drawing_from(generator):
                part.stepwise(_APART, is_rough=not kept)
            (found,) = part.stretches
            yield first, belief, None if found.columns.faults.any() else found
            belief = found.belief

    kept: dict[int, tuple[Belief, Stretch]] = {}
    start, spent = _guesses(walk, count), 0
    for repeat in range(_REPEATS + 1):
        for first, before, found in run(start):
            spent += _APART
            if found is None:  # If the failure is no guess's doing, single steps will meet it too.
                return spent
            old, kept[first] = kept.get(first), (before, found)
            walk.show(min(spent, length - 1) * count)
            if old is None:
                continue
            new, was = found.belief, old[1].belief
            shift = difference(was.mean, new.mean, angles)
            gaps = distance(shift, new.mean, new.cov, was.cov, tolerance).view(batch, count)
            goes_on = due > min(first + _APART, length)
            if not (is_apart := (gaps > 1) & goes_on).any():
                _take(walk, list(kept.values()), angles, count, count)
                return spent
        # The distance should fall by the same factor with each repeat.
        if repeat and gaps[goes_on].median() * tolerance > tolerance ** (repeat / _REPEATS):
            break
        start = each(_following, walk.belief, kept[firsts[-1]][1].belief)
    settled = int(is_apart.any(0).nonzero()[0]) + 1
    _take(walk, list(kept.values()), angles, count, settled)
    return spent


def _following(own: Tensor, ends: Tensor) -> Tensor:
    """Each sequence's ``own`` [B, ...], and then the ``ends`` of all but its last piece."""
    return torch.cat([own.unsqueeze(1), ends.unflatten(0, (len(own), -1))[:, :-1]], 1).flatten(0, 1)


def _guesses(walk: Walk, count: int) -> Belief:
    """Gaussians as wide as the beliefs so far together, moved to either side in turn."""
    with torch.no_grad():
        last, means = walk.belief, walk.stretches[-1].columns.mean
        std = (4 * diagonal(last.cov) + means.var(1)).sqrt()
        sides = (-1) ** torch.arange(count, device=std.device).unsqueeze(-1)
        sides = sides * (1 + torch.arange(std.shape[-1]).to(std).cos() / 2) / 2
    # A coordinate that is known exactly may still remember a parameter.
    nudge = walk.wanted.tolerance * last.mean.requires_grad * (last.mean.abs() + 1)
    reach = torch.where(std > 0, std, nudge)
    mean = (last.mean.unsqueeze(1) + sides * reach.unsqueeze(1)).detach().flatten(0, 1)
    guess = Belief(mean, torch.diag_embed(std.square()).repeat_interleave(count, 0), {})
    guess = guess._replace(carry=walk.owner._carry_of(guess, walk.generator))
    return each(_following, last, guess)


def _take(
    walk: Walk, parts: list[tuple[Belief, Stretch]], positions: list[int], count: int, settled: int
) -> None:
    """The first ``settled`` of ``count`` pieces in a row, from their ``parts`` and their starts.
    The coordinates at these ``positions`` have been taken for angles."""

    def ordered(value: Tensor) -> Tensor:
        return value.unflatten(0, (-1, count))[:, :settled].flatten(1, 2)

    whole = in_a_row([stretch for _, stretch in parts])
    length, last = whole.columns.mean.shape[1], whole.belief
    stretch = Stretch(*each(ordered, whole[:3]), last)
    data, rows = walk.ahead(length * settled), torch.arange(len(walk.data.z)).to(last.mean.device)
    taken = 0 * rows + length * settled if data.active is None else data.active.sum(-1)
    piece = (taken - 1).clamp(min=0) // length
    stretch = stretch._replace(belief=each(lambda v: v[rows * count + piece], last))
    if (angles := Angles.of(positions, last.mean)) is not None:
        # Pieces agree up to whole turns. Each part is turned to go on where the last one ended.
        starts, ends = (
            ordered(torch.stack([belief.mean for belief in beliefs], 1))
            for beliefs in ([start for start, _ in parts], [part.belief for _, part in parts])
        )
        turns = angles.turns(torch.cat([starts[:, :1], ends[:, :-1]], 1) - starts).cumsum(1)
        sizes = taken.new_tensor([part.columns.mean.shape[1] for _, part in parts] * settled)
        stretch = _turned(walk, stretch, turns := turns.repeat_interleave(sizes, 1), taken)
        if set(positions) - set(walk.owner.model.angles) and turns.any():
            mean, std, _ = stretch.columns.moments()
            if not are_idle(walk.owner.model, turns, mean, std, data):
                return
    walk.take(stretch.held(data.active, walk.belief))


def _turned(walk: Walk, stretch: Stretch, turns: Tensor, taken: Tensor) -> Stretch:
    """With ``turns`` [B, T, D] added to every mean, of sequences that have ``taken`` [B] steps."""
    columns, regression, predicted, belief = stretch
    if regression is not None:
        regression = regression._replace(
            origin=regression.origin + turns, mean=regression.mean + turns
        )
    belief = belief._replace(mean=belief.mean + turns[torch.arange(len(turns)), taken - 1])
    return Stretch(
        columns._replace(mean=columns.mean + turns),
        regression,
        predicted and predicted._replace(mean=predicted.mean + turns),
        belief._replace(carry=walk.owner._carry_of(belief, walk.generator)),
    )
