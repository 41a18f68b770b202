"""A Gaussian filter in parallel in time, by multiple shooting.

A recording is cut into pieces, which run as one batch from guesses. Each then runs again from the
end of the one before it, with the same draws, until its belief agrees with one that it had there
before. The rest of that earlier run then stands, and the piece leaves the batch. A filter that
forgets its start soon gets there.

The guesses differ on purpose, in every coordinate. So beliefs agree only where the start has really
been forgotten, by the gradient too, and small errors cannot add up from piece to piece.
"""

import math
from operator import itemgetter

import torch
from torch import Generator, Tensor

from ..models.inspection import takes_any_batch
from ..numerics.ambient import drawing_from
from ..numerics.angles import Angles
from ..numerics.host import can_read
from ..numerics.linalg import diagonal
from ..numerics.trees import each
from ..problem.step import Belief
from .arguments import Sequences
from .chunks import expect_arrays, largest_array
from .history import Stretch, in_a_row
from .run import Walk
from .runs import Block, Runs
from .turns import angles_of, are_idle

# Beliefs are compared every so many steps. The first pieces suit a memory of four times as many.
_APART = 12
# Most pieces must agree within so many repeats. Else they are made so many times as long.
_REPEATS = 4


def in_pieces(walk: Walk) -> None:
    """Take as many steps of the ``walk`` as pay in pieces. That may be none."""
    owner, (batch, steps, sensors) = walk.owner, walk.data.z.shape
    # About so many pieces cost as much again as the calls of a step's operators do.
    free = largest_array(walk.data.z.device) / 64 / (batch * owner._numbers_per_sequence(sensors))
    if free < 1 or not can_read(walk.data.z):
        return
    if not takes_any_batch(owner.model, walk.belief.mean, walk.data.inputs, walk.data.z):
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
        budget -= _attempt(walk, count, _angles(walk), free, budget)
        length *= _REPEATS


def _angles(walk: Walk) -> list[int]:
    mean, std, _ = walk.stretches[-1].columns.moments()
    data = walk.data.between(walk.done - mean.shape[1], walk.done)
    return angles_of(walk.owner.model, mean, std, data)


def _attempt(walk: Walk, count: int, angles: list[int], free: float, budget: float) -> float:
    """Take as many of ``count`` pieces as agree. Returns how much more that cost than single
    steps, and gives up once that is over the ``budget``."""
    batch, length, data = len(walk.data.z), walk.left // count, walk.ahead(walk.left)
    pieces = data.cut(length)
    seed = int(torch.randint(2**62, (), generator=walk.generator, device=data.z.device))
    tolerance = walk.wanted.tolerance ** (1 if walk.owner.num_particles > 1 else 3)
    runs = Runs(data, count, _APART, angles, tolerance)
    rows, belief, spent = runs.rows, _guesses(walk, count), 0.0
    number = 0
    while True:
        for place, first in enumerate(range(0, length, _APART)):
            part = pieces.between(first, first + _APART)
            own = _run(walk, part, rows, belief, seed + first, is_burn_in=not (number or place))
            spent += own.done * (1 + len(rows) / batch / free)
            (found,) = own.stretches
            if found.columns.faults.any():  # If no guess is to blame, single steps will meet it.
                return spent
            goes_on, belief = runs.add(place, Block(rows, belief, found)), found.belief
            if not number:
                walk.show(first * count)
            elif runs.settled == count:
                break
            elif own.can_shrink:
                rows, belief = each(itemgetter(goes_on), (rows, belief))
        excess = spent - runs.settled * length * (1 + 1 / free)
        # The distance should fall by the same factor with each repeat.
        is_slow = runs.median_gap() > tolerance ** min(number / _REPEATS, 1)
        if number and (runs.settled == count or is_slow or excess > budget):
            return excess if _take(walk, runs) else spent
        if number and own.can_shrink:
            rows = rows + 1
        else:
            belief = each(_following, walk.belief, belief)
        number += 1


def _run(
    walk: Walk, part: Sequences, rows: Tensor, belief: Belief, seed: int, is_burn_in: bool
) -> Walk:
    """These ``rows`` of a ``part`` of all the pieces, each with the draws that it always gets."""
    generator, size = Generator(rows.device).manual_seed(seed), len(part.z)
    among = None if len(rows) == size else (size, rows)
    part = part.map(itemgetter(rows)) if among else part
    own = Walk(walk.owner, walk.wanted, part, belief, generator)
    own.among = among
    with drawing_from(generator):
        own.stepwise(own.left, is_burn_in=is_burn_in)
    return own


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


def _take(walk: Walk, runs: Runs) -> bool:
    """The settled pieces in a row; unless a coordinate was wrongly taken for an angle."""
    parts, positions, count, settled = runs.chosen(), runs.angles, runs.count, runs.settled

    def ordered(value: Tensor) -> Tensor:
        return value.unflatten(0, (-1, count))[:, :settled].flatten(1, 2)

    whole = in_a_row([stretch for _, stretch in parts])
    length, last = whole.columns.mean.shape[1], whole.belief
    stretch = Stretch(*each(ordered, whole[:3]), last)
    data, rows = walk.ahead(length * settled), torch.arange(len(walk.data.z)).to(last.mean.device)
    taken = 0 * rows + length * settled if data.active is None else data.active.sum(-1)
    final = (taken - 1).clamp(min=0)
    ends = [each(itemgetter(rows * count + final // length), part.belief) for _, part in parts]
    last = each(lambda *v: torch.stack(v)[final % length // _APART, rows], *ends)
    stretch = stretch._replace(belief=last)
    if (angles := Angles.of(positions, last.mean)) is not None:
        # Pieces agree up to whole turns. Each part is turned to go on where the last one ended.
        starts, stops = (
            ordered(torch.stack([belief.mean for belief in beliefs], 1))
            for beliefs in ([start for start, _ in parts], [part.belief for _, part in parts])
        )
        turns = angles.turns(torch.cat([starts[:, :1], stops[:, :-1]], 1) - starts)
        turns = (turns / math.tau).round().long().cumsum(1).to(turns.dtype) * math.tau
        sizes = taken.new_tensor([part.columns.mean.shape[1] for _, part in parts] * settled)
        stretch = _turned(walk, stretch, turns := turns.repeat_interleave(sizes, 1), taken)
        if set(positions) - set(walk.owner.model.angles) and turns.any():
            mean, std, _ = stretch.columns.moments()
            if not are_idle(walk.owner.model, turns, mean, std, data):
                return False
    walk.take(stretch.held(data.active, walk.belief))
    return True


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
