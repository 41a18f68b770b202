"""Process noise that is not Gaussian, in too many dimensions for paths to find its jumps.

The ordinary update takes a Gaussian *site* for the noise n, and so shows what the observation says
of n. Quadrature then puts each coordinate's true density in the place of its site, as in a step of
expectation propagation. After a clear jump the site is widened, and the update made again.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..laws import TorchLaw
from ..numerics.linalg import diagonal, inverse_factor, matvec, outer, psd_factor, symmetric
from ..numerics.tables import VOID
from ..step.interface import Nonlinearity, Prediction, Regression, Step, Update
from ..step.retry import retry_unless
from .joint import Observe


class Followed(NamedTuple):
    update: Update
    regression: Regression  # With a noise that is as wide as the posterior's.
    jump: Tensor  # [B]; from 0 for ordinary noise, to 1 for a jump


class _Site(NamedTuple):
    mean: Tensor  # [B, D]
    cov: Tensor  # [B, D, D]


class _Message(NamedTuple):
    """The log-likelihood of the predictive's mean: its gradient and its curvature."""

    pull: Tensor  # [B, D]
    curvature: Tensor  # [B, D, D]
    precision: Tensor  # [B, D, D]; of the predictive
    response: Tensor  # [B, D, D]; the posterior's mean by the predictive's


def followed(
    step: Step, update: Update, found: Nonlinearity, observe: Observe, particles: int
) -> Followed:
    """Correct the ``update`` that ``observe`` gave, with so many ``particles``."""
    assert found.residual is not None
    regression, rounds = found.regression, 2 * tuning.policy.rounds
    bulk = regression.noise - found.residual
    site = _Site(torch.zeros_like(update.mean), bulk)
    return _round(observe, particles, rounds, step, regression, bulk, site, update)


def _round(
    observe: Observe,
    particles: int,
    rounds: int,
    step: Step,
    plain: Regression,
    bulk: Tensor,
    site: _Site,
    update: Update | None,
) -> Followed:
    regression = plain._replace(mean=plain.mean + site.mean, noise=plain.noise + (site.cov - bulk))
    cov = outer(regression.slope) + regression.noise
    is_first, update = update is not None, update or observe(step, Prediction(regression.mean, cov))
    precision = outer(inverse_factor(psd_factor(cov)).mT)
    response, pull = update.cov @ precision, matvec(precision, update.mean - regression.mean)
    message = _Message(pull, precision - precision @ response, precision, response)

    law = step.transition(plain.origin.unsqueeze(1).expand(-1, tuning.jumps.nodes, -1).contiguous())
    assert isinstance(law, TorchLaw)
    if law.joint_size == 1:
        update, wider, squares = _by_coordinate(law, update, message, site, bulk, particles)
    else:
        update, wider, squares = _by_scale(law, update, message, site, bulk, is_first)

    regression = regression._replace(noise=regression.noise + torch.diag_embed(squares))
    ratio = ((site.mean.square() + diagonal(site.cov) + squares) / diagonal(bulk)).amax(-1)
    jump = (ratio / tuning.jumps.clear - 1).clamp(0, 1).nan_to_num(0.0)
    update = update._replace(regression=regression if step.smoothing else None)
    found = Followed(update, regression, jump)
    if rounds == 1:
        return found
    change = (diagonal(wider.cov) / diagonal(site.cov)).log().abs().amax(-1)
    again = partial(_round, observe, particles, rounds - 1, update=None)
    return retry_unless(step, found, ~(change > tuning.jumps.settled), again, plain, bulk, wider)


