"""Fitting f and h to simulate stretches of a recording: multiple shooting, by Levenberg-Marquardt.

Each stretch has a first state of its own, so an error cannot grow for longer than a stretch, even
in a system that integrates its input. Those states are eliminated by a Schur complement, and so
an update solves for the weights alone.

A network that must grow a sharp bend, such as dry friction, has a narrow and curved valley to go
down. There a step that fails gets a second-order correction, before it is shortened.
"""

import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..numerics.linalg import eye
from .networks import NeuralDynamics, NeuralSensors, Weights

# A first state has a prior of variance 1, beside errors that count as one in so many steps.
_CORRELATED = 8
# A fit stops once a few updates in a row have gained less than this share of the cost each.
_GAIN, _PATIENCE = 3e-3, 3
_MOST_TRIALS = 12  # Of one update, with ever more damping.
# A trial is corrected so often, once the damping holds the weights so many times as hard as their
# penalty does. Before that, the corrections only overfit scarce data.
_CORRECTIONS, _HELD_BACK = 2, 300
_MOST_NUMBERS = 2**23  # In the derivatives that are held at once.


def cut(records: list[Tensor], length: int) -> list[Tensor]:
    """Each of the ``records`` [T, ...] in equal parts of at most that ``length``."""
    return [part for v in records for part in v.tensor_split(-(-len(v) // length))]


class Stretches(NamedTuple):
    z: Tensor  # [K, L, M]; NaN where it is missing, and in the padding
    u: Tensor  # [K, L, U]

    @staticmethod
    def of(records: list[Tensor], sensors: int, length: int) -> "Stretches":
        """The ``records`` [T, M + U], `cut` to that ``length``."""
        parts = cut(records, length)
        z, u = pad_sequence(parts, True, math.nan).tensor_split([sensors], -1)
        return Stretches(z, u.nan_to_num())

    def first(self, count: int) -> "Stretches":
        return Stretches(self.z[:, :count], self.u[:, :count])


class _Point(NamedTuple):
    w: Tensor
    states: Tensor
    errors: Tensor
    misfit: float  # The squared errors, and the weights' penalty.

    def cost(self, precision: float) -> float:
        return self.misfit + precision * float(self.states[:, 0].square().sum())


class Simulator:
    """``f`` and ``h`` of a system with ``size`` states, whose readings have the ``scale`` [M]."""

    def __init__(self, f: NeuralDynamics, h: NeuralSensors, size: int, scale: Tensor) -> None:
        self.f, self.h, self.size, self.scale = f, h, size, scale

    def states(self, first: Tensor, u: Tensor) -> Tensor:
        """[K, 1 + L, D], from the ``first`` [K, D] on."""
        return self.f.simulate(first, u)

    def errors(self, states: Tensor, data: Stretches) -> Tensor:
        """Of the readings, in their scale. A simulation that has overflowed is infinitely wrong."""
        simulated = self.h(states[:, 1:]).nan_to_num(math.inf)
        return (data.z - simulated) / self.scale

    def derivatives(
        self, weights: tuple[Weights, Weights], states: Tensor, u: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Of f and of h at each step: by the state [K, L, n, D], and by their ``weights``."""
        found = []
        parts = self.f.derivatives, self.h.derivatives
        for derive, own, x in zip(parts, weights, (states[:, :-1], states[:, 1:]), strict=True):
            by_state, by = derive(x.flatten(0, 1), u.flatten(0, 1), list(own))
            by_weights = torch.cat([by_state[..., :0], *(by[name] for name in own)], 2)
            found.append((by_state.unflatten(0, x.shape[:2]), by_weights.unflatten(0, x.shape[:2])))
        return found

    def fit(
        self,
        data: Stretches,
        first: Tensor,
        weights: tuple[Weights, Weights] = ({}, {}),
        ridge: tuple[float, Tensor, Tensor] | None = None,
        updates: int = 24,
        deadline: float = math.inf,
    ) -> Tensor:
        """Improve the ``weights`` in place, and return better ``first`` states.

        The cost is the sum of the squared errors, plus ``penalty * |w - centre|^2`` for a
        ``ridge`` of those two, whose third part says which weights are held. A first speed from
        closely spaced positions needs about 16 updates.
        """
        own = [weight for part in weights for weight in part.values()]
        w = torch.cat([first.new_zeros(0), *(weight.flatten() for weight in own)])
        penalty, centre, held = ridge or (0.0, w, w != w)

        def place(w: Tensor) -> None:
            for weight, values in zip(own, w.split([v.numel() for v in own]), strict=True):
                weight.copy_(values.view_as(weight))

        def tried(w: Tensor, first: Tensor) -> _Point:
            place(w)
            errors = self.errors(states := self.states(first, data.u), data)
            misfit = errors.square().nansum() + penalty * (w - centre).square().sum()
            return _Point(w, states, errors, float(misfit))

        def stepped(normal: _Normal) -> _Point:
            change, moved = normal.solved(
                damping, (penalty, best.w - centre), (precision, first), held
            )
            found = tried(best.w + change, first + moved)
            place(best.w)
            return found

        gains: list[float] = []
        damping = (best := tried(w, first)).misfit / 100
        while (
            len(gains) < updates and 0 < best.misfit < math.inf and time.perf_counter() < deadline
        ):
            first = best.states[:, 0]
            precision = _CORRELATED * float(best.errors.square().nanmean())
            normal = self._normal_equations(weights, best.states, best.errors, data.u, len(w))
            for _ in range(_MOST_TRIALS):
                found, last = stepped(normal), math.inf
                for _ in range(_CORRECTIONS if 0 < _HELD_BACK * penalty < damping else 0):
                    if not best.cost(precision) <= found.cost(precision) < last:
                        break
                    last = found.cost(precision)
                    pulls = self._pulls(own, best.states, found.errors, data.u)
                    step = found.w - best.w, found.states[:, 0] - first
                    found = stepped(normal.aimed(pulls, *step))
                if (gain := 1 - found.cost(precision) / best.cost(precision)) > 0:
                    break
                damping *= 4
            else:
                break
            best, gains, damping = found, [*gains, gain], damping / 3
            place(best.w)
            if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < _PATIENCE * _GAIN:
                break
        return best.states[:, 0]

    def _pulls(
        self, own: list[Tensor], states: Tensor, errors: Tensor, u: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Any ``errors`` times the readings' derivatives along these ``states``: by its ``own``
        weights [P], and by the first states [K, D]."""
        (move, _), (slope, _) = self.derivatives(({}, {}), states, u)
        pulls = (errors := errors.nan_to_num()).unsqueeze(-2) @ slope
        rows, moves = pulls.unbind(1)[::-1], move.unbind(1)[::-1]
        for later, row, step in zip(rows, rows[1:], moves, strict=False):
            row.baddbmm_(later, step)
        with torch.enable_grad():
            total = (self.f(states[:, :-1], u) * pulls[:, :, 0]).sum()
            total = total + (self.h(states[:, 1:]) / self.scale * errors).sum()
        by_weights = torch.cat([v.flatten() for v in torch.autograd.grad(total, own)])
        return by_weights, (rows[-1] @ moves[-1])[:, 0]

    def _normal_equations(
        self,
        weights: tuple[Weights, Weights],
        states: Tensor,
        errors: Tensor,
        u: Tensor,
        count: int,
    ) -> "_Normal":
        size, length = self.size, u.shape[1]
        chunk = max(_MOST_NUMBERS // (length * size * (count + size)), 1)
        whole, own = states.new_zeros(count + 1, count + 1), []
        for x, error, given in zip(*(v.split(chunk) for v in (states, errors, u)), strict=True):
            (move, by_f), (slope, by_h) = self.derivatives(weights, x, given)
            # The states' derivatives by the first state, and by the weights of f.
            through = torch.cat([torch.zeros_like(move), by_f], -1)
            through[:, 0, :, :size] = move[:, 0]
            rows, moves = through.unbind(1), move.unbind(1)
            for last, row, step in zip(rows, rows[1:], moves[1:], strict=False):
                row.baddbmm_(step, last)
            design = torch.cat([slope @ through, by_h, error.unsqueeze(-1)], -1)
            design = design.masked_fill_(error.isnan().unsqueeze(-1), 0.0).flatten(1, 2)
            own.append(design[..., :size].mT @ design)
            rest = design[..., size:].flatten(0, 1)
            whole.addmm_(rest.mT, rest)
        return _Normal(whole, *torch.cat(own).tensor_split([size], -1))


def simulator(system: Any) -> Simulator:
    f, h, *_ = system._parts
    return Simulator(f, h, f.linear.out_features, h.scale)


class _Normal(NamedTuple):
    """Gram matrices of the derivatives, with the errors as a last weight."""

    weights: Tensor  # [P + 1, P + 1]
    states: Tensor  # [K, D, D]
    across: Tensor  # [K, D, P + 1]

    def aimed(self, pulls: tuple[Tensor, Tensor], change: Tensor, moved: Tensor) -> "_Normal":
        """For the errors that a step has left, which have these ``pulls``, in place of those that
        the derivatives foretold. It made that ``change`` of weights, and ``moved`` the states."""
        weights, across = self.weights.clone(), self.across.clone()
        coupling = across[..., :-1]
        weights[:-1, -1] = (
            pulls[0] + weights[:-1, :-1] @ change + (moved[:, None] @ coupling).sum(0)[0]
        )
        across[..., -1] = pulls[1] + coupling @ change + (self.states @ moved[..., None])[..., 0]
        return _Normal(weights, self.states, across)

    def solved(
        self,
        damping: float,
        weights: tuple[float, Tensor],
        states: tuple[float, Tensor],
        held: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The changes of the ``weights`` and the first ``states``. Each comes as the precision of
        its prior, and its offset from that prior's mean."""
        (penalty, offset), (precision, first) = weights, states
        across = self.across.clone()
        across[..., -1] -= precision * first
        own = (precision + damping / len(first)) * eye(first.shape[1], first)
        following = torch.linalg.solve_ex(self.states + own, across)[0]
        rest = self.weights - across.flatten(0, 1).mT @ following.flatten(0, 1)
        matrix = rest[:-1, :-1] + (penalty + damping) * eye(len(offset), offset)
        pull = rest[:-1, -1] - penalty * offset
        if held is not None:
            matrix, pull = (
                torch.where(held | held[:, None], eye(len(held), pull), matrix),
                pull * ~held,
            )
        change = torch.linalg.solve_ex(matrix, pull)[0]
        return change, following[..., -1] - following[..., :-1] @ change
