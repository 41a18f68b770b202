"""The matrices of a model that is linear and Gaussian, however it was written.

A function counts as affine if its first call passed the state through affine operators alone. Its
matrix at each step is then read off its values at zero and along each axis.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ..laws import Law
from ..loop.arguments import Sequences
from ..loop.missing_inputs import are_needed, filled, off_centre
from ..models.continuous import ContinuousTransition
from ..models.functions import traits_of
from ..models.inspection import takes_any_batch
from ..models.joint import JointLaw
from ..models.observation import BaseObservation, GaussianObservation, Observation
from ..models.sensors import ObservationDict
from ..models.state_space import StateSpaceModel
from ..models.transition import GaussianTransition, Transition
from ..numerics.kalman_scan import LinearModel
from ..numerics.linalg import eye
from ..numerics.noise import Noise
from ..step.interface import Belief
from ..step.parts import Dynamics, Sensors

_PLAIN = GaussianTransition, Transition, ContinuousTransition, GaussianObservation, Observation


def is_affine(part: nn.Module) -> bool:
    """Whether a transition or an observation passes the state through affine operators alone."""
    if isinstance(part, BaseObservation) and (part.angles is not None or part.jacobian is not None):
        return False
    parts = part.parts.values() if type(part) is ObservationDict else [part]
    return all(type(v) in _PLAIN for v in parts) and all(t.is_affine for t in traits_of(part))


def may_be_linear(model: StateSpaceModel) -> bool:
    is_plain = not (model.angles or model.autocast or model._declared)
    return is_plain and is_affine(model.transition) and is_affine(model.observation)


def system_of(
    model: StateSpaceModel, data: Sequences, belief: Belief
) -> tuple[LinearModel, Tensor, Tensor] | None:
    """The model for ``data`` in float64, with the log-density [B, T] of its readings' noise at
    zero, and whether [T] each step has all that it needs. None if the model is not of that kind."""
    z, inputs, like = data.z, data.inputs, belief.mean.unsqueeze(1)
    (batch, steps, _), present = z.shape, ~z.isnan()
    if inputs is not None and not takes_any_batch(model, belief.mean, inputs, z):
        return None
    is_known = torch.ones(steps, dtype=torch.bool, device=z.device)
    if inputs is not None and (gaps := inputs.isnan().any(-1)).any():
        rows, times = gaps.nonzero().unbind(1)
        near = Belief(belief.mean[rows], belief.cov[rows], {})
        read, mask = (v[gaps].unsqueeze(1) for v in (z.nan_to_num(), present))
        is_known[times[are_needed(model, near, read, mask, inputs[gaps])]] = False
    lead = (model._batch or 1, 1) if inputs is None else (batch, steps)
    inputs = None if inputs is None else filled(inputs.flatten(0, 1))
    trial = off_centre(belief.mean[0], belief.cov[0] + eye(like.shape[-1], like)).detach()
    laws = (
        partial(Dynamics(model, like).law, inputs=inputs, generator=None),
        partial(Sensors(model.observation, like, z).law, inputs=inputs),
    )
    moves, reads = (_affine(law, trial, lead) for law in laws)
    if moves is None or reads is None:
        return None
    slope, offset, noise = reads
    whitener = Noise(noise, trusted=True).whitener(None if present.all() else present)
    y = torch.where(present, z.double() - offset, 0.0)
    is_known &= whitener.valid_points().all(0)
    whitened = whitener.rows(slope.mT).mT, whitener(y).unsqueeze(-1)
    system = LinearModel(moves[0], moves[1].unsqueeze(-1), Noise(moves[2]).matrix(), *whitened)
    return system, whitener.log_peak(), is_known


def _affine(
    law_at: Callable[[Tensor], Law], trial: Tensor, lead: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The slope [n, D], offset [n] and covariance of a law, each after the axes ``lead``. None
    unless it is Gaussian, and they hold at the state ``trial`` too."""
    size, digits = len(trial), torch.finfo(trial.dtype)
    far = 1 / digits.eps**2  # So that no offset costs a slope its digits.
    x = torch.cat([0 * trial[None], trial[None], far * eye(size, trial)])
    law = law_at(x.expand(lead[0] * lead[1], -1, -1).contiguous())
    parts = law.parts.values() if isinstance(law, JointLaw) else [law]
    if not all(part.is_gaussian for part in parts) or (moments := law.moments()) is None:
        return None
    values, noise = moments[0].double(), moments[1]
    offset, slope = values[:, 0], (values[:, 2:] - values[:, :1]).mT / far
    with torch.no_grad():
        error = (slope @ trial.double() + offset - values[:, 1]).abs()
        bound = (slope.abs() @ trial.double().abs() + offset.abs()) * digits.eps**0.75
        if (error > bound).any() or ((noise.cov - noise.cov[:, :1]).abs() > 0).any():
            return None
    cov = noise.checked().cov[:, 0].double()
    return _shared(slope, lead), _shared(offset, lead), _shared(cov, lead)


def _shared(value: Tensor, lead: tuple[int, int]) -> Tensor:
    """With the axes ``lead``, or ones if it is the same throughout and has no gradient to tell."""
    if len(value) == 1 or (not value.requires_grad and (value == value[:1]).all()):
        return value[None, :1]
    return value.unflatten(0, lead)
