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

from ..backend.device_sync import can_read
from ..backend.generators import drawing_from
from ..loop.arguments import Sequences
from ..loop.chunks import expect_arrays, largest_array
from ..loop.history import Segment, in_a_row
from ..loop.run import Run
from ..models.inspection import takes_any_batch
from ..numerics.angles import Angles
from ..numerics.linalg import diagonal
from ..numerics.trees import each
from ..step.interface import Belief
from .angles import angles_of, are_idle
from .repeats import Block, Runs

# Beliefs are compared every so many steps. The first pieces suit a memory of four times as many.
_APART = 12
# Most pieces must agree within so many repeats. Else they are made so many times as long.
_REPEATS = 4


def by_multiple_shooting(run: Run) -> None:
    """Take as many steps of the ``run`` as pay in pieces. That may be none."""
    filter, (batch, steps, sensors) = run.filter, run.data.z.shape
    # About so many pieces cost as much again as the calls of a step's operators do.
    free = largest_array(run.data.z.device) / 64 / (batch * filter._numbers_per_sequence(sensors))
    if free < 1 or not can_read(run.data.z):
        return
    if not takes_any_batch(filter.model, run.belief.mean, run.data.inputs, run.data.z):
        return
    expect_arrays(largest_array(run.data.z.device), run.data.z.device)
    # With such a memory, this length makes (length + memory) (1 + count / free) least.
    memory, budget = _REPEATS * _APART, steps * (1 + 1 / free) / _REPEATS
    length = max(math.isqrt(int(steps * memory / free)), memory)
    while budget > 0 and (count := (run.left - _APART) // length) > 2:
        # What does not divide evenly goes first, and gives the guesses too.
        rest = run.left - _APART
        count = min(range(max(3, count * 4 // 5), count + 1), key=lambda n: (rest % n, -n))
        run.stepwise(_APART + rest % count)
        if not run.left:
            return
        budget -= _attempt(run, count, _angles(run), free, budget)
        length *= _REPEATS


def _angles(run: Run) -> list[int]:
    if run.support is not None:
        return list(run.filter.model.angles)
    mean, std, _ = run.segments[-1].columns.moments()
    data = run.data.between(run.done - mean.shape[1], run.done)
    return angles_of(run.filter.model, mean, std, data)


def _attempt(run: Run, count: int, angles: list[int], free: float, budget: float) -> float:
    """Take as many of ``count`` pieces as agree. Returns how much more that cost than single
    steps, and gives up once that is over the ``budget``."""
    batch, length, data = len(run.data.z), run.left // count, run.ahead(run.left)
    pieces = data.cut(length)
    seed = int(torch.randint(2**62, (), generator=run.generator, device=data.z.device))
    tolerance = run.saves.tolerance ** (1 if run.filter.num_particles > 1 else 3)
    runs = Runs(data, count, _APART, angles, tolerance)
    rows, belief, spent = runs.rows, _guesses(run, count), 0.0
    number = 0
    while True:
        for place, first in enumerate(range(0, length, _APART)):
            part = pieces.between(first, first + _APART)
            own = _run(run, part, rows, belief, seed + first, is_burn_in=not (number or place))
            spent += own.done * (1 + len(rows) / batch / free)
            (found,) = own.segments
            if found.columns.faults.any():  # If no guess is to blame, single steps will meet it.
                return spent
            goes_on, belief = runs.add(place, Block(rows, belief, found)), found.belief
            if not number:
                run.show(first * count)
            elif runs.settled == count:
                break
            elif own.can_shrink:
                rows, belief = each(itemgetter(goes_on), (rows, belief))
        excess = spent - runs.settled * length * (1 + 1 / free)
        # The distance should fall by the same factor with each repeat.
        is_slow = runs.median_gap() > tolerance ** min(number / _REPEATS, 1)
        if number and (runs.settled == count or is_slow or excess > budget):
            return excess if _take(run, runs) else spent
        if number and own.can_shrink:
            rows = rows + 1
        else:
            belief = each(_following, run.belief, belief)
        number += 1


def _run(
    run: Run, part: Sequences, rows: Tensor, belief: Belief, seed: int, is_burn_in: bool
) -> Run:
    """These ``rows`` of a ``part`` of all the pieces, each with the draws that it always gets."""
    generator, size = Generator(rows.device).manual_seed(seed), len(part.z)
    among = None if len(rows) == size else (size, rows)
    part = part.map(itemgetter(rows)) if among else part
    own = Run(run.filter, run.saves, part, belief, generator)
    own.among, own.support = among, run.support
    with drawing_from(generator):
        own.stepwise(own.left, is_burn_in=is_burn_in)
    return own


def _following(own: Tensor, ends: Tensor) -> Tensor:
    """Each sequence's ``own`` [B, ...], and then the ``ends`` of all but its last piece."""
    return torch.cat([own.unsqueeze(1), ends.unflatten(0, (len(own), -1))[:, :-1]], 1).flatten(0, 1)


def _guesses(run: Run, count: int) -> Belief:
    """Gaussians as wide as the beliefs so far together, moved to either side in turn."""
    with torch.no_grad():
        last, means = run.belief, run.segments[-1].columns.mean
        std = (4 * diagonal(last.cov) + means.var(1)).sqrt()
        sides = (-1) ** torch.arange(count, device=std.device).unsqueeze(-1)
        sides = sides * (1 + torch.arange(std.shape[-1]).to(std).cos() / 2) / 2
    # A coordinate that is known exactly may still remember a parameter.
    nudge = run.saves.tolerance * last.mean.requires_grad * (last.mean.abs() + 1)
    reach = torch.where(std > 0, std, nudge)
    mean = (last.mean.unsqueeze(1) + sides * reach.unsqueeze(1)).detach().flatten(0, 1)
    guess = Belief(mean, torch.diag_embed(std.square()).repeat_interleave(count, 0), {})
    guess = guess._replace(carry=run.filter._carry_of(guess, run.generator))
    return each(_following, last, guess)


def _take(run: Run, runs: Runs) -> bool:
    """The settled pieces in a row; unless a coordinate was wrongly taken for an angle."""
    parts, positions, count, settled = runs.chosen(), runs.angles, runs.count, runs.settled

    def ordered(value: Tensor) -> Tensor:
        return value.unflatten(0, (-1, count))[:, :settled].flatten(1, 2)

    whole = in_a_row([segment for _, segment in parts])
    length, last = whole.columns.mean.shape[1], whole.belief
    segment = Segment(*each(ordered, whole[:3]), last)
    data, rows = run.ahead(length * settled), torch.arange(len(run.data.z)).to(last.mean.device)
    taken = 0 * rows + length * settled if data.active is None else data.active.sum(-1)
    final = (taken - 1).clamp(min=0)
    ends = [each(itemgetter(rows * count + final // length), part.belief) for _, part in parts]
    last = each(lambda *v: torch.stack(v)[final % length // _APART, rows], *ends)
    segment = segment._replace(belief=last)
    if (angles := Angles.of(positions, last.mean)) is not None:
        # Pieces agree up to whole turns. Each part is turned to go on where the last one ended.
        starts, stops = (
            ordered(torch.stack([belief.mean for belief in beliefs], 1))
            for beliefs in ([start for start, _ in parts], [part.belief for _, part in parts])
        )
        turns = angles.turns(torch.cat([starts[:, :1], stops[:, :-1]], 1) - starts)
        turns = (turns / math.tau).round().long().cumsum(1).to(turns.dtype) * math.tau
        sizes = taken.new_tensor([part.columns.mean.shape[1] for _, part in parts] * settled)
        segment = _turned(run, segment, turns := turns.repeat_interleave(sizes, 1), taken)
        if set(positions) - set(run.filter.model.angles) and turns.any():
            mean, std, _ = segment.columns.moments()
            if not are_idle(run.filter.model, turns, mean, std, data):
                return False
    run.take(segment.held(data.active, run.belief))
    return True


def _turned(run: Run, segment: Segment, turns: Tensor, taken: Tensor) -> Segment:
    """With ``turns`` [B, T, D] added to every mean, of sequences that have ``taken`` [B] steps."""
    columns, regression, predicted, belief = segment
    if regression is not None:
        regression = regression._replace(
            origin=regression.origin + turns, mean=regression.mean + turns
        )
    belief = belief._replace(mean=belief.mean + turns[torch.arange(len(turns)), taken - 1])
    return Segment(
        columns._replace(mean=columns.mean + turns),
        regression,
        predicted and predicted._replace(mean=predicted.mean + turns),
        belief._replace(carry=run.filter._carry_of(belief, run.generator)),
    )
