"""Handing each step its block of random numbers."""

from torch import Generator, Tensor

from ..numerics.small import FEW_NUMBERS
from ..numerics.trees import each
from ..step.draws import Draws, Sets
from .step import Setup

# The size of a larger batch, and the rows of it whose draws the sequences are to get.
Among = tuple[int, Tensor]


class DrawSupply:
    """Small blocks are drawn for up to ``steps`` steps at once, just as if each drew its own."""

    def __init__(
        self,
        setup: Setup,
        generator: Generator | None,
        steps: int,
        among: Among | None,
        compiles: bool,
    ) -> None:
        self.setup, self.generator, self.among, self.compiles = setup, generator, among, compiles
        # If anything else draws in between, the order would differ from that of single steps.
        self.steps_left = steps if setup.is_planned() else 1
        self.stock: list[Draws | Sets] = []

    def take(self, like: Tensor, first: bool) -> Draws | Sets | None:
        """For the batch ``like`` [B, ...]; None for a filter without a plan."""
        plan = self.setup.plan(first)
        if plan is None:
            return None
        if not self.stock:
            count, rows = self.among or (len(like), None)
            room = FEW_NUMBERS // (2 * count * plan.numbers)  # They come in pairs.
            steps = 1 if first else max(min(self.steps_left, room), 1)
            sets = plan.sets(steps, like if rows is None else like.new_empty(count), self.generator)
            if rows is not None:
                sets = each(lambda v: v.unflatten(0, (steps, count))[:, rows].flatten(0, 1), sets)
            # What no two steps can share is paired in the graph, if there is one, for far less.
            block = sets if self.compiles and room < 2 else plan.paired(sets)
            parts = [part.split(len(like) * plan.members) for part in block]
            self.stock = [type(block)(*one) for one in zip(*parts, strict=True)][::-1]
        self.steps_left -= 1
        return self.stock.pop()

    def put_back(self, draws: Draws | Sets | None) -> None:
        self.stock += [] if draws is None else [draws]
