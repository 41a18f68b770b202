"""A flow for independent readings, each of which depends on the state along one direction.

It needs nothing of their distribution but ``log_prob``. Expectation propagation (Minka, 2001)
gives each reading a Gaussian *site*, which stands in for it while another is looked at. The sites
together make an affine flow. Then each reading in turn moves the particles along its own direction,
from its site's shape to its true one. With independent states, that lands on the posterior itself.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..flows.regression import fit_line
from ..numerics.conditioning import precision_factor
from ..numerics.frame import Frame
from ..numerics.linalg import all_finite, eye, select
from ..numerics.moments import effective_size
from ..numerics.records import traceable
from ..numerics.small import log_pivots, product, solve_lower, squared_norms, transposed
from ..numerics.tables import VOID, Table, edged, interpolate
from ..problem.batches import each
from ..problem.control import Control
from ..problem.directions import Directions, find_directions
from ..problem.domain import MOST_LOST
from ..problem.points import sigma_points
from ..problem.step import Step
from .gaussian import AffineMap

# A reading's first table has so many nodes over the predictive, as many over a guess at its
# posterior, and as many out to far away. A round may add the same number where they are needed.
_NODES = 24
# In standard deviations: how far a Gaussian has mass, and how far a reading may be from the mean.
_MASS, _FURTHEST = 4.6, 60.0
# Independent states settle in two or three rounds. Coupled sites overshoot unless they are damped.
_ROUNDS, _DAMPING, _SETTLED = 8, 0.7, 0.1
_UNDAMPED_ROUNDS = 2
# For each dimension, the weights' effective share may fall by this factor, and no further.
_EFFICIENCY = 0.8
# Sites that agree with their readings leave the affine flow's points about as they are: the mean
# within half a standard deviation, and at least half of the variance.
_DRIFT, _NARROWING = 0.5, 0.5
# Up to so many dimensions, the mixture is the better at finding modes.
_DENSE = 3
# Beyond so many standard deviations a particle is only shifted. Other readings put it there.
_TAIL = 4.2


@traceable
class Sites(NamedTuple):
    flow: AffineMap
    directions: Tensor  # [B, M, d]; of length one in the flow's own coordinates
    scores: Tensor  # [B, M, G]; along a direction, these places
    places: Tensor  # [B, M, G]; are moved to these
    enough: Tensor  # [B]

    def bend(self, eta: Tensor, back: bool = False) -> tuple[Tensor, Tensor]:
        """Move ``eta`` [B, d, N] by each reading in turn. Also returns the log-determinant."""
        knots = (self.places, self.scores) if back else (self.scores, self.places)
        turns = list(zip(*(v.split(1, 1) for v in (self.directions, *knots)), strict=True))
        slopes = []
        for direction, source, target in reversed(turns) if back else turns:
            along = torch.bmm(direction, eta)
            moved, slope = interpolate(source, target, along)
            eta = torch.addcmul(eta, direction.mT, moved - along)
            slopes.append(slope)
        return eta, torch.cat(slopes, 1).log().sum(1)


class SiteCloud(NamedTuple):
    """The proposal of `Sites`."""

    sites: Sites
    flow: AffineMap  # Theirs.
    points: Tensor  # [B, N, d]; stored as columns
    eta: Tensor  # [B, d, N]; the same in the affine flow's coordinates
    log_density: Tensor  # [B, N]; of those, up to the constant of a standard normal's

    @staticmethod
    def draw(sites: Sites, normals: Tensor) -> "SiteCloud":
        eta, log_det = sites.bend(normals)
        xi = product(sites.flow.root, eta, sites.flow.mean)
        return SiteCloud(sites, sites.flow, xi.mT, eta, -0.5 * squared_norms(normals) - log_det)

    def at(self, points: Tensor) -> "SiteCloud":
        """The same proposal, with other ``points`` [B, N, d]."""
        eta = self.flow.back(xi := transposed(points))
        normals, log_det = self.sites.bend(eta, back=True)
        return SiteCloud(self.sites, self.flow, xi.mT, eta, log_det - 0.5 * squared_norms(normals))

    def log_ratio(self) -> Tensor:
        """The proposal's log-density [B, N] at its points, less the predictive's."""
        return self.log_density + self.flow.log_shrink + 0.5 * squared_norms(self.points.mT)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.flow.moments()


@torch.no_grad()
def fit_sites(step: Step, frame: Frame) -> Sites | None:
    """The flow for each sequence and whether it is enough; None if it is known not to be."""
    # The tables go far out, which h may refuse. It may also have no derivative.
    try:
        ridges = find_directions(
            step.control, step.likelihood, frame, sigma_points(frame.size(), frame.mean).inner
        )
        if ridges is None or step.control.all(~ridges.hold):
            return None
        step.control.note_hard(ridges.hold)
        sites = _propagated(step.control, ridges)
        sites = sites._replace(enough=sites.enough & _does_well(step, frame, sites))
        if step.control.all(sites.enough):
            return sites
        # What was not enough may be NaN, which a step without reads would draw from.
        line = _even(sites.scores.shape[-1], sites.scores)
        still = Sites(AffineMap.identity(frame), 0 * ridges.directions, line, line, sites.enough)
        return each(partial(select, sites.enough), sites, still)
    except (ValueError, IndexError, RuntimeError, TypeError):
        pass
    return None


def _propagated(control: Control, ridges: Directions) -> Sites:
    a = ridges.directions
    zero = torch.zeros_like(a[..., :1])
    # The sites by their natural parameters, and the moments that they give along each direction.
    precision, pull, mean, variance = zero, zero, zero, zero + 1
    nodes = _first_nodes(ridges).sort(-1).values
    reading = edged(values := ridges.log_prob(control, nodes))
    settled, is_dense = zero[:, 0, 0] > 0, a.shape[-1] <= _DENSE
    hopeful = ridges.hold & ~_folds(nodes, reading) if is_dense else ridges.hold

    for index in range(_ROUNDS):
        # What the predictive and the other readings say along each direction; and with its own.
        spread = (1 / variance - precision).clamp(min=1).reciprocal()
        centre = mean + spread * (precision * mean - pull)
        others = Table(nodes, (nodes - centre).square() * (-0.5 / spread))
        table = Table(nodes, others.values + reading)

        # The same rule for both makes its error cancel. No site may widen, so all stay proper.
        (tilted, width), (plain, plain_width) = table.moments(), others.moments()
        target, sharper = centre + tilted - plain, (1 / width - 1 / plain_width).clamp(min=0)
        change = (target - mean).abs() * variance.rsqrt()
        change = change + (variance * (sharper + 1 / spread)).log().abs()
        rough = table.rough_cells(reading, values)
        is_smooth = ~rough.flatten(1).any(-1)
        # A sequence that has settled keeps its sites, and so would repeat its last round.
        settled = settled | (is_smooth & (change.amax((1, 2)) < _SETTLED))
        if index == _ROUNDS - 1 or control.all(settled | ~hopeful):
            break
        rate = (~settled).to(zero.dtype)[:, None, None] * (
            1.0 if index < _UNDAMPED_ROUNDS else _DAMPING
        )
        precision = precision.lerp(sharper, rate)
        pull = pull.lerp(target * (sharper + 1 / spread) - centre / spread, rate)
        mean, variance = _marginals(a, _flow(a, precision, pull))
        if not control.all(is_fine := settled | (is_smooth & ~table.is_coarse().any(-1))):
            # Further nodes at the very end change nothing.
            more = table.better_nodes(rough, _NODES).masked_fill(is_fine[:, None, None], _FURTHEST)
            nodes, order = torch.cat([nodes, more], -1).sort(-1)
            values = torch.cat([values, ridges.log_prob(control, more)], -1).gather(-1, order)
            reading = edged(values)

    flow = _flow(a, precision, pull)
    is_idle, width = a.abs().sum(-1, keepdim=True) == 0, variance.sqrt()
    scores = table.normal_scores()
    places = torch.where(is_idle, scores, (nodes - mean) / width)
    enough = hopeful & (reading.amax(-1) > VOID).all(-1) & all_finite(places) & all_finite(scores)
    # Where h is undefined for much of the predictive, the mixture says so.
    lost = (Table(nodes, -0.5 * nodes.square()).masses * values[..., 1:].isnan()).sum(-1)
    enough = enough & (lost.amax(-1) <= MOST_LOST)
    enough = enough & ~_folds(nodes, reading) if is_dense else enough
    scores, places = _with_tails(scores, places)
    return Sites(flow, product(a, flow.root) / width, scores, places, enough)


def _with_tails(scores: Tensor, places: Tensor) -> list[Tensor]:
    """The same broken line up to `_TAIL`, and with a slope of one beyond."""
    limits = _TAIL * _even(2, scores)
    ends = limits.split(1, -1), interpolate(scores, places, limits)[0].split(1, -1)
    return [
        torch.cat([low - 1, low, knots.clamp(low, high), high, high + 1], -1)
        for knots, (low, high) in zip((scores, places), ends, strict=True)
    ]


def _first_nodes(ridges: Directions) -> Tensor:
    """A guess by the mean and the variance finds a reading that is too sharp to be seen."""
    line = fit_line(ridges.likelihood, ridges.frame)
    flow = AffineMap.identity(ridges.frame) if line is None else line.flow
    mean, variance = _marginals(ridges.directions, flow)
    even = _even(_NODES, mean)
    # Shifted a little, so that they do not fall on the predictive's.
    guess = mean.nan_to_num(0.0) + variance.nan_to_num(1.0).sqrt() * _MASS * (even + 1 / _NODES)
    far = _FURTHEST * (0.1 * even + 0.9 * even**5)  # Half of them within 5, and then ever sparser.
    return torch.cat([_MASS * even, guess, far], -1).clamp(-_FURTHEST, _FURTHEST)


def _even(count: int, like: Tensor) -> Tensor:
    """Places [B, M, count] from -1 to 1."""
    places = torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device)
    return places.expand(*like.shape[:2], -1)


def _flow(directions: Tensor, precision: Tensor, pull: Tensor) -> AffineMap:
    factor = precision_factor(product(directions.mT, precision * directions))
    lower = solve_lower(factor, eye(factor.shape[-1], factor).expand_as(factor))
    mean = product(lower.mT, product(lower, product(directions.mT, pull)))
    return AffineMap(mean, lower.mT, factor.mT, log_pivots(factor))


def _marginals(directions: Tensor, flow: AffineMap) -> tuple[Tensor, Tensor]:
    """The mean and variance [B, M, 1] along each direction; 0 and 1 for a reading that has none."""
    variance = product(directions, flow.root).square().sum(-1, keepdim=True)
    return product(directions, flow.mean), variance.masked_fill(variance == 0, 1.0)


def _folds(nodes: Tensor, reading: Tensor) -> Tensor:
    """Whether [B] some reading's log-probability dips by more than 1 between two places."""
    reading = reading.masked_fill(nodes.abs() > _MASS, VOID)
    shoulders = reading.cummax(-1).values.minimum(reading.flip(-1).cummax(-1).values.flip(-1))
    return (shoulders - reading).amax((1, 2)) > 1


def _does_well(step: Step, frame: Frame, sites: Sites) -> Tensor:
    """Rehearse the flow on the pilot's points. It must at least do better than none."""
    normals = sigma_points(frame.size(), frame.mean).inner.expand(len(frame.mean), -1, -1)
    cloud = SiteCloud.draw(sites, normals)
    log_prob = step.likelihood.log_prob(frame.states(torch.cat([cloud.points.mT, normals], 2)))
    flowed, still = log_prob.nan_to_num(VOID, VOID, VOID).chunk(2, 1)
    flowed = flowed - cloud.log_ratio()
    is_even = effective_size(flowed.softmax(-1)) >= flowed.shape[1] * _EFFICIENCY ** frame.size()
    centre, width = cloud.eta.mean(-1).square().mean(-1), cloud.eta.var(-1).mean(-1)
    is_even = is_even & (centre < _DRIFT**2) & (width > _NARROWING * normals.var(-1).mean(-1))
    return is_even & (flowed.median(-1).values > still.median(-1).values - 1)
