"""How much it matters that f is not a line."""

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, psd_factor, symmetric, whiten
from ..problem.step import Bend, Step, Update

# Up to so many states, a few hundred paths show a posterior's shape, and a mixture can tile it.
FEW_STATES = 4
# A bend is felt once what a line leaves of f is this share of some coordinate's posterior variance.
# On Lorenz-63, a tenth of it gains nothing, and ten times as much costs 5% of the accuracy.
_FELT = 0.01
# Under a sharp sensor any bend is felt. It must also be this share of the predictive, summed over
# directions, or that is as good as Gaussian. Directions thinner than the second are rounding.
_SKEWED, _THINNEST = 0.01, 1e-4
# How many more times a slight bend is counted. With none, Lorenz-96 without noise is lost within a
# thousand steps; with 2 to 10 its intervals are right.
_ECHOES = 3.0


def felt(bend: Bend, update: Update) -> Tensor:
    """The ``bend``'s largest share [B] in a variance of the ``update``."""
    floor = torch.finfo(update.cov.dtype).tiny
    return (diagonal(bend.left) / diagonal(update.cov).clamp(min=floor)).amax(-1)


def is_straight(step: Step, bend: Bend, share: Tensor) -> Tensor:
    """Whether the ordinary update will do [B], given the ``share`` that is `felt`."""
    straight = share <= _FELT
    if not step.control.all(straight):
        # By a negation, so that a step which has failed does no more.
        straight = ~((share > _FELT) & (_skew(bend) > _SKEWED))
    if bend.spills is not None and bend.left.shape[-1] <= FEW_STATES:
        return straight & ~bend.spills
    return straight


def _skew(bend: Bend) -> Tensor:
    line, left = bend.line, bend.left.detach()
    cov = (line.slope @ line.slope.mT + line.noise).detach()
    root = psd_factor(cov + torch.diag_embed(_THINNEST * diagonal(cov)))
    return diagonal(whiten(root, whiten(root, left).mT)).sum(-1)


def with_echoes(step: Step, update: Update, bend: Bend, share: Tensor) -> Update:
    """The ``update``, allowing for errors that come again.

    What a line leaves of f passes for fresh noise. But the same uncertain state met much the same
    bend a step ago, and errors that repeat add up faster. No variance gains more than 3%.
    """
    if step.first:
        return update
    scale = share.clamp(min=_FELT)
    if (seen := step.likelihood.seen) is not None:
        scale = scale.masked_fill(~seen, torch.inf)
    cov = torch.addcdiv(update.cov, bend.left, scale.view(-1, 1, 1), value=_ECHOES * _FELT)
    return update._replace(cov=symmetric(cov))
