"""All the runs of a recording's pieces, and the way through them that single steps would take.

A run is known by its number and its row, which is its piece's place in the batch. Run 0 starts from
a guess, and run n + 1 from the end of run n of the piece before. Where a run comes to agree with an
earlier one of its piece, it joins that. No run overwrites another, so one that has lost the track
holds up nothing unless the way leads through it.
"""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..loop.arguments import Sequences
from ..loop.history import Segment
from ..models.values import difference
from ..numerics.trees import each, spliced
from ..step.interface import Belief
from .convergence import distance

# While others are still apart, a run goes on until it is within this share of the tolerance.
_CLOSE = 0.25

# From a run's number and row, to after how many blocks it joins the run of which number.
Joins = dict[tuple[int, int], tuple[int, int]]


class Block(NamedTuple):
    """Some steps of the runs with one number."""

    rows: Tensor
    start: Belief
    segment: Segment


class Runs:
    """Of ``data`` in ``count`` pieces, in blocks of so many ``steps``. Beliefs agree if they are
    within the ``tolerance``, up to whole turns of the ``angles``."""

    def __init__(
        self, data: Sequences, count: int, steps: int, angles: list[int], tolerance: float
    ) -> None:
        (batch, total), self.count = data.z.shape[:2], count
        self.angles, self.tolerance, length = angles, tolerance, total // count
        self.width = -(-length // steps)  # A piece's blocks.
        ends = [total] * batch if data.active is None else data.active.sum(-1).tolist()
        self.need = [end // length * self.width + -(-(end % length) // steps) for end in ends]
        self.rows = rows = torch.arange(batch * count, device=data.z.device)
        # The blocks from the start of each piece to the end of its sequence.
        self.due = rows.new_tensor(self.need)[rows // count] - rows % count * self.width
        self.gaps = data.z.new_zeros(len(rows))  # At each piece's latest comparison.
        self.blocks: list[list[Block]] = [[] for _ in range(self.width)]  # Each by number.
        self.joins: Joins = {}
        self.ways: list[list[int]] = []  # For each sequence, the run's number at each block.
        self.settled = 0  # How many pieces all the ways cover.

    def add(self, place: int, block: Block) -> Tensor:
        """The next ``block`` at that ``place`` in the pieces. Returns which of its runs go on."""
        number, rows, near = len(self.blocks[place]), block.rows, {}
        self.blocks[place].append(block)
        if not number:
            return rows >= 0
        self.gaps[rows], others = gaps, _ = self._nearest(place)
        for row, gap, other in zip(rows.tolist(), gaps.tolist(), others.tolist(), strict=True):
            if gap <= 1:
                near[number, row] = place + 1, other
            if gap <= _CLOSE:
                self.joins.setdefault((number, row), near[number, row])
        joins, made = near | self.joins, [self.width] * number + [place + 1, 0]
        self.ways = [self._way(sequence, joins, made) for sequence in range(len(self.need))]
        short = (len(v) for v, need in zip(self.ways, self.need, strict=True) if len(v) < need)
        self.settled = min(short, default=self.count * self.width) // self.width
        return (gaps > _CLOSE) & (self.due[rows] > place + 1)

    def median_gap(self) -> float:
        """In standard deviations."""
        return float(self.gaps[self.due > 0].median()) * self.tolerance

    def _nearest(self, place: int) -> tuple[Tensor, Tensor]:
        """For each row of the latest block there: the `distance` to the nearest earlier run, and
        that one's number."""
        *earlier, (rows, _, latest) = self.blocks[place]
        own = torch.full_like(self.rows, -1)
        own[rows] = torch.arange(len(rows), device=rows.device)
        columns = [(own[v.rows], *v.segment.belief[:2]) for v in earlier]
        numbers = torch.cat([torch.full_like(v.rows, number) for number, v in enumerate(earlier)])
        which, means, covs = (torch.cat(parts).detach() for parts in zip(*columns, strict=True))
        which, numbers, means, covs = (v[which >= 0] for v in (which, numbers, means, covs))
        mean, cov = (v.detach()[which] for v in latest.belief[:2])
        gaps = means.new_full((len(rows), len(earlier)), torch.inf)
        shift = difference(means, mean, self.angles)
        gaps[which, numbers] = distance(shift, mean, cov, covs, self.tolerance)
        least = gaps.min(1)
        return least.values, least.indices

    def _way(self, sequence: int, joins: Joins, made: list[int]) -> list[int]:
        """As far as it leads, where the runs of each number have ``made`` so many blocks."""
        number, way = 1, list[int]()
        for piece in range(self.count):
            row, first = sequence * self.count + piece, piece * self.width
            while (join := joins.get((number, row))) is not None:
                way += [number] * (first + join[0] - len(way))
                number = join[1]
            way += [number] * (first + made[number] - len(way))
            if made[number] < self.width or len(way) >= self.need[sequence]:
                break
            number += 1
        return way[: self.need[sequence]]

    def chosen(self) -> list[tuple[Belief, Segment]]:
        """The start and the steps of each block on the ways, for all the rows."""
        filled = [way + [0] * (self.count * self.width - len(way)) for way in self.ways]
        numbers, found = self.rows.new_tensor(filled).view(-1, self.width), []
        for chosen, (first, *later) in zip(numbers.T, self.blocks, strict=True):
            whole = first[1:]
            for number, block in enumerate(later, 1):
                if len(kept := (chosen[block.rows] == number).nonzero()[:, 0]):
                    whole = spliced(whole, block.rows[kept], each(itemgetter(kept), block[1:]))
            found.append(whole)
        return found
