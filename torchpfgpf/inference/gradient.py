"""How weighted particles move under autograd, in each mode. `scores` explains the default."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, get_args

import torch
from torch import Tensor

from ..errors import FilterWarning
from ..numerics.frame import Centring, Frame
from ..numerics.host import reads_are_free
from ..numerics.linalg import diagonal, eye, psd_factor, select
from ..numerics.small import product, squared_norms
from ..problem.points import sigma_points
from ..problem.scores import scores_at
from ..problem.step import Step
from ..proposals.cloud import Cloud
from ..proposals.gaussian import GaussianCloud
from ..proposals.sites import SiteCloud

Gradient = Literal["auto", "importance", "pathwise"]

# The importance gradient's noise grows as the inverse of the predictive's thinnest width.
_THIN = 100
_USE_AUTO = "Leave `gradient` out"
_BE_SMOOTH = (
    "The default takes that gradient because the likelihood jumps with the state: make it smooth, "
    "or give every state some process noise"
)


def checked_gradient(gradient: Gradient) -> Gradient:
    if gradient not in (known := get_args(Gradient)):
        raise ValueError(f"`gradient` must be one of {known}, not {gradient!r}")
    return gradient


def warn_if_explosive(factor: Tensor, advice: str) -> None:
    """Of a Gaussian with this triangular ``factor``, whose density is to be differentiated."""
    if not reads_are_free(factor):
        return
    pivots, widest = diagonal(factor), factor.abs().amax((-2, -1)).unsqueeze(-1)
    if ((pivots > 0) & (_THIN * pivots < widest)).any():
        warnings.warn(
            f"the prediction is over {_THIN} times as thin in one direction as in another, where "
            f"the importance gradient's noise may far exceed the gradient. {advice}",
            FilterWarning,
            stacklevel=1,
        )


def proposing(gradient: Gradient) -> AbstractContextManager[object]:
    """The autograd mode in which particles are proposed."""
    return torch.no_grad() if gradient != "pathwise" and torch.is_grad_enabled() else nullcontext()


def pinned(
    step: Step,
    frame: Frame,
    cloud: Cloud,
    gradient: Gradient,
    centring: Callable[[], Centring] | None,
) -> tuple[Frame, Tensor, bool]:
    """`Frame.pinned` at the ``cloud``, as far as the ``gradient`` wants its points held."""
    held = turn = None
    if not step.likelihood.sensors.is_smooth:
        warn_if_explosive(frame.block(), _BE_SMOOTH)
    elif gradient == "auto":
        held = _measured_centring(step, frame, cloud) if centring is None else centring()
        turn = None if held is None else step.counter_turn(frame.block())
    else:
        warn_if_explosive(frame.block(), _USE_AUTO)
    return frame.pinned(cloud.points, step.dynamics.full_rank, held, turn)


@torch.no_grad()
def _measured_centring(step: Step, frame: Frame, cloud: Cloud) -> Centring | None:
    """At the sigma points of the Gaussian that the ``cloud`` is like. None holds them wholly."""
    points, likelihood = sigma_points(frame.size(), frame.mean).points, step.likelihood
    if not isinstance(cloud, (GaussianCloud, SiteCloud)):
        mean, cov = cloud.moments()
        return scores_at(
            likelihood, frame, product(psd_factor(cov), points, mean.unsqueeze(-1))
        ).centring()
    # Held wholly, the gradient's noise is the predictive's width over its thinnest, over sqrt(N).
    # Where the flow shows more signal than that, a small model is spared the probe.
    flow, block = cloud.flow, frame.block()
    signal = torch.add(squared_norms(flow.mean), flow.log_shrink.clamp(min=0), alpha=2)[:, 0]
    weight = diagonal(block).amin(-1).square() * cloud.points.shape[1]
    widest = block.square().amax((1, 2))
    if step.control.all(is_held := signal * weight > widest):
        return None
    xi = product(flow.root, points, flow.mean)
    # The flow sees only what moves the readings' mean. For one state, whose particles are evenly
    # spread, the rest of the signal counts too.
    if frame.mean.shape[-1] == 1 and not likelihood.sensors.is_gaussian:
        inner = xi[..., (rays := xi.shape[-1] // 4) : -rays]
        is_held = is_held | (likelihood.log_prob(frame.states(inner)).var(-1) * weight > widest)
        if step.control.all(is_held):
            return None
    held, mean = scores_at(likelihood, frame, xi).centring()
    return Centring(select(is_held, eye(frame.size(), held).expand_as(held), held), mean)
