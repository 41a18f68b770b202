"""A neural network for f or h, alone or on top of known physics."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .functions import Map
from .values import ArrayLike, linear, positive_int


class _Gate(nn.Module):
    """A gated unit multiplies its inputs, as physics so often does, with a single layer."""

    def forward(self, x: Tensor) -> Tensor:
        gate, value = x.chunk(2, -1)
        return nn.functional.silu(gate) * value


class NeuralFunction(nn.Module):
    """``base(x) + output_scale * network(x / input_scale)``, for use as ``f`` or ``h``.

    With a ``base`` the network starts at zero, so the model starts as the known physics.
    ``base=1.0`` is the identity, the usual start for unknown dynamics.

    Args:
        state_size: the size D of the state.
        output_size: the size of the result; by default D, as a transition needs.
        base: a matrix, a number or a callable, like ``f``.
        input_size: U, if the model has inputs. The network reads them too.
        hidden_sizes: the widths of the hidden layers, which are gated SiLU units.
        input_scale: the typical size of a state coordinate.
        output_scale: the typical size of what the network has to add.
    """

    def __init__(
        self,
        state_size: int,
        output_size: int | None = None,
        *,
        base: ArrayLike | Callable[..., Tensor] | None = None,
        input_size: int = 0,
        hidden_sizes: Sequence[int] = (128,),
        input_scale: float = 1.0,
        output_scale: float = 1.0,
    ) -> None:
        super().__init__()
        if not (input_scale > 0 and output_scale > 0):
            raise ValueError("`input_scale` and `output_scale` must be positive")
        self.sizes = (
            positive_int(state_size, "state_size"),
            positive_int(input_size, "input_size", 0),
        )
        self.input_scale, self.output_scale = input_scale, output_scale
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

    @property
    def _takes_inputs(self) -> bool:
        base = None if self.base is None else self.base.function
        return self.sizes[1] > 0 or (base is not None and not base.accepts[0])

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        sizes = (x.shape[-1], 0 if u is None else u.shape[-1])
        if sizes != self.sizes:
            raise ValueError(
                f"the network was built for (state_size, input_size) = {self.sizes}, "
                f"but got {sizes}"
            )
        scaled = x / self.input_scale
        value = self.output_scale * self.network(
            scaled if u is None else torch.cat([scaled, u], -1)
        )
        if self.base is None:
            return value
        # Each state is a sequence of its own to the base, so that it has its own row of u.
        rows = x.reshape(-1, 1, x.shape[-1])
        base = self.base(rows, None if u is None else u.reshape(len(rows), -1))
        if base.shape[-1] != value.shape[-1]:
            raise ValueError(
                f"`base` gives {base.shape[-1]} values, but `output_size` is {value.shape[-1]}"
            )
        return value + base.reshape(value.shape)


def zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
