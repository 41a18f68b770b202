"""One look at a model's functions before its first step, for mistakes that would give no error."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor, nn

from ..errors import FilterWarning
from ..numerics.ambient import Unvalidated, drawing_from
from .arrays import Array
from .continuous import ContinuousTransition
from .distributions import tensors
from .functions import OneStateError, UserFunction
from .state_space import StateSpaceModel


@torch.no_grad()
def inspect(model: StateSpaceModel, mean: Tensor, std: Tensor, inputs: Tensor | None) -> None:
    """Try each function near the states ``mean`` [B, D]. It learns its own habits from that."""
    for part in model.modules():
        if isinstance(part, Array) and hasattr(part, "origin") and part.origin.is_stale():
            warnings.warn(part.origin.advice, FilterWarning, stacklevel=2)
    batch, size = mean.shape
    rows = torch.arange(batch + 1, device=mean.device) % batch
    waves = torch.arange(3 * size, dtype=mean.dtype, device=mean.device).view(3, size).sin()
    reach = torch.where(std > 0, std, 0.1 * mean.abs() + 0.1)[rows].unsqueeze(1)
    x = mean[rows].unsqueeze(1) + 0.3 * reach * waves
    moved = x + reach * waves.roll(1, 0).sign()
    moved[batch // 2, 1] = x[batch // 2, 1]
    is_fixed = False
    for owner, function in _functions(model):
        u = None if inputs is None else inputs[rows]
        if isinstance(owner, ContinuousTransition) and function is owner.rate.function:
            u = owner.rate_inputs(u)
        function.is_known, count = False, batch + 1
        found = _tried(function, x, u, count, batch // 2)
        if found is None and (found := _tried(function, x, u, batch, batch // 2)) is not None:
            is_fixed, count = True, batch
        if found is None or (function.draws and function.name == "fn"):
            continue  # The step itself says what is wrong; and a simulator's draws may shift.
        other = _tried(function, moved, u, count, batch // 2)
        if _differ(found, other) and not _differ(found, _tried(function, x, u, count, batch // 2)):
            side = "transition" if owner is model.transition else "observation"
            warnings.warn(
                f"the {side}'s `{function.name}` gives a state a value that depends on the other "
                "states of the batch, so the estimates are wrong. Give every reduction `dim=-1`, "
                "as in x.norm(dim=-1, keepdim=True); index as x[..., 0]; and put batch norm in "
                "eval mode",
                FilterWarning,
                stacklevel=2,
            )
    model._is_inspected, model._batch = True, batch if is_fixed else None


def _functions(model: StateSpaceModel) -> Iterator[tuple[nn.Module, UserFunction]]:
    for owner in (model.transition, model.observation):
        left = list(owner.children())
        while left:
            if isinstance(part := left.pop(0), UserFunction):
                yield owner, part
            else:
                left += part.children()


def _tried(
    function: UserFunction, x: Tensor, u: Tensor | None, count: int, row: int
) -> list[Tensor] | None:
    """What ``function`` gives the middle state of one ``row``, among the first ``count`` rows."""
    try:
        with drawing_from(Generator(x.device).manual_seed(0)), Unvalidated(x):
            value: Any = function(x[:count], None if u is None else u[:count])
    except OneStateError:
        raise
    except Exception:  # These points may be outside its domain.
        return None
    return [v[row, 1] if v.shape[:2] == (count, 3) else v for v in tensors(value)]


def _differ(first: list[Tensor], second: list[Tensor] | None) -> bool:
    return second is not None and any(
        a.shape == b.shape and not torch.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True)
        for a, b in zip(first, second, strict=False)
    )
