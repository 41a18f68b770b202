"""The mass, mean and variance of a likelihood times N(0, 1), for many readings at once.

The trapezoid rule on an even grid is exact to many digits unless the product is narrow or far out.
Such a peak, and a second one if there is any, gets a grid of its own that thins out like sinh. The
grids are joined by the power heuristic (Veach and Guibas, 1995), so a broad base counts too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import select
from ..numerics.noise import LOG_2PI
from ..numerics.tables import VOID
from ..numerics.trees import each
from ..step.control import Control

_NODES, _SPAN = 15, 4.9
_SPACING = 2 * _SPAN / (_NODES - 1)
# A peak is resolved if it falls by less than this to its two neighbours together, as a Gaussian
# does with nodes 1.5 widths apart. Each round of the search narrows it about fivefold.
_FALL, _ROUNDS = 2.25, 8
_END = -7.0  # The even grid's ends must be so many nats below the peak.


class Line(NamedTuple):
    """The likelihoods of M readings, each along one variable of mean 0 and variance 1."""

    log_likelihood: Callable[[Tensor], Tensor]  # From nodes [B, G, M] to values [B, G, M].
    guess: Callable[[], Tensor]  # Where to look [B, 1, M] if the even grid finds no mass.
    mean: Tensor  # [B, 1, M]; of the variable in the model's units
    std: Tensor

    def drifting(self, nodes: Tensor) -> Tensor:
        """The ``nodes``, with the gradient that keeps them still in the model's units. A gradient
        through the likelihood's slope would be far less accurate, and blind to a jump."""
        if not (torch.is_grad_enabled() and self.mean.requires_grad):
            return nodes
        return (nodes * self.std.detach() + (self.mean.detach() - self.mean)) / self.std

    def within(self, mean: Tensor, std: Tensor) -> "Line":
        """The same, with the variable N(mean, std^2) as the standard one."""
        return Line(
            lambda nodes: self.log_likelihood(mean.detach() + std.detach() * nodes),
            lambda: ((self.guess() - mean) / std).detach(),
            self.mean + self.std * mean,
            self.std * std,
        )

    def only(self, index: Tensor) -> "Line":
        """Of some of the readings. The likelihood must still be called for all."""

        def log_likelihood(nodes: Tensor) -> Tensor:
            whole = nodes.new_zeros(*nodes.shape[:2], self.mean.shape[-1])
            return self.log_likelihood(whole.index_copy_(-1, index, nodes))[..., index]

        return Line(
            log_likelihood,
            lambda: self.guess()[..., index],
            self.mean[..., index],
            self.std[..., index],
        )


class Tilted(NamedTuple):
    """Each is [B, M]."""

    log_mass: Tensor
    mean: Tensor
    variance: Tensor


def tilted(line: Line, control: Control) -> Tilted:
    like = line.mean
    even = torch.linspace(-_SPAN, _SPAN, _NODES, dtype=like.dtype, device=like.device)
    nodes = even.unsqueeze(-1).expand(len(like), -1, like.shape[-1])
    values = _defined(line, nodes, control)
    peaks = _rough_peaks(line, nodes, values.detach() - nodes.square() / 2, control)
    if not peaks:
        return _summed(line, nodes, values, None)
    hard = control.rows(~torch.cat([peak.is_resolved for peak in peaks]).all(0)[0])
    if hard is None or 2 * len(hard) > like.shape[-1]:
        return _refined(line, nodes, values, peaks, control)
    parts = each(lambda value: value[..., hard], (nodes, values, tuple(peaks)))
    plain = _summed(line, nodes, values, None)
    found = _refined(line.only(hard), *parts, control)
    return each(lambda old, new: old.index_copy(-1, hard, new), plain, found)


def _refined(
    line: Line, even: Tensor, values: Tensor, peaks: Sequence["_Peak"], control: Control
) -> Tilted:
    grids = [_Grid.around(peak, line, even[0, :, 0], control) for peak in peaks]
    nodes = torch.cat([even, *(grid.nodes for grid in grids)], 1)
    values = torch.cat([values, *(grid.values for grid in grids)], 1)
    return _summed(line, nodes, values, _weights(nodes, grids))


def _summed(line: Line, nodes: Tensor, values: Tensor, weights: Tensor | None) -> Tilted:
    """``weights`` are logarithms, and None on the even grid."""
    nodes = line.drifting(nodes)
    logs = values + (math.log(_SPACING) if weights is None else weights) - nodes.square() / 2
    top = logs.detach().amax(1, keepdim=True)
    masses = (logs - top).clamp(min=-80).exp()
    mass = masses.sum(1, keepdim=True)
    mean = (masses * nodes).sum(1, keepdim=True) / mass
    variance = (masses * (nodes - mean).square()).sum(1, keepdim=True) / mass
    if weights is not None:  # One node may have all the mass, at an edge of the support.
        variance = variance.maximum((masses * (2 * weights).exp()).sum(1, keepdim=True) / mass / 12)
    log_mass = top + (mass * (line.std.detach() / line.std)).log() - LOG_2PI / 2
    log_mass = log_mass.masked_fill(top < VOID / 2, -math.inf)
    return Tilted(log_mass[:, 0], mean[:, 0], variance[:, 0])


def _defined(line: Line, nodes: Tensor, control: Control) -> Tensor:
    """A node at which the likelihood is undefined has no mass."""
    values = line.log_likelihood(nodes)
    if control.is_finite(values.detach()):
        return values
    found = values.detach().nan_to_num(VOID, VOID, VOID)
    is_alive = found > VOID
    if values.requires_grad:  # A masked NaN would still spoil the gradient.
        best = nodes.gather(1, found.argmax(1, keepdim=True))
        values = line.log_likelihood(torch.where(is_alive, nodes, best))
    return values.masked_fill(~is_alive, VOID)


