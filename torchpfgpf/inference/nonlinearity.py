"""How much it matters that f is not a line.

Let Omega be the covariance of what a line leaves of f over the belief. Its *skew* is its share of
the predictive, summed over directions. It is *felt* by its largest share in a posterior variance.
"""

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.small import cholesky, product, solve_lower
from ..problem.step import Nonlinearity, Step, Update

# Up to so many states, a few hundred paths show a posterior's shape, and a mixture can tile it.
FEW_STATES = 4
# A bend matters if it is felt by this much, and that times its squared skew is as much too. On
# Lorenz-63, a tenth of it gains nothing, and ten times as much costs 5% of the accuracy.
_FELT = 0.01
# Under a sharp sensor any bend is felt, but with less skew than this the predictive is Gaussian
# enough. Directions whose variance is below the second share of their coordinates' are rounding.
_SKEWED, _THINNEST = 0.03, 1e-4
# A few points measure the skew only to within this factor.
_SURELY = 0.5
# How many more times a slight bend is counted. With none, Lorenz-96 without noise is lost within a
# thousand steps; with 2 to 10 its intervals are right.
_ECHOES = 3.0


def is_drowned(step: Step, bend: Nonlinearity) -> Tensor | None:
    """Whether the process noise alone keeps the skew too low to matter; [B], or None if unknown."""
    if (precision := step.dynamics.precision) is None:
        return None
    return (bend.left * precision).sum((1, 2)) <= _SKEWED


def is_faint(step: Step, bend: Nonlinearity) -> Tensor:
    """Whether a skew that only a few points have measured is surely too low to matter; [B]."""
    assert step.dynamics.precision is not None
    faint = (bend.left * step.dynamics.precision).sum((1, 2)) <= _SURELY * _SKEWED
    return faint if step.control.all(faint) else faint | (_skew(bend) <= _SURELY * _SKEWED)


def felt(bend: Nonlinearity, update: Update) -> Tensor:
    floor = torch.finfo(update.cov.dtype).tiny
    return (diagonal(bend.left) / diagonal(update.cov).clamp(min=floor)).amax(-1)


def is_straight(step: Step, bend: Nonlinearity, share: Tensor) -> Tensor:
    """Whether the ordinary update will do [B], given the ``share`` that is `felt`."""
    straight = share <= _FELT
    is_likely = step.dynamics.precision is None  # Elsewhere a slight bend has been drowned.
    if not step.control.all(straight) and step.control.rounds(1, usual=int(is_likely)):
        skew = _skew(bend)
        # By a negation, so that a step which has failed does no more.
        straight = ~((share > _FELT) & (skew > _SKEWED) & (share * skew * skew > _FELT))
    if bend.spills is not None and bend.left.shape[-1] <= FEW_STATES:
        return straight & ~bend.spills
    return straight


def _skew(bend: Nonlinearity) -> Tensor:
    line, left = bend.line, bend.left.detach()
    cov = product(line.slope, line.slope.mT, line.noise).detach()
    variance = diagonal(cov)
    root = cholesky(cov + torch.diag_embed(_THINNEST * variance + (variance == 0)))
    return diagonal(solve_lower(root, solve_lower(root, left).mT)).sum(-1)


def with_echoes(step: Step, update: Update, bend: Nonlinearity, share: Tensor) -> Update:
    """The ``update``, allowing for errors that come again.

    What a line leaves of f passes for fresh noise. But the same uncertain state met much the same
    bend a step ago, and errors that repeat add up faster. No variance gains more than 3%.
    """
    if step.first:
        return update
    twice, scale = bend.left + bend.left.mT, share.clamp(min=_FELT).view(-1, 1, 1)
    return update._replace(cov=torch.addcdiv(update.cov, twice, scale, value=_ECHOES * _FELT / 2))


def felt_part(step: Step, bend: Nonlinearity, drowned: Tensor | None) -> Nonlinearity:
    """The ``bend``, but none where it is ``drowned`` or nothing is observed."""
    left, spills = bend.left, bend.spills
    if drowned is not None:
        left = left * ~drowned.view(-1, 1, 1)
    if (seen := step.likelihood.seen) is not None:
        left, spills = left * seen.view(-1, 1, 1), None if spills is None else spills & seen
    return Nonlinearity(bend.line, left, spills)
