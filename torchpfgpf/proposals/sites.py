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

from .. import tuning
from ..flows.affine import AffineMap
from ..numerics.linalg import all_finite, select
from ..numerics.small import product, squared_norms, transposed
from ..numerics.tables import VOID, DensityTable, edged, interpolate
from ..numerics.trees import each
from ..step.control import Control
from ..step.directions import Directions
from ..step.domain import MOST_LOST
from ..step.interface import Step


class Sites(NamedTuple):
    flow: AffineMap
    directions: Tensor  # [B, M, d]; of length one in the flow's own coordinates
    scores: Tensor  # [B, M, G]; along a direction, these places
    places: Tensor  # [B, M, G]; are moved to these
    are_sound: Tensor  # [B]; elsewhere they move nothing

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
    def draw(step: Step, sites: Sites, count: int) -> "SiteCloud":
        assert step.draws is not None
        eta, log_det = sites.bend(normals := step.draws.even(sites.flow.root.shape[1], count))
        xi = product(sites.flow.root, eta, sites.flow.mean)
        return SiteCloud(sites, sites.flow, xi.mT, eta, -0.5 * squared_norms(normals) - log_det)

    def at(self, points: Tensor) -> "SiteCloud":
        eta = self.flow.back(xi := transposed(points))
        normals, log_det = self.sites.bend(eta, back=True)
        return SiteCloud(self.sites, self.flow, xi.mT, eta, log_det - 0.5 * squared_norms(normals))

    def log_ratio(self) -> Tensor:
        return self.log_density + self.flow.log_shrink + 0.5 * squared_norms(self.points.mT)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.flow.moments()


@torch.no_grad()
def fit_sites(control: Control, directions: Directions, guess: AffineMap) -> Sites:
    """The ``guess`` at the posterior finds a reading that is too sharp to be seen from afar."""
    a, settings = directions.rows, tuning.sites
    zero = torch.zeros_like(a[..., :1])
    # The sites by their natural parameters, and the moments that they give along each direction.
    precision, pull, mean, variance = zero, zero, zero, zero + 1
    nodes = _first_nodes(*_marginals(a, guess)).sort(-1).values
    reading = edged(values := directions.log_prob(control, nodes))
    settled, flow = ~directions.hold, AffineMap.identity(directions.predictive)

    for index in range(rounds := 2 * tuning.policy.rounds):  # They may start from far away.
        # What the predictive and the other readings say along each direction; and with its own.
        spread = (1 / variance - precision).clamp(min=1).reciprocal()
        centre = mean + spread * (precision * mean - pull)
        others = DensityTable(nodes, (nodes - centre).square() * (-0.5 / spread))
        table = DensityTable(nodes, others.values + reading)

        # The same rule for both makes its error cancel. No site may widen, so all stay proper.
        (tilted, width), (plain, plain_width) = table.moments(), others.moments()
        target, sharper = centre + tilted - plain, (1 / width - 1 / plain_width).clamp(min=0)
        change = (target - mean).abs() * variance.rsqrt()
        change = change + (variance * (sharper + 1 / spread)).log().abs()
        rough = table.rough_cells(reading, values)
        is_smooth = ~rough.flatten(1).any(-1)
        # A sequence that has settled keeps its sites, and so would repeat its last round.
        settled = settled | (is_smooth & (change.amax((1, 2)) < tuning.policy.settled))
        if index == rounds - 1 or control.all(settled):
            break
        rate = (~settled).to(zero.dtype)[:, None, None]
        precision = precision.lerp(sharper, rate)
        pull = pull.lerp(target * (sharper + 1 / spread) - centre / spread, rate)
        mean, variance = _marginals(a, flow := AffineMap.by_factors(a, precision, pull))
        if not control.all(is_fine := settled | (is_smooth & ~table.is_coarse().any(-1))):
            # Further nodes at the very end change nothing.
            more = table.better_nodes(rough, settings.nodes)
            more = more.masked_fill(is_fine[:, None, None], settings.furthest)
            nodes, order = torch.cat([nodes, more], -1).sort(-1)
            values = torch.cat([values, directions.log_prob(control, more)], -1).gather(-1, order)
            reading = edged(values)

    is_idle, width = a.abs().sum(-1, keepdim=True) == 0, variance.sqrt()
    scores = table.normal_scores()
    places = torch.where(is_idle, scores, (nodes - mean) / width)
    sound = directions.hold & (reading.amax(-1) > VOID).all(-1) & all_finite(places + scores)
    # Where h is undefined for much of the predictive, the mixture says so.
    lost = (DensityTable(nodes, -0.5 * nodes.square()).masses * values[..., 1:].isnan()).sum(-1)
    sound = sound & (lost.amax(-1) <= MOST_LOST)
    sites = Sites(flow, product(a, flow.root) / width, *_with_tails(scores, places), sound)
    if control.all(sound):
        return sites
    line = _even(sites.scores.shape[-1], scores)
    still = Sites(AffineMap.identity(directions.predictive), torch.zeros_like(a), line, line, sound)
    return each(partial(select, sound), sites, still)


def _with_tails(scores: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The same broken line where there is mass, and with a slope of one beyond."""
    limits = tuning.gaussian.mass * _even(2, scores)
    ends = limits.split(1, -1), interpolate(scores, places, limits)[0].split(1, -1)
    scores, places = [
        torch.cat([low - 1, low, knots.clamp(low, high), high, high + 1], -1)
        for knots, (low, high) in zip((scores, places), ends, strict=True)
    ]
    return scores, places


def _first_nodes(mean: Tensor, variance: Tensor) -> Tensor:
    count, mass, furthest = tuning.sites.nodes, tuning.gaussian.mass, tuning.sites.furthest
    even = _even(count, mean)
    guess = mean + variance.sqrt() * mass * (even + 1 / count)  # Shifted off the predictive's.
    far = furthest * (0.1 * even + 0.9 * even**5)  # Half of them within 5, and then ever sparser.
    return torch.cat([mass * even, guess, far], -1).clamp(-furthest, furthest)


def _even(count: int, like: Tensor) -> Tensor:
    """Places [B, M, count] from -1 to 1."""
    places = torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device)
    return places.expand(*like.shape[:2], -1)


def _marginals(directions: Tensor, flow: AffineMap) -> tuple[Tensor, Tensor]:
    """The mean and variance [B, M, 1] along each direction; 0 and 1 for a reading that has none."""
    variance = product(directions, flow.root).square().sum(-1, keepdim=True)
    return product(directions, flow.mean), variance.masked_fill(variance == 0, 1.0)
