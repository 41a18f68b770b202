"""The exact Daum-Huang flow, which carries a Gaussian prior to the posterior.

As the pseudo-time lambda goes from 0 to 1, a point follows ``d xi / d lambda = A xi + b``, so that
its density stays proportional to ``prior * likelihood**lambda``. In a frame that whitens the
prior and the observation noise, with the observation linearised as ``y = J xi``:

    G = J'J,    S = I + lambda G,    A = -G / (2 S),    b = (J'y + J'y / S) / (2 S).

The linearisation follows an *anchor*. Given the anchor's path the map is affine, so it moves
any point as the anchor plus an *offset*, and has one Jacobian determinant.
"""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from .. import tuning
from ..models.values import positive_int
from ..step.control import Control
from ..step.local import LocalLikelihood
from .integrators import Transport, euler, exact


class Flow:
    """What `EDH` and `LEDH` share."""

    def __init__(
        self, num_steps: int | None = None, *, integrator: Literal["exact", "euler"] = "exact"
    ) -> None:
        if integrator not in ("exact", "euler"):
            raise ValueError(f"`integrator` must be 'exact' or 'euler', not {integrator!r}")
        if num_steps is None:
            num_steps = 16 if integrator == "exact" else 29
        self.num_steps = positive_int(num_steps, "num_steps", most=10**5)
        self.integrator = integrator

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.num_steps}, integrator={self.integrator!r})"

    def _pseudo_times(self, like: Tensor) -> Tensor:
        """Lambda at the end of each step; [num_steps]."""
        count = self.num_steps
        index = torch.arange(1, count + 1, dtype=like.dtype, device=like.device)
        if self.integrator == "euler":
            shrink = tuning.flow.euler_growth**-count
            return (tuning.flow.euler_growth ** (index - count) - shrink) / (1 - shrink)
        # Geometric growth, then a fifth of the steps at lambda = 1 to settle the linearisation.
        rising = count - count // 5
        return tuning.flow.first_time ** ((rising - index).clamp(min=0) / max(rising - 1, 1))


class EDH(Flow):
    """The exact Daum-Huang flow (2010): one linearisation, at the mean, moves all particles.

    Args:
        num_steps: pseudo-time steps; by default 16 exact ones, or the paper's 29 Euler steps.
        integrator: ``"exact"`` solves the flow in closed form up to the end of each step, under
            the latest linearisation. ``"euler"`` is the paper's scheme, in which each step is
            1.2 times the last.
    """


class LEDH(Flow):
    """The localised flow of Ding and Coates (2012): many linearisations, each on its own path.

    Args:
        num_steps, integrator: as for `EDH`.
    """


class DefaultFlow(LEDH):
    """The flow where none is given: `LEDH`, which stops as soon as it has settled."""

    def __repr__(self) -> str:
        return "default"


def checked_flow(flow: Flow | None) -> Flow:
    if flow is not None and not isinstance(flow, (EDH, LEDH)):
        raise TypeError(f"`flow` must be EDH() or LEDH(), not {flow!r}")
    return DefaultFlow() if flow is None else flow


def transport(
    flow: Flow,
    control: Control,
    target: LocalLikelihood,
    starts: Tensor,
    offsets: Tensor,
    centres: Tensor | None = None,
    variances: Tensor | None = None,
    until: int | None = None,
    volumes: bool = True,
) -> Transport:
    """Move K anchors, and n offsets from each.

    Args:
        flow: its steps and its integrator.
        control: how the work is run.
        target: the likelihood.
        starts: the anchors [B, K, d], measured from ``centres``.
        offsets: [B, K, n, d].
        centres, variances: anchor k flows under the prior N(centres[k], variances[k] I);
            [B, K, d] and [B, K]. By default that is N(0, I).
        until: stop after this many pseudo-time steps.
        volumes: false skips the log-determinants, and returns zeros for them.
    """
    batch, count, size = starts.shape
    centres = torch.zeros_like(starts) if centres is None else centres
    variances = starts.new_ones(batch, count) if variances is None else variances
    times = flow._pseudo_times(starts)[:until]
    if target.is_linear and flow.integrator == "exact":
        times = times[-1:]
    integrate = (
        euler if flow.integrator == "euler" else partial(exact, isinstance(flow, DefaultFlow))
    )
    each = batch * size * max(target.likelihood.size, offsets.shape[2])
    step = control.chunk(count, each, starts, looped=True)
    parts = zip(*(v.split(step, 1) for v in (starts, offsets, centres, variances)), strict=True)
    moved = [integrate(control, target, times, volumes, *part) for part in parts]
    return Transport(*(torch.cat(values, 1) for values in zip(*moved, strict=True)))
