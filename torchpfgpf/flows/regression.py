"""A line through h at the pilot's points, and the closed-form flow that it gives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..laws import GaussianLaw
from ..numerics.conditioning import condition
from ..numerics.frame import Frame
from ..numerics.linalg import all_finite, eye, select
from ..numerics.records import traceable
from ..numerics.small import product, scaled_product, squared_norms
from ..problem.likelihood import Likelihood
from ..problem.points import sigma_points
from .affine import AffineMap

# How far a line that will do may miss h at any point, in standard deviations of the noise. A
# parabola then strays by a sixth of one where the mass is.
_MISS = 2.0
# How far it may move the mean beyond sqrt(d) standard deviations: no further than the pilot saw.
_REACH = 2.5
# How far h may go back along a line without hiding a mode: in standard deviations of the noise,
# plus a share of its longest sweep, which lets a sharp sensor have slightly curved level sets.
_FOLD, _FOLD_SHARE = 2.0, 0.01


@traceable
class Line(NamedTuple):
    flow: AffineMap
    nis: Tensor  # [B]
    residuals: Tensor  # [B, M, n]; whitened
    misses: Tensor  # [B, M, n]; the squares of what the line leaves of them
    is_whole: bool  # Whether h is all there is to the likelihood: Gaussian noise of one size.

    def explains(self) -> Tensor:
        """Whether h is as good as linear over the predictive, and the posterior within that."""
        mean = self.flow.mean
        within = torch.linalg.vector_norm(mean, dim=(1, 2)) <= math.sqrt(mean.shape[1]) + _REACH
        return within & self.fits()

    def fits(self) -> Tensor:
        misses = self.misses if self.misses.shape[1] == 1 else self.misses.sum(1, keepdim=True)
        return misses.amax((1, 2)) <= _MISS**2

    def never_folds(self) -> Tensor:
        """Whether each component of h runs one way along each of the pilot's lines; [B]."""
        steps = self.residuals.unflatten(-1, (4, -1)).diff(dim=2)
        sweep = steps.sum(2).abs()
        twice_back = (steps.abs().sum(2) - sweep).amax(-1)
        return (torch.sub(twice_back, sweep.amax(-1), alpha=2 * _FOLD_SHARE) <= 2 * _FOLD).all(-1)


def fit_line(likelihood: Likelihood, frame: Frame, around: AffineMap | None = None) -> Line | None:
    """Linearise over the predictive, or over its image under the flow ``around``.

    What the line leaves unexplained counts as noise, so the flow errs on the wide side. There is
    no line if the observation has no mean and variance.
    """
    points = sigma_points(frame.size(), frame.mean)
    over = frame if around is None else frame.moved(around.mean, around.root)
    law, inside = likelihood.law(x := over.states(points.points)), None
    if (guide := law.guide()) is None:
        return None
    if guide[0].requires_grad or guide[1].cov.requires_grad:
        # A line that left h's domain will not be taken, but its NaN would reach the gradient.
        inside = all_finite(guide[0]) & all_finite(guide[1].factor())
        guide = likelihood.guide(select(inside, x, over.mean.unsqueeze(1))) or guide
    whitener = likelihood.fixed or guide[1].average(points.shares[..., 0]).whitener(
        likelihood.present
    )
    residuals = whitener.columns(likelihood.residual_columns(guide[0]))
    fitted = product(residuals, points.fit)
    misses = scaled_product(fitted, points.design, -1, residuals)
    misses = misses * misses
    fitted = fitted * product(misses, points.shares, eye(1, misses)).rsqrt()
    y, slope = fitted.split_with_sizes([1, frame.size()], -1)
    if around is not None:
        slope = product(slope, around.inverse)
        y = product(slope, around.mean, y)
    # The residual is slope @ xi - y, and what has been observed is that it is near zero.
    found = condition(slope, y, invert=True)
    assert found.inverse is not None
    flow = AffineMap(found.mean, found.root, found.inverse, found.log_shrink)
    is_gaussian = isinstance(law, GaussianLaw)
    # Other noise may have tails that explain a far observation; then only the move counts.
    nis = (found.nis if is_gaussian else squared_norms(found.mean)).squeeze(1)
    if inside is not None:
        residuals, misses = (
            select(inside, v, v.new_full((), math.nan)) for v in (residuals, misses)
        )
    return Line(flow, nis, residuals, misses, is_gaussian and guide[1].cov.shape[1] == 1)
