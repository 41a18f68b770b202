"""Targets that move at a nearly constant velocity, heard by a field of microphones.

Each sensor reports the sum over the targets of ``amplitude / (distance + offset)``. The state is
(x, y, vx, vy) for each target in turn. The defaults are those of the PFGPF paper.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Generator, Tensor, nn

from ... import pickles
from ...backend.memory import require_memory
from ...numerics.sampling import normal
from ..arrays import Array
from ..covariance import LearnableCovariance
from ..observation import GaussianObservation
from ..prior import Gaussian
from ..state_space import StateSpaceModel
from ..transition import GaussianTransition
from ..values import ArrayLike, as_tensor, positive_int

_STARTS = [
    [12, 6, 0.001, 0.001],
    [32, 32, -0.001, -0.005],
    [20, 13, -0.1, 0.01],
    [15, 35, 0.002, 0.002],
]
_MOTION = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
_TRUE_COV = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) / 20
_ASSUMED_COV = np.kron([[3, 0.1], [0.1, 0.03]], np.eye(2))
_MARGIN = 0.05  # The share of the area's side that true tracks keep clear of each edge.
_MOST_TRIES = 2000


class _Loudness(nn.Module):
    def __init__(self, sensors: Tensor, amplitude: float, offset: float) -> None:
        super().__init__()
        self.sensors = Array(sensors.mT.tolist(), "sensors")
        self.amplitude, self.offset = amplitude, offset

    def geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From sensors to targets [..., targets, 2, M], and how far [..., targets, 1, M]."""
        apart = x.unflatten(-1, (-1, 4))[..., :2, None] - self.sensors(x)
        east, north = apart.split(1, -2)
        # The floor keeps the derivative finite for a target right on a sensor.
        squares = torch.addcmul(x.new_full((), 1e-20), east, east).addcmul_(north, north)
        return apart, squares.sqrt_()

    def forward(self, x: Tensor) -> Tensor:
        return self.amplitude * (self.geometry(x)[1] + self.offset).reciprocal_().sum((-2, -3))

    def with_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # These arrays are the flow's largest, so work in place where autograd allows it.
        apart, distance = self.geometry(x)
        near = (distance + self.offset).reciprocal_()
        slopes = apart.mul((near * near).div_(distance).mul_(-self.amplitude))
        return self.amplitude * near.sum((-2, -3)), slopes.flatten(-3, -2).mT


class _Microphones(GaussianObservation):
    def _mean_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.h.function is not None and isinstance(self.h.function.fn, _Loudness)
        return self.h.function.fn.with_jacobian(x)


