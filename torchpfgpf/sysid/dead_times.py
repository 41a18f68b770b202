"""Inputs that take many steps to reach a system: finding how many, and holding them meanwhile."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .networks import NeuralDynamics
from .subspace import regress

LONGEST = 256
_OWN_LAGS, _INPUT_LAGS = 4, 3  # Of the regression that looks for them.
_MOST_ROWS = 5000


def delayed(rows: Tensor, sensors: int, dead_times: Sequence[int]) -> Tensor:
    """The ``rows`` [T, M + U] with each input so many steps later, and NaN before that."""
    lags = [0] * sensors + list(dead_times)
    columns = [pad(v, (lag, 0), value=torch.nan) for v, lag in zip(rows.T, lags, strict=True)]
    return torch.stack([column[: len(rows)] for column in columns], 1)


def likeliest(series: list[Tensor], sensors: int) -> list[int]:
    """The dead time of each input of standardised ``series`` [T, M + U], under which an ARX model
    predicts best. It is at most a quarter of the longest recording."""
    most = min(LONGEST, max(map(len, series)) // 4)
    length, stride = most + _OWN_LAGS + 1, sum(map(len, series)) // _MOST_ROWS + 1
    found = [0] * (series[0].shape[1] - sensors)
    if not (windows := [v.unfold(0, length, stride) for v in series if len(v) >= length]):
        return found
    z, u = torch.cat(windows).flip(-1).tensor_split([sensors], 1)  # [n, columns, lag]
    is_whole = ~z[..., : 1 + _OWN_LAGS].isnan().flatten(1).any(1)
    z, u = z[is_whole], u[is_whole].nan_to_num()
    if len(z) < 4 * (sensors * _OWN_LAGS + len(found) * _INPUT_LAGS):
        return found

    def misfit(index: int, lag: int) -> float:
        lags = [*found[:index], lag, *found[index + 1 :]]
        pushes = [u[:, i, first : first + _INPUT_LAGS] for i, first in enumerate(lags)]
        given = torch.cat([z[..., 1 : 1 + _OWN_LAGS].flatten(1), *pushes], 1)
        squares = (z[..., 0] - given @ regress(z[..., 0], given)).square().mean(0)
        return len(z) / 2 * float(squares.clamp(min=1e-12).log().sum())

    for index in [*range(len(found))] * min(len(found), 2):
        nats = [misfit(index, lag) for lag in range(most + 1)]
        # Among so many lags one gains a little by chance, and a periodic input fits several.
        found[index] = next(lag for lag, value in enumerate(nats) if value < min(nats) + 5)
    return found


class Delayed(nn.Module):
    """The ``dynamics``, whose inputs wait in a line of further states."""

    taps: Tensor
    moves: Tensor

    def __init__(self, dynamics: NeuralDynamics, dead_times: Sequence[int]) -> None:
        super().__init__()
        self.dynamics, total = dynamics, sum(dead_times)
        # Places in the line followed by the new inputs. Each input's part has its newest first.
        taps: list[int] = []
        moves: list[int] = []
        for index, lag in enumerate(dead_times):
            places = [total + index, *range(len(moves), len(moves) + lag)]
            taps.append(places.pop())
            moves += places
        self.register_buffer("taps", torch.tensor(taps), persistent=False)
        self.register_buffer("moves", torch.tensor(moves), persistent=False)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        own, size = self.dynamics, x.shape[-1] - len(self.moves)
        own.check_inputs(u)
        line = torch.cat([x[..., size:], (u - own.mean) / own.scale], -1)
        late = torch.addcmul(own.mean, line.index_select(-1, self.taps), own.scale)
        return torch.cat([own(x[..., :size], late), line.index_select(-1, self.moves)], -1)
