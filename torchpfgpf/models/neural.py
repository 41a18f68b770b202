"""A neural network for f or h, alone or on top of known physics."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import pickles
from .functions import Map
from .values import ArrayLike, linear, positive_int

# Gated units grow as the square of what they read, which would overflow in a long run. So they read
# its inverse hyperbolic sine, a line up to about so many typical sizes, and then a logarithm.
_REACH = 10.0
# At full size, one update of Adam moves a residual by as much as a typical state.
_RESIDUAL = 0.1


class _Gate(nn.Module):
    """A gated unit multiplies its inputs, as physics so often does, with a single layer."""

    def forward(self, x: Tensor) -> Tensor:
        gate, value = x.chunk(2, -1)
        return nn.functional.silu(gate) * value


class NeuralFunction(nn.Module):
    """``base(x) + output_scale * network(x / input_scale)``, for use as ``f`` or ``h``.

    With a ``base`` the network starts at zero, so the model starts as the known physics.
    ``base=1.0`` is the identity, the usual start for unknown dynamics. Beyond ten times the
    ``input_scale`` the network reads a state by its logarithm, so that a long run cannot overflow.

    Args:
        state_size: the size D of the state.
        output_size: the size of the result; by default D, as a transition needs.
        base: a matrix, a number or a callable, like ``f``.
        input_size: U, if the model has inputs. The network reads them too.
        hidden_sizes: the widths of the hidden layers, which are gated SiLU units.
        input_scale: the typical size of a state coordinate.
        output_scale: the typical size of what the network has to add: by default 0.1 beside a
            ``base``, and else 1.
    """

    reach: Tensor
    gain: Tensor

    def __init__(
        self,
        state_size: int,
        output_size: int | None = None,
        *,
        base: ArrayLike | Callable[..., Tensor] | None = None,
        input_size: int = 0,
        hidden_sizes: Sequence[int] = (128,),
        input_scale: float = 1.0,
        output_scale: float | None = None,
    ) -> None:
        super().__init__()
        if not (input_scale > 0 and (output_scale is None or output_scale > 0)):
            raise ValueError("`input_scale` and `output_scale` must be positive")
        self.sizes = (
            positive_int(state_size, "state_size"),
            positive_int(input_size, "input_size", 0),
        )
        self.input_scale, self.output_scale = input_scale, output_scale or 1.0
        self.register_buffer("reach", torch.full((), _REACH))
        is_residual = output_scale is None and base is not None
        self.register_buffer("gain", torch.full((), _RESIDUAL if is_residual else 1.0))
        self.base = None if base is None else Map(base, "base")
        layers: list[nn.Module] = []
        width = state_size + input_size
        for hidden in hidden_sizes:
            layers += [linear(width, 2 * positive_int(hidden, "hidden_sizes")), _Gate()]
            width = hidden
        last = linear(
            width, positive_int(state_size if output_size is None else output_size, "output_size")
        )
        self.network = nn.Sequential(*layers, last if base is None else zeroed(last))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.neural_function(state))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if any(name.startswith(f"{prefix}network.") for name in state_dict):
            for name, value in pickles.EARLIER_NETWORK.items():
                state_dict.setdefault(prefix + name, torch.full_like(self.gain, value))
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def _takes_inputs(self) -> bool:
        base = None if self.base is None else self.base.function
        return self.sizes[1] > 0 or (base is not None and not base.accepts[0])

    def _softened(self, value: Tensor) -> Tensor:
        return (value / self.reach).asinh() * self.reach

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        sizes = (x.shape[-1], 0 if u is None else u.shape[-1])
        if sizes != self.sizes:
            raise ValueError(
                f"the network was built for (state_size, input_size) = {self.sizes}, "
                f"but got {sizes}"
            )
        value = self._softened(x if self.input_scale == 1 else x / self.input_scale)
        value = value if u is None else torch.cat([value, u], -1)
        for number, layer in enumerate(self.network):
            is_inner = number % 2 == 0 and 0 < number < len(self.network) - 1
            value = layer(self._softened(value) if is_inner else value)
        if self.base is None:
            return self.output_scale * value
        if self.base.function is None:
            base = self.base(x, None)
        else:  # Each state is a sequence of its own to the base, so that it has its own row of u.
            rows = x.reshape(-1, 1, x.shape[-1])
            base = self.base(rows, None if u is None else u.reshape(len(rows), -1))
        if base.shape[-1] != value.shape[-1]:
            raise ValueError(
                f"`base` gives {base.shape[-1]} values, but `output_size` is {value.shape[-1]}"
            )
        return torch.addcmul(base.reshape(value.shape), value, self.gain, value=self.output_scale)


def zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
