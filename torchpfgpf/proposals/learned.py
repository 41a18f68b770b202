"""Learned proposals: invertible maps that move particles after the flow, or instead of it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..models.neural import zeroed
from ..models.values import linear, positive_int

# One bad update must not scale the particles out of all reach. This still allows 150 times.
_MOST_LOG_SCALE = 5


class ProposalContext(NamedTuple):
    """What a proposal may condition on. d counts the observed state coordinates.

    Attributes:
        z: [B, M]; zero where it is missing.
        present: [B, M]; false where it is.
        inputs: [B, U], or None.
        predicted_mean: [B, d].
        predicted_std: [B, d].
        shift: [B, d]; where the flow put the particles' mean, in whitened coordinates.
        scale: [B, d]; their spread there. Without a flow these two are 0 and 1.
    """

    z: Tensor
    present: Tensor
    inputs: Tensor | None
    predicted_mean: Tensor
    predicted_std: Tensor
    shift: Tensor
    scale: Tensor


class Proposal(nn.Module):
    """An invertible map of particles, whose log-determinant enters their weights.

    The points arrive standardised, with a mean near 0 and a covariance near I, so the identity
    leaves the filter as it was. Any invertible map keeps the estimates consistent.
    """

    def forward(self, points: Tensor, context: ProposalContext) -> tuple[Tensor, Tensor]:
        """Map ``points`` [B, N, d]. Returns them and ``log |det Jacobian|`` [B, N]."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(points, context)")

    def inverse(self, points: Tensor, context: ProposalContext) -> tuple[Tensor, Tensor]:
        """The inverse map and its own log-determinant. Pathwise training does without it."""
        raise NotImplementedError(
            f"{type(self).__name__} must define inverse(points, context) to be trained with "
            "gradient='importance'; or use gradient='pathwise'"
        )


class SplineProposal(Proposal):
    """Coupling layers of rational-quadratic splines, then a shift and a scale.

    It starts as the identity.

    Args:
        state_size: the number of observed state coordinates (all of them, unless the
            observation sets ``observed``).
        observation_size: the number of components of z.
        input_size: the number of inputs to condition on; 0 leaves them out.
        hidden_size: the width of the networks.
        num_layers: the number of coupling layers.
        num_bins: the pieces of each spline.
    """

    def __init__(
        self,
        state_size: int,
        observation_size: int,
        *,
        input_size: int = 0,
        hidden_size: int = 64,
        num_layers: int = 2,
        num_bins: int = 8,
    ) -> None:
        super().__init__()
        self.sizes = (
            positive_int(state_size, "state_size"),
            positive_int(observation_size, "observation_size"),
            positive_int(input_size, "input_size", 0),
        )
        hidden = positive_int(hidden_size, "hidden_size")
        features = 4 * state_size + 2 * observation_size + input_size
        self.encoder = nn.Sequential(
            linear(features, hidden), nn.SiLU(), linear(hidden, hidden), nn.SiLU()
        )
        self.affine = zeroed(linear(hidden, 2 * state_size))
        self.layers = nn.ModuleList(
            _Coupling(state_size, hidden, positive_int(num_bins, "num_bins", 2), layer % 2 == 1)
            for layer in range(positive_int(num_layers, "num_layers"))
        )

    def _encode(self, context: ProposalContext) -> tuple[Tensor, Tensor, Tensor]:
        inputs = [context.inputs] if self.sizes[2] and context.inputs is not None else []
        sizes = (context.shift.shape[-1], context.z.shape[-1], inputs[0].shape[-1] if inputs else 0)
        if sizes != self.sizes:
            raise ValueError(
                f"the proposal was built for (state_size, observation_size, input_size) = "
                f"{self.sizes}, but the filter has {sizes}"
            )
        spreads = torch.cat([context.predicted_std, context.scale], -1).clamp(min=1e-12).log()
        values = [
            context.z,
            context.present,
            context.predicted_mean,
            context.shift,
            spreads,
            *inputs,
        ]
        # asinh keeps features of any magnitude within a network's reach.
        code = self.encoder(torch.cat(values, -1).asinh().to(self.affine.weight.dtype)).unsqueeze(1)
        shift, log_scale = self.affine(code).to(context.shift.dtype).chunk(2, -1)
        return code, shift, _MOST_LOG_SCALE * torch.tanh(log_scale / _MOST_LOG_SCALE)

    def forward(self, points: Tensor, context: ProposalContext) -> tuple[Tensor, Tensor]:
        code, shift, log_scale = self._encode(context)
        log_det = log_scale.sum(-1)
        for layer in self.layers:
            points, term = layer(points, code, inverse=False)
            log_det = log_det + term
        return shift + log_scale.exp() * points, log_det

    def inverse(self, points: Tensor, context: ProposalContext) -> tuple[Tensor, Tensor]:
        code, shift, log_scale = self._encode(context)
        points, log_det = (points - shift) / log_scale.exp(), -log_scale.sum(-1)
        for layer in reversed(self.layers):
            points, term = layer(points, code, inverse=True)
            log_det = log_det + term
        return points, log_det


class _Coupling(nn.Module):
    """Bends the first half of the coordinates, and then the second half given the first."""

    def __init__(self, size: int, hidden: int, bins: int, flip: bool) -> None:
        super().__init__()
        self.flip = flip  # Every other layer counts from the far end, so that all get a turn.
        self.halves = [(size + 1) // 2, size // 2]
        self.bins = bins
        self.first = zeroed(linear(hidden, self.halves[0] * (3 * bins - 1)))
        if self.halves[1]:
            self.mix = linear(self.halves[0], hidden)
            self.second = nn.Sequential(
                nn.SiLU(), zeroed(linear(hidden, self.halves[1] * (3 * bins - 1)))
            )

    def _bend(self, values: Tensor, knots: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        from zuko.transforms import MonotonicRQSTransform  # Slow to load, and only needed here.

        knots = knots.to(values.dtype).unflatten(-1, (values.shape[-1], -1))
        spline = MonotonicRQSTransform(*knots.split([self.bins, self.bins, self.bins - 1], -1))
        if inverse:
            values = spline._inverse(values)
            return values, -spline.call_and_ladj(values)[1].sum(-1)
        values, log_slopes = spline.call_and_ladj(values)
        return values, log_slopes.sum(-1)

    def forward(self, points: Tensor, code: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        first, second = (points.flip(-1) if self.flip else points).split(self.halves, -1)
        bent, log_det = self._bend(first, self.first(code), inverse)
        if self.halves[1]:
            given = (bent if inverse else first).to(code.dtype)
            second, term = self._bend(second, self.second(code + self.mix(given)), inverse)
            log_det = log_det + term
        points = torch.cat([bent, second], -1)
        return (points.flip(-1) if self.flip else points), log_det