def _by_coordinate(
    law: TorchLaw, update: Update, message: _Message, site: _Site, bulk: Tensor, particles: int
) -> tuple[Update, _Site, Tensor]:
    """For independent noises. Also returns the next sites, and how much [B, D] the posterior's
    square of the noise exceeds these."""
    q, own, pull = diagonal(site.cov), diagonal(message.precision), message.pull
    # Uneven weights blur the message. Where it is fainter than that, the site stands.
    ess = particles if update.ess is None else update.ess.detach().unsqueeze(-1)
    faintest = (
        own
        * (tuning.jumps.faintest + 2 * (1 / ess - 1 / particles + 0 * own).relu().sqrt()).detach()
    )
    heard = (diagonal(message.curvature).maximum(pull.square()) / faintest).clamp(max=1)
    sharp = diagonal(message.curvature).maximum(faintest)
    left = (1 - q * sharp).clamp(min=100 * torch.finfo(q.dtype).eps)  # Of the site's variance.
    mean, variance, gain = _tilted(law, bulk, site, site.mean + pull / sharp, sharp / left)
    move, change = mean - site.mean - q * pull, variance - q * left

    # Coordinates that would explain the same surprise share it, as a mixture's components do.
    others = 1 - torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    overlap = (message.curvature.square() / _pairs(sharp)).clamp(max=1) * others
    claims = overlap * gain.relu().unsqueeze(-2)
    rivals = (claims - gain.relu().unsqueeze(-1)).clamp(max=50).exp() * -(-claims).expm1()
    log_share = -rivals.sum(-1).log1p()
    share = heard * log_share.exp()
    shared = overlap * _pairs(share)
    spread = torch.diag_embed((share * -log_share.expm1()).maximum(shared.sum(-1))) - shared
    # Correlated coordinates share a loss of variance too, so that some is left.
    scales = (q / left).sqrt()
    crowd = 1 + (message.curvature.abs() * _pairs(scales) * others).sum(-1)
    change = share * torch.where(change < 0, change / crowd, change)

    gains = message.response / left.unsqueeze(-2)  # The state's mean by each noise's.
    added = gains @ (spread * _pairs(move) + torch.diag_embed(change)) @ gains.mT
    total = (share * (gain - log_share)).sum(-1)
    update = update._replace(
        mean=update.mean + matvec(gains, share * move),
        cov=update.cov + symmetric(added),
        log_likelihood=update.log_likelihood + total,
        nis=update.nis - 2 * total.detach().relu(),
        root=None,
        noise=None,
    )
    far = (mean - site.mean).square()
    is_clear = (share > 0.9) & (far > tuning.jumps.clear * variance.maximum(1 / own))
    wider = _Site(
        torch.where(is_clear, mean, site.mean), site.cov + torch.diag_embed(far * is_clear)
    )
    return update, wider, share * (far + variance - q).relu()


