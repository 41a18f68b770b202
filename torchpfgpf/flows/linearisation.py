"""The closed-form flow of a statistical linear regression of h (Lefebvre et al., 2002)."""

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import all_finite, eye, select
from ..numerics.small import product, scaled_product
from ..numerics.whitening import WhitenedGaussian
from ..step.control import Control
from ..step.likelihood import Likelihood
from ..step.sigma_points import sigma_points
from .affine import AffineMap
from .closed_form import closed_form_flow


def statistical_linearisation(
    control: Control, likelihood: Likelihood, predictive: WhitenedGaussian, widens: bool = False
) -> tuple[AffineMap, Tensor | None]:
    """Fit a line to h over the predictive. What that leaves counts as noise, so the flow errs wide.

    Also returns whether [B] h is monotone there, or None if that is known of all. Where it is not,
    or is undefined, or the observation has no mean and variance, the flow is the identity. A mean
    and a variance say little of a likelihood's tails, so it ``widens`` the result unless the noise
    is additive and Gaussian.
    """
    points = sigma_points(predictive.size(), predictive.mean)
    law = likelihood.law(x := predictive.states(points.points))
    if (guide := law.guide()) is None:
        flow, never = AffineMap.identity(predictive), torch.zeros_like(x[:, 0, 0], dtype=torch.bool)
        return flow.widened() if widens and not law.is_additive else flow, never
    inside = None
    if guide[0].requires_grad or guide[1].cov.requires_grad:
        # A line that left h's domain will not be taken, but its NaN would reach the gradient.
        inside = all_finite(guide[0]) & all_finite(guide[1].factor())
        guide = likelihood.guide(select(inside, x, predictive.mean.unsqueeze(1))) or guide
    whitener = likelihood.fixed or likelihood.whitener(guide[1].average(points.shares[..., 0]))
    residuals = whitener.columns(likelihood.residual_columns(guide[0]))  # z - h, as [B, M, points]
    line = product(residuals, points.fit)  # [B, M, 1 + d]
    misfit = scaled_product(line, points.design, -1, residuals)
    squares = misfit * misfit
    # Each reading's noise has the variance 1, plus that of its misfit. Whiten it again.
    line = line * product(squares, points.shares, eye(1, squares)).rsqrt()
    # z - h is slope @ xi - y, plus noise. So these are minus the J and y of docs/method.md, and
    # the flow is the same for either sign.
    y, slope = line.split_with_sizes([1, predictive.size()], -1)
    found = closed_form_flow(slope, y, True, control)
    assert found.inverse is not None
    flow = AffineMap(found.mean, found.root, found.inverse, found.log_shrink)
    holds: Tensor | None = inside
    if not control.skips(
        squares, near := tuning.gaussian.fold**2
    ):  # So near a line, h hides nothing.
        holds = (squares.amax((1, 2)) <= near) | _is_monotone(residuals)
        holds = holds if inside is None else holds & inside
    flow = flow if holds is None else flow.where(holds, control, predictive)
    return flow.widened() if widens and not law.is_additive else flow, holds


def _is_monotone(residuals: Tensor) -> Tensor:
    """Whether [B] each reading runs one way along each of the sigma points' rays."""
    steps = residuals.unflatten(-1, (4, -1)).diff(dim=2)
    twice_back = steps.abs().sum(2) - steps.sum(2).abs()
    return twice_back.amax((1, 2)) <= 2 * tuning.gaussian.fold
