"""The f and the h of a `NeuralSystem`, with their derivatives at many points at once.

Those are written out, since ``vmap(jacrev(...))`` would take half the time of a fit.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from ..models.values import linear as layer
from ..numerics.linalg import eye
from .stops import no_stops

# The limits start where states will meet them, or they could not be learned. They set in softly.
_LIMIT, _SOFTNESS = 1.5, 0.05

Weights = dict[str, Tensor]


class _Part(nn.Module):
    """A linear map and a network side by side, with the means and scales of some columns."""

    mean: Tensor
    scale: Tensor
    network: Any  # A linear layer, its units, and another.

    def __init__(self, linear: nn.Linear, hidden: int, unit: nn.Module, columns: int) -> None:
        super().__init__()
        first, last = layer(linear.in_features, hidden), layer(hidden, linear.out_features)
        last.weight.data *= 0.1
        last.bias.data.zero_()
        self.linear, self.network = linear, nn.Sequential(first, unit, last)
        self.register_buffer("mean", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))

    def _slopes(self, given: Tensor, gain: Tensor, names: list[str]) -> tuple[Tensor, Weights]:
        """Of ``gain`` [N, O] times the two maps' sum: by what is ``given`` [N, I], as [N, O, I],
        and by the weights with these ``names``, as [N, O, numbers]."""
        first, unit, last = self.network
        units, steepness, *_ = torch.func.vjp(unit, first(given))
        direct = torch.diag_embed(gain)
        inner = gain.unsqueeze(-1) * last.weight * steepness(torch.ones_like(units))[0][:, None]
        one = torch.ones_like(given[:, :1])
        factors = {
            "linear.weight": (direct, given),
            "network.0.weight": (inner, given),
            "network.0.bias": (inner, one),
            "network.2.weight": (direct, units),
            "network.2.bias": (direct, one),
        }
        found = {
            name: (pull.unsqueeze(-1) * source[:, None, None]).flatten(2)
            for name, (pull, source) in factors.items()
            if name in names
        }
        return direct @ self.linear.weight + inner @ first.weight, found


class NeuralDynamics(_Part):
    change: Tensor

    def __init__(self, size: int, inputs: int, hidden: int, saturates: bool) -> None:
        linear = layer(size + inputs, size, bias=False)
        super().__init__(linear, hidden, nn.SiLU(), inputs)
        self.register_buffer("change", torch.tensor(0.1))
        limits = torch.tensor([[-_LIMIT] * size, [_LIMIT] * size])
        self.limits = nn.Parameter(limits) if saturates else None
        linear.weight.data.mul_(0.5).sub_(0.5 * torch.eye(size, size + inputs))

    def check_inputs(self, u: Tensor | None) -> None:
        if (given := 0 if u is None else u.shape[-1]) != len(self.mean):
            raise ValueError(f"this system has {len(self.mean)} inputs, but `inputs` has {given}")

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        self.check_inputs(u)
        x = self._unlimited(x, u)[0]
        if self.limits is None:
            return x
        low, high = self.limits
        return x + softplus(low - x, 1 / _SOFTNESS) - softplus(x - high, 1 / _SOFTNESS)

    def _unlimited(self, x: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        both = x if u is None else torch.cat([x, (u - self.mean) / self.scale], -1)
        return torch.addcmul(x, self.linear(both) + self.network(both), self.change), both

    def simulate(self, first: Tensor, u: Tensor) -> Tensor:
        """`forward` at each of the inputs [K, L, U] in turn, from the ``first`` states [K, D] on.
        All that does not depend on the state is done before the loop; [K, 1 + L, D]."""
        (inner, _, outer), size = self.network, first.shape[1]
        u = ((u - self.mean) / self.scale).transpose(0, 1)
        wide, own = inner.weight.mT, self.change * self.linear.weight.mT
        pushes = u @ wide[size:] + inner.bias, u @ own[size:] + self.change * outer.bias
        wide, own, back = wide[:size], own[:size] + eye(size, own), self.change * outer.weight.mT
        # Both stops of every state are one layer.
        sides = torch.cat([-eye(size, own), eye(size, own)], 1)
        stops = None if self.limits is None else -self.limits.flatten() * sides.sum(0)
        states, inward = [x := first], -sides.mT
        with torch.inference_mode():
            for inside, outside in zip(*(v.unbind() for v in pushes), strict=True):
                x = torch.addmm(outside, x, own).addmm_(silu(torch.addmm(inside, x, wide)), back)
                if stops is not None:
                    x.addmm_(softplus(torch.addmm(stops, x, sides), 1 / _SOFTNESS), inward)
                states.append(x)
        return torch.stack(states, 1)

    def derivatives(self, x: Tensor, u: Tensor, names: list[str]) -> tuple[Tensor, Weights]:
        """By the states [N, D], and by the weights with these ``names``."""
        free, both = self._unlimited(x, u)
        gain, held = torch.ones_like(x), []
        if self.limits is not None:
            low, high = self.limits
            held = [(v / _SOFTNESS).sigmoid() for v in (low - free, free - high)]
            gain = gain - held[0] - held[1]
        slope, found = self._slopes(both, gain * self.change, names)
        if "limits" in names:
            found["limits"] = torch.cat([torch.diag_embed(v) for v in held], -1)
        return slope[..., : x.shape[1]] + torch.diag_embed(gain), found


class NeuralSensors(_Part):
    ends: Tensor

    def __init__(self, read: int, sensors: int, hidden: int) -> None:
        linear = layer(read, sensors, bias=False).requires_grad_(read < sensors)
        super().__init__(linear, hidden, nn.ReLU(), sensors)
        self.register_buffer("ends", no_stops(sensors))
        linear.weight.data.copy_(torch.eye(sensors, read))
        for weight in self.network[0].parameters():
            weight.data *= 2  # So that the kinks are spread over the readings' range.

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        x = x[..., : self.linear.in_features]
        z = torch.addcmul(self.mean, self.linear(x) + self.network(x), self.scale)
        return z.clamp(*self.ends)

    def derivatives(self, x: Tensor, u: Tensor, names: list[str]) -> tuple[Tensor, Weights]:
        """As for `NeuralDynamics`, of the readings in their scale."""
        z, read = self.forward(x), self.linear.in_features
        is_free = (z > self.ends[0]) & (z < self.ends[1])
        slope, found = self._slopes(x[:, :read], is_free.to(x), names)
        return pad(slope, (0, x.shape[1] - read)), found
