"""States and results between the user's coordinates and the unconstrained ones of a `Support`.

A state that has been filtered in the latter shows its moments in the former. Its Gaussian is in its
carry, all of which is in unconstrained coordinates.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..numerics.support import Support

OWN_KEYS = "unconstrained_mean", "unconstrained_cov"  # In the carry.


def _matched(support: Support, mean: Tensor, cov: Tensor, clips: bool) -> tuple[Tensor, Tensor]:
    mean, cov = support.matched_gaussians(mean.unsqueeze(-2), cov.unsqueeze(-3), clips)
    return mean.squeeze(-2), cov.squeeze(-3)


def entered(state: Any, support: Support, clips: bool) -> Any:
    """A `FilterState` that has only the user's coordinates, with a belief of the same moments in
    the unconstrained ones. If it ``clips``, its Gaussian reaches beyond the ``support``."""
    own = _matched(support, state.mean, state.cov, clips)
    carry = state._carry | dict(zip(OWN_KEYS, own, strict=True))
    if "means" in carry:
        carry["means"], carry["covs"] = _matched(support, carry["means"], carry["covs"], clips)
    if "particles" in carry:
        carry["particles"] = support.matched(support.clipped(carry["particles"]))[0]
        carry["flow_cov"] = own[1]
    return replace(state, _carry=carry, _root=None, _support_key=support.key)


def left(state: Any, support: Support) -> Any:
    """A `FilterState` whose moments are unconstrained, with those of the user's coordinates."""
    carry = state._carry | dict(zip(OWN_KEYS, (state.mean, state.cov), strict=True))
    state = replace(state, _carry=carry, _support_key=support.key)
    mean, cov = state._shape.moments()
    return replace(state, mean=mean, cov=cov)
