"""Filters for large fields, whose belief is an ensemble."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .. import pickles
from ..laws import GaussianLaw
from ..localisation import factors
from ..localisation.analysis import Factors, analysed
from ..localisation.inflation import Memory, inflation
from ..localisation.neighbour_cache import NeighbourCache, spacing
from ..localisation.neighbourhoods import Neighbourhoods
from ..models.state_space import StateSpaceModel
from ..step.interface import Belief, Step, Update
from .ensemble_base import EnsembleFilter

# A local likelihood is only about right, so the data contradict a model only by this factor more.
_LEEWAY = 3.0
_SPACINGS = 6.0  # The default radius.

Radius = float | Literal["auto"] | None


class _Transforming(EnsembleFilter):
    """Moves its members by the model, and then flows them by a Gaussian factor for each reading."""

    _method = "flow"
    _factors: Callable[[Step, Tensor, Neighbourhoods], Factors]

    def __init__(self, model: StateSpaceModel, num_members: int, radius: Any) -> None:
        super().__init__(model, num_members)
        if isinstance(radius, str) and radius == "auto":
            radius = _SPACINGS * (1 if model.locations is None else spacing(model))
        if radius is not None and np.ndim(radius):
            raise TypeError("`radius` is one number; scale the axes of the `locations` to suit it")
        if radius is not None and not (radius := float(radius)) > 0:
            raise ValueError(
                f"`radius` must be positive, or None for a global filter, not {radius}"
            )
        if radius is not None and radius < math.inf and model.locations is None:
            raise ValueError(
                "a `radius` needs to know where the states lie; give the model `locations`, or "
                "pass radius=None for a global filter"
            )
        self.radius, self._neighbours = radius, NeighbourCache()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.ensemble_filter(state))

    def carry_shapes(self) -> dict[str, tuple[int, ...]]:
        size = self.model.state_size
        own = {"trend": (size, self.num_members), "gain": (size,), "fresh": (size,)}
        return super().carry_shapes() | own

    def _holding(self, members: Tensor) -> dict[str, Tensor]:
        memory = Memory(members.new_zeros(members.mT.shape), torch.zeros_like(members[:, 0]))
        return super()._holding(members) | memory._asdict() | {"fresh": memory.gain + 1}

    def advance(self, belief: Belief, step: Step) -> Update:
        members, noise = _moved(step, belief.carry["members"])
        members, support = self.model._clipped(members), self.model._support
        mean = members.mean(1)
        anomalies = (members - mean.unsqueeze(1)).mT / math.sqrt(self.num_members - 1)
        before, zero = anomalies.square().sum(-1), mean.new_zeros(len(mean))
        # The share of each variance that was drawn since an update last reached the state.
        total = before.masked_fill(before == 0, 1.0)
        fresh = (belief.carry["fresh"] + (before if noise is None else noise) / total).clamp(max=1)
        carry = belief.carry | {"members": members, "variances": before, "fresh": fresh}
        if step.likelihood.blank:
            return Update(mean, before, zero, zero, carry=carry)
        near = self._neighbours.of(self.model, self.radius, step)
        own = self._factors(step, members, near)
        found = analysed(anomalies.contiguous(), fresh, own, near, step.control)
        after = found.anomalies.square().sum(-1)
        memory = Memory(carry["trend"], carry["gain"])
        factor, memory = inflation(found, (before - after).relu() / total, memory)
        mean, scale = mean + found.shift, (factor * (self.num_members - 1)).sqrt()
        members = torch.addcmul(mean.unsqueeze(1), found.anomalies.mT, scale.unsqueeze(1))
        carry = {"members": members.contiguous(), "variances": after * factor, **memory._asdict()}
        if support is not None:
            members = support.clipped(members)
            mean, carry["members"], carry["variances"] = members.mean(1), members, members.var(1)
        carry["fresh"] = fresh * (found.weights == 0).all(-1)
        log_likelihood = own.level.sum((1, 2)) + found.fit - found.log_det / 2
        nis = own.pull.square().sum((1, 2)) - 2 * found.fit if own.is_gaussian else zero
        return Update(mean, carry["variances"], log_likelihood, nis / _LEEWAY, carry=carry)

    def extra_repr(self) -> str:
        return f"num_members={self.num_members}, radius={self.radius!r}"


def _moved(step: Step, members: Tensor) -> tuple[Tensor, Tensor | None]:
    """With the noise's variances [B, D], if they are known."""
    if step.dynamics.is_still:
        return members, torch.zeros_like(members[:, 0])
    law = step.transition(members)
    moved = law.sample(step.generator)
    if isinstance(law, GaussianLaw):
        step.faults.suspect("transition", law.mean)
        moved = moved - (moved - law.mean).mean(1, keepdim=True)  # Noise is not to move the mean.
    step.faults.suspect("transition cov" if isinstance(law, GaussianLaw) else "transition", moved)
    if (angles := step.dynamics.angles) is not None:
        even = moved.new_full(moved.shape[:2], 1 / moved.shape[1])
        moved = angles.gathered(moved, even)[0]
    moments = law.marginals()
    variances = moments and moments[1].mean(1)
    return moved, variances if variances is None else variances.nan_to_num(1e30, 1e30)


class LocalFlowFilter(_Transforming):
    """A particle flow for large fields, which is steered by each reading's own likelihood.

    The readings must be independent given the state, unless they are Gaussian. With Gaussian
    noise on a linear sensor it is the local `EnKF`. Inflation adapts by itself.

    Args:
        model: the state-space model, with ``locations``.
        num_members: the size of each sequence's ensemble.
        radius: the distance at which a reading's weight is exp(-1/2), in the units of the
            ``locations``; by default six times their spacing. None makes the filter global.
    """

    _factors = staticmethod(factors.of_likelihoods)

    def __init__(
        self, model: StateSpaceModel, num_members: int = 32, radius: Radius = "auto"
    ) -> None:
        super().__init__(model, num_members, radius)


class EnKF(_Transforming):
    """The ensemble transform Kalman filter; with a ``radius``, the LETKF of Hunt et al. (2007).

    It knows a reading only by its mean and variance. The arguments are as for `LocalFlowFilter`.
    """

    _method = "kalman"
    _needs_a_mean = True
    _factors = staticmethod(factors.of_moments)

    def __init__(
        self, model: StateSpaceModel, num_members: int = 32, radius: Radius = None
    ) -> None:
        super().__init__(model, num_members, radius)
