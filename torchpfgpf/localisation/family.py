"""A distribution as a function of its own parameters, each of which may be any real number."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Categorical, Distribution, Normal, biject_to, constraints

from ..laws import GaussianLaw, TorchLaw
from ..models.distributions import mapped, tensors
from .sensor import Sensor, separable

Link = tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]  # To the real line, and back.


class Family:
    """A sensor's distribution as a function of those of its tensors that differ between members."""

    def __init__(self, sensor: Sensor, members: Tensor) -> None:
        law, self.members = sensor.law, members
        if isinstance(law, GaussianLaw):
            mean = sensor.z - sensor.difference(sensor.z, law.mean[:, :1])
            mean = mean + sensor.difference(law.mean, law.mean[:, :1])
            law = TorchLaw(Normal(mean, law.noise.factor(), validate_args=False), members)
        law = separable(law)
        self.law, self.links = law, _links(law.distribution)
        self.axes = axes = 1 if law.is_flat else 2
        self.lead = law.shape[:axes]
        own = {id(v): v for v in tensors(law.distribution) if self._varies(v)}
        if not own or any(v.shape[: len(law.shape)] != law.shape for v in own.values()):
            raise TypeError(
                "LocalFlowFilter cannot find each reading's parameters in this distribution; hold "
                f"them as tensors of its shape, {tuple(law.shape)}, or declare `elementwise`"
            )
        columns = [
            self._link(v)[0](v).reshape(*members.shape[:2], law.size, -1) for v in own.values()
        ]
        self.sizes = dict(zip(own, (v.shape[-1] for v in columns), strict=True))
        self.values = torch.cat(columns, -1).to(members.dtype)  # [B, N, M, P]

    def _varies(self, value: Tensor) -> bool:
        is_own = value.shape[: self.axes] == self.lead and value.is_floating_point()
        return is_own and value.stride(self.axes - 1) != 0

    def _link(self, value: Tensor) -> Link:
        return self.links.get(id(value), (torch.positive, torch.positive))

    def at(self, values: Tensor) -> TorchLaw:
        """With the parameters ``values`` [B, K, M, P]."""
        parts = dict(zip(self.sizes, values.split([*self.sizes.values()], -1), strict=True))
        batch, count = values.shape[:2]
        lead = Size([batch * count] if self.law.is_flat else [batch, count])

        def changed(old: Any) -> Any:
            shape = old if isinstance(old, Size) else old.shape
            if shape[: self.axes] != self.lead:
                return old
            shape = lead + shape[self.axes :]
            if isinstance(old, Size):
                return shape
            if id(old) in parts:
                return self._link(old)[1](parts[id(old)].reshape(shape))
            return old.narrow(self.axes - 1, 0, 1).expand(shape)

        new = mapped(changed, self.law.distribution, (Tensor, Size))
        return TorchLaw(new, values[..., 0], self.law.is_flat)


def _links(distribution: Distribution) -> dict[int, Link]:
    """For each tensor that a distribution constrains, by its id."""
    found: dict[int, Link] = {}
    held = vars(distribution)
    with suppress(NotImplementedError):
        for name, constraint in distribution.arg_constraints.items():
            while isinstance(constraint, constraints.independent):
                constraint = constraint.base_constraint
            # Bounds that are other parameters, as a uniform's are, move along with this one.
            is_tied = constraints.is_dependent(constraint) or tensors(
                list(vars(constraint).values())
            )
            if name in held and not (is_tied or constraint.is_discrete or constraint.event_dim):
                transform = biject_to(constraint)
                found[id(held[name])] = _finite(transform.inv), transform
    if isinstance(distribution, Categorical):
        found[id(distribution.logits)] = torch.positive, lambda value: value.log_softmax(-1)
    for inner in held.values():
        found |= _links(inner) if isinstance(inner, Distribution) else {}
    return found


def _finite(link: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A rate of zero has no logarithm."""
    return lambda value: link(value.masked_fill(value == 0, torch.finfo(value.dtype).eps))
