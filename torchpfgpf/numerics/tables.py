"""Densities of one variable, known at sorted nodes [..., G] and exponential between them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import running_total

# What stands for the logarithm of zero. It survives a difference and a square in float32.
VOID = -1e15
# A peak is unresolved if it may be this much above its nearest node, as a Gaussian one may with
# nodes 1.2 widths apart. It is worth resolving if it may have as much mass as an edge.
_UNRESOLVED = 1.5
# The mass that the cell at a density's edge may have. Twenty such readings then lose a few percent.
_EDGE = 0.002
# A cell with this much of a Gaussian is half a width across, and its density is right to 3%.
_COARSE = 0.2
# Further below the peak, in nats, float32 would turn to slow subnormal numbers.
_DEEPEST = 80.0


class DensityTable:
    """``values`` are the log-density at the ``nodes``, up to a constant."""

    def __init__(self, nodes: Tensor, values: Tensor) -> None:
        self.nodes, self.values = nodes, values - values.amax(-1, keepdim=True)
        self.widths, self.rises = nodes.diff(), self.values.diff()
        fall = self.rises.abs().clamp_(min=1e-3)
        top = self.values[..., 1:].maximum(self.values[..., :-1]).clamp_(min=-_DEEPEST)
        masses = self.widths * top.exp_() * (1 - fall.clamp(max=_DEEPEST).neg_().exp_()) / fall
        self.masses = masses / masses.sum(-1, keepdim=True)  # [..., G - 1]; each cell's share

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance; [..., 1]."""
        masses, widths, rise = self.masses, self.widths, self.rises
        # Both have the right limits for a flat cell and a steep one, and are within 10% between.
        steep = rise * rise
        places = self.nodes[..., :-1] + widths * (0.5 + 0.5 * rise / (36 + steep).sqrt())
        mean = (masses * places).sum(-1, keepdim=True)
        squares = (places - mean).square() + widths.square() / (12 + steep)
        return mean, (masses * squares).sum(-1, keepdim=True)

    def normal_scores(self) -> Tensor:
        """The standard normal quantiles [..., G] that have as much mass below as the nodes do."""
        # Every cell gets something, so that a proposal leaves no place out.
        masses = self.masses + 1e-6 * self.widths / self.widths.sum(-1, keepdim=True)
        below, above = (
            pad(running_total(masses), (1, 0)),
            pad(running_total(masses.flip(-1)).flip(-1), (0, 1)),
        )
        tail = torch.special.ndtri((below.minimum(above) + 1e-9) / (below + above + 2e-9))
        return torch.where(below < above, tail, -tail)

    def rough_cells(self, factor: Tensor, raw: Tensor) -> Tensor:
        """The cells [..., G - 1] in which a ``factor`` of the density may hide a peak, or ends.

        ``raw`` is the factor before it was `edged`.
        """
        widths = self.widths
        slopes = (factor.diff() / widths).nan_to_num(0.0, 0.0, 0.0)
        up, down = pad(slopes, (1, 0)), pad(-slopes, (0, 1))
        # A concave peak stays below each neighbouring cell's line.
        rise = (up * pad(widths, (0, 1))).maximum(down * pad(widths, (1, 0)))
        peaks = (
            (up > 0) & (down >= 0) & (rise > _UNRESOLVED) & (self.values + rise > math.log(_EDGE))
        )
        edges = (raw == factor).diff() & (self.masses > _EDGE)
        return peaks[..., 1:] | peaks[..., :-1] | edges

    def is_coarse(self) -> Tensor:
        """Whether [...] too few cells share the mass."""
        return self.masses.amax(-1) > _COARSE

    def better_nodes(self, rough: Tensor, count: int) -> Tensor:
        """``count`` more nodes, as dense as the density's root; but half in any ``rough`` cells."""
        shares, extra = (self.masses * self.widths).sqrt(), rough.to(self.nodes.dtype)
        shares = shares / shares.sum(-1, keepdim=True) + extra / extra.sum(-1, True).clamp(min=1)
        total = pad(running_total(shares), (1, 0))
        levels = (torch.arange(count, dtype=total.dtype, device=total.device) + 0.5) / count
        return interpolate(total, self.nodes, levels * total[..., -1:])[0]


def edged(values: Tensor) -> Tensor:
    """Log-values [..., G] that may be NaN or -inf, as finite ones.

    The density ends somewhere within a cell, so the first node beyond gets part of the last value.
    """
    alive = values.isfinite() & (values > VOID)
    values = values.masked_fill(~alive, VOID)
    padded = pad(values, (1, 1), value=VOID)
    return torch.where(alive, values, padded[..., 2:].maximum(padded[..., :-2]) - 1)


def interpolate(knots: Tensor, values: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The broken line through ``values`` at ``knots`` [..., G], and its slope, ``at`` [..., n].

    Its first and last pieces go on for ever.
    """
    cell = torch.searchsorted(knots[..., 1:-1].contiguous(), at.contiguous(), right=True)
    slope = values.diff().gather(-1, cell) / knots.diff().gather(-1, cell)
    return torch.addcmul(values.gather(-1, cell), slope, at - knots.gather(-1, cell)), slope