class _Peak(NamedTuple):
    """Each is [B, 1, M]."""

    place: Tensor
    width: Tensor
    is_resolved: Tensor

    @staticmethod
    def at(best: Tensor, nodes: Tensor, logs: Tensor) -> "_Peak":
        """By the parabola through the node ``best`` and its neighbours."""
        index = best.clamp(1, _NODES - 2) + torch.arange(-1, 2, device=best.device).unsqueeze(-1)
        places, falls = nodes.gather(1, index), logs.gather(1, best) - logs.gather(1, index)
        gaps = places.diff(dim=1).clamp(min=1e-12)
        before, after = (falls.diff(dim=1) / gaps).split(1, 1)
        span, here = gaps.sum(1, keepdim=True), nodes.gather(1, best)
        curvature = (2 * (after - before) / span).clamp(min=1.0)
        move = places[:, :1] + gaps[:, :1] / 2 - before / curvature - here
        # Where the support ends, there is no parabola, and a few nodes inside it have to do.
        is_cut = falls.amax(1, keepdim=True) > -VOID / 2
        inside = (logs > VOID / 2).sum(1, keepdim=True)
        return _Peak(
            here + (move.clamp(-8 * span, 8 * span)).masked_fill(is_cut, 0.0),
            torch.where(is_cut, span / 8, curvature.rsqrt().maximum(span / 32)).clamp(max=1),
            torch.where(is_cut, inside > 4, (inside > 0) & (falls.sum(1, keepdim=True) < _FALL))
            & (index[:, 1:2] == best),
        )


@torch.no_grad()
def _rough_peaks(line: Line, nodes: Tensor, logs: Tensor, control: Control) -> list[_Peak]:
    """Of the highest two on the even grid, those that some reading has not resolved."""
    top, best = logs.max(1, keepdim=True)
    first = _Peak.at(best, nodes, logs)
    is_inside = logs[:, :: _NODES - 1].amax(1, keepdim=True) - top < _END
    peaks = [first._replace(is_resolved=first.is_resolved & is_inside)]
    if not control.all(has_mass := top > VOID / 2):
        peaks[0] = _Peak(
            torch.where(has_mass, first.place, line.guess()),
            first.width.masked_fill(~has_mass, _SPACING / 32),
            peaks[0].is_resolved,
        )
    rises = logs[:, 1:] > logs[:, :-1]
    is_peak = (rises[:, :-1] & ~rises[:, 1:]).scatter_(1, (best - 1).clamp(0, _NODES - 3), False)
    if not control.all(is_alone := ~is_peak.any(1, keepdim=True)):
        best = 1 + logs[:, 1:-1].masked_fill(~is_peak, -math.inf).max(1, keepdim=True).indices
        second = _Peak.at(best, nodes, logs)
        peaks.append(second._replace(is_resolved=second.is_resolved | is_alone))
    return [peak for peak in peaks if not control.all(peak.is_resolved)]


class _Grid(NamedTuple):
    peak: _Peak  # A reading that `is_resolved` makes no use of the grid.
    reach: Tensor  # The nodes are at place + width * sinh(u), for u from -reach to reach.
    nodes: Tensor
    values: Tensor

    @staticmethod
    def around(peak: _Peak, line: Line, even: Tensor, control: Control) -> "_Grid":
        place, width, is_done = peak
        inside = place  # The last node that was known to have mass.
        for remaining in reversed(range(_ROUNDS)):
            reach = (_SPAN / width).clamp(max=_SPAN**3).asinh()
            nodes = torch.addcmul(place, width, (reach * (even / _SPAN).unsqueeze(-1)).sinh())
            values = _defined(line, nodes, control)
            logs = values.detach() - nodes.square() / 2
            top, best = logs.max(1, keepdim=True)
            found, has_mass = _Peak.at(best, nodes, logs), top > VOID / 2
            is_done = is_done | found.is_resolved
            if not remaining or control.all(is_done):
                break
            inside = torch.where(has_mass, nodes.gather(1, best), inside)
            ahead = torch.where(has_mass, found.place, (place + inside) / 2), found.width
            place, width = each(partial(select, is_done), (place, width), ahead)
        return _Grid(_Peak(place, width, peak.is_resolved), reach, nodes, values)

    def density(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The square of its nodes' density at other ``nodes``, and how much it is to be used
        there, which fades out beyond its own last ones."""
        place, width, is_unused = self.peak
        offsets, stride = (nodes - place).abs_(), 2 * self.reach / (_NODES - 1)
        square = (offsets.square() + width.square()).mul_(stride.square()).reciprocal_()
        return square, offsets.mul_(-4 / (width * self.reach.sinh())).add_(
            4
        ).sigmoid_() * ~is_unused


def _weights(nodes: Tensor, grids: list[_Grid]) -> Tensor:
    """The logarithms of those of the even grid's ``nodes``, and then of the ``grids``'."""
    even = (
        nodes.new_full((), _SPACING**-2).expand_as(nodes),
        (4 * (_SPAN + 1 - nodes.abs())).sigmoid_(),
    )
    found = [even, *(grid.density(nodes) for grid in grids)]
    own = [
        (square.split(_NODES, 1)[i].sqrt() * use.split(_NODES, 1)[i])
        for i, (square, use) in enumerate(found)
    ]
    total = sum(square * use for square, use in found)
    return (torch.cat(own, 1) / (total + 1e-30)).log_().clamp_(min=VOID)