def _tilted(
    law: TorchLaw, bulk: Tensor, site: _Site, centre: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance [B, D] of each noise under a Gaussian likelihood; and how much likelier
    it makes that than its site does, in nats.

    The nodes are even in an inverse hyperbolic sine: around zero, around the likelihood's
    ``centre``, and around the best of those. They are joined by the power heuristic (Veach and
    Guibas, 1995).
    """
    moments = law.bulk()
    assert moments is not None
    centre, precision, std = (v.unsqueeze(1) for v in (centre, precision, diagonal(bulk).sqrt()))
    # Its shape is that at the belief's mean, and its width the average over the belief.
    stretch, width = moments[1].variances()[:, :1].sqrt() / std, precision.rsqrt()
    even = torch.linspace(-1, 1, tuning.jumps.nodes, dtype=std.dtype, device=std.device)[:, None]
    reach = 30 * std + centre.abs() + 3 * width
    grids = [(0 * width, std / 4, reach), (centre, width, 30 * width)]
    nodes: list[Tensor] = []
    values: list[Tensor] = []
    for index in range(3):
        if index == 2:
            best = torch.cat(nodes, 1).gather(1, torch.cat(values, 1).argmax(1, keepdim=True))
            grids.append((best, width / 2, 30 * width))
        middle, scale, span = grids[index]
        nodes.append(n := middle + scale * (even * (span / scale).asinh()).sinh())
        prior = _log_density(law, moments[0], n * stretch) + stretch.log()
        values.append(prior - 0.5 * precision * (n - centre).square())
    n = torch.cat(nodes, 1)
    densities = [
        ((n - middle).abs() <= 1.01 * span) / ((n - middle).hypot(scale) * (span / scale).asinh())
        for middle, scale, span in grids
    ]
    own = torch.cat([v.chunk(3, 1)[index] for index, v in enumerate(densities)], 1)
    spacing = own / torch.stack(densities).square().sum(0) * (2 / (tuning.jumps.nodes - 1))
    log_weights = torch.cat(values, 1) + spacing.log()
    weights = log_weights.softmax(1)
    mean = (weights * n).sum(1, keepdim=True)
    variance = (weights * (n - mean).square()).sum(1)
    precision, offset = precision[:, 0], centre[:, 0] - site.mean
    both = 1 + precision * diagonal(site.cov)
    gain = log_weights.logsumexp(1) + 0.5 * (both.log() + precision * offset.square() / both)
    return mean[:, 0], variance, gain


def _log_density(law: TorchLaw, mean: Tensor, noise: Tensor) -> Tensor:
    """That of each independent part of the ``noise`` [B, K, D]."""
    return law.terms(mean + noise, None).nan_to_num(VOID, VOID, VOID)


def _by_scale(
    law: TorchLaw, update: Update, message: _Message, site: _Site, bulk: Tensor, is_first: bool
) -> tuple[Update, _Site, Tensor]:
    """The same for one joint noise, taken as a Gaussian of unknown scale: variational Bayes. The
    scale is that for which the Gaussian falls as fast as the noise's density, at its radius."""
    moments, size = law.bulk(), bulk.shape[-1]
    assert moments is not None
    scale, noise = site.cov[:, 0, 0] / bulk[:, 0, 0], matvec(site.cov, message.pull)
    seen = (noise * message.pull).sum(-1).clamp(min=torch.finfo(noise.dtype).eps)
    squares = seen + (size - (site.cov * message.curvature).sum((1, 2))).relu()  # In the site's.
    # Ahead and behind, each a little nearer and a little further.
    signed = torch.linspace(-1, 1, tuning.jumps.nodes, dtype=noise.dtype, device=noise.device)
    radii = signed.sign() * (0.95 + 0.1 * signed.abs()).sqrt()
    points = radii[:, None] * (noise * (squares / seen).sqrt().unsqueeze(-1)).unsqueeze(1)
    values = _log_density(law, moments[0], points).reshape(len(noise), len(radii), -1).sum(-1)
    offsets = radii.square() - radii.square().mean()
    fall = -2 * (values * offsets).sum(-1) / (offsets.square().sum() * squares)
    best = scale / fall.clamp(min=1 / tuning.jumps.most_growth)
    # Up to a clear jump the bulk stands, with its own likelihood.
    ramp = (2 * best / tuning.jumps.clear - 1).clamp(0, 1) * (values > VOID).all(-1)
    volume = 0.5 * size * math.log(2 * math.pi) + diagonal(psd_factor(site.cov)).log().sum(-1)
    gain = torch.where(ramp > 0, values.mean(-1) + volume + squares / 2, 0.0) * ramp
    update = update._replace(log_likelihood=update.log_likelihood + gain)
    best = 1 + ramp * (best - 1)
    if is_first:
        # From below the rounds may stall short of a jump. A step of Fisher scoring starts above it.
        heard = bulk @ message.curvature
        score, information = seen - diagonal(heard).sum(-1), (heard * heard.mT).sum((1, 2))
        is_jump = score > tuning.jumps.clear * (2 * information + tuning.jumps.faintest).sqrt()
        best = best.maximum(is_jump * score / (information + tuning.jumps.faintest**2))
    return update, site._replace(cov=bulk * best.view(-1, 1, 1)), torch.zeros_like(noise)


def _pairs(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) * values.unsqueeze(-2)