class Acoustic(StateSpaceModel):
    """Multi-target acoustic tracking.

    Filters use the assumed process noise. `simulate` uses the true one, from the true starts.

    Args:
        starts: the true first (x, y, vx, vy) of each target; by default the paper's four.
        sensors: positions [M, 2]; by default a 5 x 5 grid over the area.
        area: the side of the square, in metres. True tracks keep 5% of it clear of the edge.
        amplitude: the loudness of a target.
        offset: added to each distance.
        noise_variance: of each sensor.
        true_cov: one target's process noise [4, 4] in the simulation.
        assumed_cov: one target's process noise [4, 4] in the filter.
        prior_mean: [D] or [B, D]; by default the true starts. See `draw_prior_means`.
        prior_std: the prior's standard deviation for a position and for a velocity.
        learn: train the assumed noise, with this structure (see `LearnableCovariance`).
    """

    def __init__(
        self,
        starts: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
        *,
        area: float = 40.0,
        amplitude: float = 10.0,
        offset: float = 0.1,
        noise_variance: float = 0.01,
        true_cov: ArrayLike | None = None,
        assumed_cov: ArrayLike | None = None,
        prior_mean: ArrayLike | None = None,
        prior_std: tuple[float, float] = (10.0, 1.0),
        learn: Literal["scalar", "full"] | None = None,
    ) -> None:
        grid = torch.linspace(0, area, 5, dtype=torch.float64, device="cpu")
        first = _table(_STARTS if starts is None else starts, "starts", 4)
        places = _table(
            torch.cartesian_prod(grid, grid) if sensors is None else sensors, "sensors", 2
        )
        count = len(first)
        assumed = _table(_ASSUMED_COV if assumed_cov is None else assumed_cov, "assumed_cov", 4, 4)
        truth = _table(_TRUE_COV if true_cov is None else true_cov, "true_cov", 4, 4)
        cov = torch.block_diag(*[assumed] * count).tolist()
        std = [prior_std[0]] * 2 + [prior_std[1]] * 2
        loudness = _Loudness(places, amplitude, offset)
        super().__init__(
            Gaussian(
                first.flatten().tolist() if prior_mean is None else prior_mean,
                [s**2 for s in std] * count,
            ),
            GaussianTransition(
                np.kron(np.eye(count), _MOTION).tolist(),
                cov if learn is None else LearnableCovariance(cov, learn),
            ),
            _Microphones(
                loudness,
                noise_variance,
                observed=[4 * target + axis for target in range(count) for axis in (0, 1)],
            ),
            exchangeable=count,
        )
        self.area, self.prior_std = area, std
        self.starts = Array(first.tolist(), "starts")
        self.true_motion = GaussianTransition(_MOTION.tolist(), truth.tolist())
        for part in (self.starts, self.true_motion):
            part.to(self.template)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.acoustic(state))

    @staticmethod
    def positions(states: Tensor) -> Tensor:
        """The targets' positions [..., targets, 2] in ``states`` [..., D]."""
        return states.unflatten(-1, (-1, 4))[..., :2]

    def draw_prior_means(self, batch_size: int, generator: Generator | None = None) -> Tensor:
        """The paper's prior means [B, D]: drawn around the true starts, inside the area."""
        starts = self.starts(self.template.to(self.dtype))

        def draw(rows: Tensor) -> Tensor:
            return (
                rows + normal(rows.shape, rows, generator) * rows.new_tensor(self.prior_std)
            ).unsqueeze(1)

        needed = 8 * positive_int(batch_size, "batch_size") * starts.nbytes
        require_memory(needed, starts.device, "lower `batch_size`")
        rows = starts.repeat(batch_size, 1)
        return self._inside(draw, rows, 0.0).reshape(batch_size, -1)

    def _draw_states(
        self, like: Tensor, steps: int, inputs: Tensor | None, generator: Generator | None
    ) -> Tensor:
        def draw(rows: Tensor) -> Tensor:
            track = [rows.unsqueeze(1)]
            for _ in range(steps):
                track.append(self.true_motion(track[-1], None).sample(generator))
            return torch.cat(track[1:], 1)

        tracks = self._inside(draw, self.starts(like).repeat(len(like), 1), _MARGIN * self.area)
        return tracks.unflatten(0, (len(like), -1)).transpose(1, 2).flatten(2)

    def _inside(self, draw: Callable[[Tensor], Tensor], rows: Tensor, margin: float) -> Tensor:
        """Draw a track [n, T, 4] from each of ``rows`` [n, 4], until it stays inside."""
        tracks = draw(rows)
        for _ in range(_MOST_TRIES):
            place = tracks[..., :2]
            outside = ((place < margin) | (place > self.area - margin)).flatten(1).any(-1)
            if not outside.any():
                return tracks
            tracks[outside] = draw(rows[outside])
        raise ValueError(
            "the targets keep leaving the area; use fewer steps, a larger `area`, less noise, or "
            "`starts` further from the edge"
        )


def _table(value: ArrayLike, name: str, columns: int, rows: int | None = None) -> Tensor:
    table = as_tensor(value, name).detach().cpu().double()
    if (
        table.ndim != 2
        or table.shape[1] != columns
        or rows not in (None, len(table))
        or not len(table)
    ):
        raise ValueError(
            f"`{name}` must have shape ({rows or 'n'}, {columns}), not {tuple(table.shape)}"
        )
    return table
