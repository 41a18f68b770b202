"""Parameters that a model's functions use, but that its ``parameters()`` do not list."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from ..errors import FilterWarning
from ..numerics import derivatives
from .arrays import STALE, Stamp

ADVICE = (
    "A lambda or a bound method hides the parameters that it uses from `.parameters()`: pass the "
    "nn.Module itself, or also set it or the nn.Parameter on the model, as in `model.phi = phi`"
)


def hidden(model: Any, known: Iterable[Tensor] = ()) -> dict[str, list[Tensor]]:
    """For each function's name, those that want a gradient and are not ``known`` elsewhere."""
    listed = {id(value) for value in (*model.parameters(), *known)}
    found: dict[str, list[Tensor]] = {}
    for function in model._functions():
        used = [stamp.tensor for stamp in function.uses if stamp.tensor is not None]
        if own := [value for value in used if value.requires_grad and id(value) not in listed]:
            found[function.name] = found.get(function.name, []) + own
    return found


def require_listed(model: Any, evaluate: Callable[[], Tensor], known: Iterable[Tensor]) -> None:
    """Before a fit of the ``known`` parameters, refuse a loss that they could not be fitted by."""
    # What two runs share was there before either.
    losses, known = (evaluate(), evaluate()), [*model.parameters(), *known]
    shared = {*derivatives.graph(losses[0])} & {*derivatives.graph(losses[1])}
    leaves = {node.variable for node in shared if hasattr(node, "variable")}
    found = hidden(model, known)
    if shapes := [tuple(value.shape) for value in leaves.union(*found.values()) - {*known}]:
        users = " and ".join(f"`{name}`" for name in found) or "the model"
        raise ValueError(
            f"tensors of the shapes {sorted(shapes)[:8]} in {users} want a gradient, but the fit "
            f"would leave them behind. {ADVICE}. If they are to stay, call requires_grad_(False)"
        )
    kept = [node for node in shared if not hasattr(node, "variable")]
    used = {id(getattr(v, "variable", v)) for node in kept for v, _ in node.next_functions}
    if names := [name for name, value in model.named_parameters() if id(value) in used]:
        raise ValueError(STALE.format(f"a tensor of the model, made of {', '.join(names)},"))


def _warn_of_hidden(model: Any, known: Iterable[Tensor] = ()) -> None:
    """Once for a ``model``, of those that the optimiser does not know."""
    if model._has_warned or not (found := hidden(model, known)):
        return
    model._has_warned = True
    count = sum(value.numel() for own in found.values() for value in own)
    warnings.warn(
        f"{count} numbers in parameters that {' and '.join(f'`{name}`' for name in found)} use "
        f"are not being trained. {ADVICE}. If they are meant to stay, call requires_grad_(False)",
        FilterWarning,
        stacklevel=2,
    )


def watch_hidden(model: Any) -> None:
    """In a loop of the user's own, warn once an optimiser's step has passed them over."""
    values = [value for own in hidden(model).values() for value in own]
    if not values:
        return
    unchanged = {id(s.tensor): s.fits(s.tensor) for s in model._stamps if s.tensor is not None}
    if not all(unchanged.get(id(value), True) for value in model.parameters()):
        _warn_of_hidden(model, [v for v in values if v.grad is None or not unchanged.get(id(v))])
    model._stamps = tuple(Stamp(value) for value in (*model.parameters(), *values))
