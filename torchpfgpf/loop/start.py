"""The belief before the first observation."""

from functools import partial
from statistics import NormalDist

import torch
from torch import Generator, Tensor

from .. import tuning
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import psd_factor, select
from ..numerics.moments import weighted_moments
from ..step.faults import Faults
from ..step.interface import Belief
from ..step.likelihood import Likelihood
from ..step.parts import Sensors
from . import diagnostics
from .algorithm import Algorithm
from .missing_inputs import off_centre
from .rows import Row
from .state import FilterState, combine


def prior_state(filter: Algorithm, like: Tensor) -> FilterState:
    """The prior's moments, for ``like`` [B, 1, 1]. The first step fills the carry in, since only a
    step has the caller's generator."""
    batch, cov = len(like), None
    if filter._is_dense:
        mean, cov = _moments(filter.model, like)
        carry = {key: like.new_zeros(batch, *v) for key, v in filter.carry_shapes().items()}
    else:
        carry = filter.first_carry(Belief(like[:, 0], like[:, 0], {}), _fixed_draws(like))
        mean, found = carry["members"].mean(1), filter.model.prior(like).marginals()
        if found is not None and not filter.model.prior._is_heavy:
            mean, carry["variances"] = (value[:, 0].expand_as(mean).clone() for value in found)
    steps = torch.zeros(batch, dtype=torch.long, device=like.device)
    return FilterState(
        mean.clone(),
        None if cov is None else cov.clone(),
        like.new_zeros(batch),
        like.new_zeros(batch),
        like.new_full((batch,), filter.num_particles),
        steps,
        steps.new_zeros(batch, 4),
        carry,
        False,
    )


def in_dtype(filter: Algorithm, state: FilterState, like: Tensor) -> FilterState:
    """The ``state`` in the dtype of ``like``. A prior gets the digits back that it had lost."""
    if (dtype := state.mean.dtype) == like.dtype:
        return state
    found = state.to(like.dtype)
    if state._started is not False:
        return found
    exact = prior_state(filter, like.new_empty(len(like), 1, 1))
    return combine(
        partial(select, (exact.mean.to(dtype) == state.mean).all(-1) & state._is_fresh),
        exact,
        found,
    )


def _fixed_draws(like: Tensor) -> Generator | None:
    return None if like.is_meta else Generator(like.device).manual_seed(0)


def _moments(model: StateSpaceModel, like: Tensor) -> tuple[Tensor, Tensor]:
    moments, count = model.prior(like).moments(), tuning.joint.most_paths
    if moments is not None and not model.prior._is_heavy:
        return moments[0][:, 0], moments[1].matrix()[:, 0].expand(len(like), -1, -1)
    draws = model.prior(like.expand(-1, count, -1)).sample(_fixed_draws(like))
    if not model.prior._is_heavy:
        return weighted_moments(draws, like.new_full(draws.shape[:2], 1 / count))
    # The Gaussian with its quartiles stands in until the first step.
    low, mean, high = draws.detach().sort(1).values[:, count // 4 :: count // 4].unbind(1)
    return mean, torch.diag_embed(((high - low) / (2 * NormalDist().inv_cdf(0.75))).square())


@torch.no_grad()
def checked(filter: Algorithm, state: FilterState, row: Row | None) -> Tensor:
    """The record, with what can be seen to be wrong with the model before the first step."""
    model = filter.model
    may_be_blind = filter._needs_a_mean and model.observation._fixed_noise() is None
    faults, observed, blocks = Faults(), model.observation.observed, model.exchangeable or 1
    faults.suspect(
        "prior", state.mean + (psd_factor(state.cov).sum(-1) if filter._is_dense else state.std)
    )
    alarm = torch.zeros_like(state.num_steps)
    if model.prior._is_heavy and not filter._weighs_the_prior:
        faults.require("heavy prior", alarm > 0)
    is_local = model.observation.elementwise and not filter._is_dense
    declares = model.observation.jacobian is not None or model.observation.elementwise
    if row is not None and filter._adapts() and declares:
        # Only some steps use the slopes, but a mistake in them should not wait for one.
        sensors = Sensors(model.observation, x := state.mean.unsqueeze(1), row.z)
        Likelihood(sensors, row.z, row.present, row.inputs).linearise(x)
    if row is not None and (observed is not None or blocks > 1 or may_be_blind or is_local):
        # A wrong claim about the observation would give wrong answers quietly, so try it out.
        x = off_centre(state.mean, state.std.square())
        uneven = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device).sin() + 1.5
        nudge = uneven * (0.1 * x.abs() + 0.5)
        z = torch.where(row.present & row.z.isfinite(), row.z, 1.0)
        sensors = Sensors(model.observation, x.unsqueeze(1), z, is_dense=False)
        likelihood = Likelihood(sensors, z, None, row.inputs)

        def differ(a: Tensor, b: Tensor) -> Tensor:
            here, there = (likelihood.log_prob(point.unsqueeze(1))[:, 0] for point in (a, b))
            return (here - there).abs() > 1e-5 * (1 + here.abs())

        # Nudging one share of a simplex moves the others.
        is_coupled = model._declared is not None and model._declared.has_simplex
        if observed is not None and not is_coupled:
            faults.require("observed", ~differ(x, x + nudge.index_fill(-1, observed, 0.0)))
        if is_local:
            faults.require("elementwise", _is_elementwise(likelihood, x, nudge))
        if may_be_blind:
            here, there = (likelihood.guide(point.unsqueeze(1)) for point in (x, x + nudge))
            if here is not None and there is not None:
                is_flat = (here[0] == there[0]).flatten(1).all(-1)
                alarm = (is_flat & differ(x, x + nudge)) * diagnostics.ALARMS["blind"]
        if blocks > 1:
            x = x + nudge
            is_wrong = differ(x, x.roll(x.shape[-1] // blocks, -1))
            alarm = alarm.masked_fill(is_wrong, diagnostics.ALARMS["not exchangeable"])
    code = faults.code(state.mean)
    return diagnostics.updated(state._record, state.num_steps, code[:, None], alarm[:, None])


def _is_elementwise(likelihood: Likelihood, x: Tensor, nudge: Tensor) -> Tensor:
    """Whether [B] a ``nudge`` of some coordinates of ``x`` leaves the others' readings alone."""
    is_moved = torch.arange(x.shape[-1], device=x.device).square().sin() > 0
    is_moved = torch.stack([is_moved, ~is_moved])
    terms = likelihood.terms(
        torch.cat([x.unsqueeze(1), x.unsqueeze(1) + nudge[:, None] * is_moved], 1)
    )
    if (observed := likelihood.sensors.observed) is not None:
        is_moved = is_moved[:, observed]
    if terms.shape[-1] != is_moved.shape[-1]:
        return torch.ones_like(x[:, 0], dtype=torch.bool)  # The step says what is wrong with that.
    differs = (terms[:, 1:] - terms[:, :1]).abs() > 1e-4 * (1 + terms[:, :1].abs())
    return ~(differs & ~is_moved).any((1, 2))
