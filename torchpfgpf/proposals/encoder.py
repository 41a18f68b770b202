"""A learned proposal that reads a Gaussian factor off the observation, in the place of a flow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import tuning
from ..flows.affine import AffineMap
from ..models.values import linear, positive_int
from ..numerics.layout import nested
from ..numerics.small import product
from ..numerics.whitening import WhitenedGaussian
from ..step.likelihood import Likelihood
from .learned import Proposal


class Factor(NamedTuple):
    """``exp(pull e - precision e^2 / 2)`` in each observed coordinate, where e = x - centre."""

    centre: Tensor  # [B, d, 1]
    pull: Tensor
    precision: Tensor

    def flow(self, predictive: WhitenedGaussian) -> AffineMap:
        """The exact flow from the predictive to its product with the factor."""
        block, away = (
            predictive.block(),
            predictive.seen(predictive.mean).unsqueeze(-1) - self.centre,
        )
        return AffineMap.by_factors(block, self.precision, self.pull - self.precision * away)

    def fit(
        self, predictive: WhitenedGaussian, flow: AffineMap, xi: Tensor, weights: Tensor
    ) -> Tensor:
        """Something [B] whose gradient by the factor is that of the proposal's mean log-density at
        the points ``xi`` [B, d, N] under the ``weights`` [B, N]."""
        with torch.no_grad():
            block = predictive.block()
            offsets, own = product(block, xi), product(block, flow.mean)
            variances = product(block, flow.root).square().sum(-1, keepdim=True)
            first = product(offsets, weights.unsqueeze(-1)) - own
            second = product(offsets.square(), weights.unsqueeze(-1)) - own.square() - variances
        return (self.pull * first - 0.5 * self.precision * second).sum((1, 2))


class EncoderProposal(Proposal):
    """Draws particles from the predictive times a diagonal Gaussian that a network reads from z.

    It takes the flow's place in `PFGPF` or `GPF`, so a step calls the observation only once. The
    likelihood trains it along with the model. The weights keep the estimates consistent however
    well it is trained.

    Args:
        state_size: d, the number of observed state coordinates (all of them, unless the
            observation sets ``observed``).
        observation_size: how many numbers a step of z holds in all, for the default network.
            That also reads which of them are missing, and the predicted mean.
        encoder: a module of your own in its place. It gets z as [B, ...], images and dicts too,
            with zeros in the place of NaN. It returns the Gaussian's mean and the logarithms of
            its standard deviations: as a pair, or side by side as [B, 2 d].
        hidden_size: the width of the default network.
    """

    def __init__(
        self,
        state_size: int,
        observation_size: int | None = None,
        *,
        encoder: nn.Module | None = None,
        hidden_size: int = 64,
    ) -> None:
        super().__init__()
        self.state_size, self.observation_size = positive_int(state_size, "state_size"), None
        if observation_size is not None:
            self.observation_size = positive_int(observation_size, "observation_size")
        if encoder is None:
            if self.observation_size is None:
                raise ValueError("give `observation_size`, or an `encoder` of your own")
            encoder = _Network(
                self.observation_size, positive_int(hidden_size, "hidden_size"), state_size
            )
        if not isinstance(encoder, nn.Module):
            raise TypeError(f"`encoder` must be an nn.Module, not {type(encoder).__name__}")
        self.encoder = encoder

    def _factor(self, likelihood: Likelihood, predictive: WhitenedGaussian) -> Factor:
        z, present, size = likelihood.z[:, 0].detach(), likelihood.present, predictive.size()
        if (self.state_size, self.observation_size or z.shape[1]) != (size, z.shape[1]):
            raise ValueError(
                f"the proposal was built for (state_size, observation_size) = "
                f"{self.state_size, self.observation_size}, but the filter has {size, z.shape[1]}. "
                "It needs all of a dict's sensors at each step, with NaN for a silent one"
            )
        centre = predictive.seen(predictive.mean).detach()
        if isinstance(self.encoder, _Network):
            missing = torch.zeros_like(z) if present is None else ~present[:, 0]
            pull, precision = self.encoder(z, missing, centre)
        else:
            dtype = next((v.dtype for v in self.encoder.parameters()), z.dtype)
            code = self.encoder(nested(z.to(dtype), likelihood.sensors.layout, typed=True))
            code = torch.cat(list(code), -1) if isinstance(code, (tuple, list)) else code
            if code.shape != (len(z), 2 * size):
                raise ValueError(
                    f"`encoder` must give a mean and log standard deviations, "
                    f"{len(z), 2 * size} in all, but gave {tuple(code.shape)}"
                )
            mean, log_std = code.to(z.dtype).chunk(2, -1)
            precision = _precision(-2 * log_std)
            pull = precision * (mean - centre)
        if (seen := likelihood.seen) is not None:
            pull, precision = pull * seen.unsqueeze(-1), precision * seen.unsqueeze(-1)
        return Factor(centre.unsqueeze(-1), pull.unsqueeze(-1), precision.unsqueeze(-1))


def _precision(log: Tensor) -> Tensor:
    """One bad update must not make the factor a spike that float32 cannot resolve."""
    return log.clamp(max=-math.log(torch.finfo(torch.float32).eps)).exp()


class _Network(nn.Module):
    def __init__(self, readings: int, hidden: int, size: int) -> None:
        super().__init__()
        self.first, self.last = linear(readings + size, hidden), linear(hidden, 2 * size)
        self.gaps = nn.Parameter(torch.zeros(readings, hidden))  # So that a gap is not a zero.
        # Adam moves all weights alike, which would shake a unit that reads a whole image.
        self.gain = min(1, math.sqrt(hidden / readings))
        # An untrained factor of precision 1 makes the states follow the encoder, which speeds
        # learning. But in many dimensions it would leave few particles that count.
        strength = min(1, tuning.policy.few / size) ** 3
        with torch.no_grad():
            self.last.weight.mul_(strength)
            self.last.bias.zero_()[size:] = math.log(strength)

    def forward(self, z: Tensor, missing: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """The factor's pull and precision; [B, d]."""
        # A signed logarithm keeps values of any magnitude within a network's reach.
        given = torch.cat([z, centre], -1)
        given = (self.gain * given.abs().log1p().copysign(given)).to(self.gaps.dtype)
        hidden = torch.addmm(self.first(given), missing.to(given.dtype), self.gaps, alpha=self.gain)
        value, log = self.last(nn.functional.silu(hidden)).to(z.dtype).chunk(2, -1)
        precision = _precision(log)
        # The value is the mean of a sharp factor. A weak one has no mean to speak of, but a pull.
        return torch.addcmul(value, precision, value - centre), precision
