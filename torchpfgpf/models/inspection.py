"""One look at a model's functions before its first step: how each is to be called, what it does
with the state, and the mistakes that would give no error."""

import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from inspect import isbuiltin
from typing import Any, NamedTuple, get_args

import torch
from torch import Generator, Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.distributions import Categorical, Distribution, Independent

from .. import tuning
from ..backend.device_sync import reads_are_free
from ..backend.generators import drawing_from
from ..backend.internals import in_transform, tree_leaves, tree_map_only
from ..backend.validation import Unvalidated
from ..errors import Doubt, FilterWarning
from ..laws import GaussianLaw, law_of
from ..numerics import derivatives, families
from ..numerics.derivatives import Mode
from .arrays import Array, Stamp
from .constraints import stated_support
from .continuous import ContinuousTransition
from .distributions import tensors
from .functions import Form, UserFunction, functions_of, unless_refused
from .hidden import watch_hidden
from .observation import BaseObservation
from .sensors import ObservationDict
from .traits import Trace

_SMALL = 64  # With more coordinates, a function is tried on fewer states than that.


class TrialCall(NamedTuple):
    """A function, and a row of each of its other arguments for one sequence more than there are."""

    side: str
    function: UserFunction
    inputs: Tensor | None
    z: Any

    def call(self, x: Tensor, trace: Trace | None = None) -> Any:
        """At the states ``x`` [n, K, D]."""
        inputs, z = tree_map_only(Tensor, lambda v: v[: len(x)], (self.inputs, self.z))
        with drawing_from(Generator(x.device).manual_seed(0)), Unvalidated():
            args = self.function.arguments(x, inputs, z)
            if trace is None:
                return self.function.call(args, x)
            # The caller's checkpoint must save the same tensors, whether this call is made or not.
            unsaved = nullcontext() if in_transform() else saved_tensors_hooks(*[Tensor.detach] * 2)
            with torch.enable_grad(), unsaved, trace.following(args):
                value, trace.is_scoring = self.function.call(args, x), True
                self.scores(value, x)
            return value

    def value(self, x: Tensor, trace: Trace | None = None) -> Any:
        """The same, or None if it refuses them, as it may outside its domain."""
        return unless_refused(self.call, x, trace)

    def scores(self, value: Any, x: Tensor) -> list[Tensor]:
        """The log-density of any reading, under each distribution in an observation's ``value``."""
        laws = tree_leaves(value) if self.side == "observation" else []
        with Unvalidated():
            return [
                law.log_prob(_any_reading(law, x)) for law in laws if isinstance(law, Distribution)
            ]

    def _total(self, x: Tensor, scored: bool = False) -> Tensor:
        value = self.call(x)
        found = tensors(value) + (self.scores(value, x) if scored else [])
        return sum((v.square().sum() for v in found if v.is_floating_point()), x.sum())

    def _is_differentiable(self, x: Tensor, twice: bool) -> bool:
        def reverse(at: Tensor) -> bool:
            # The caller's checkpoint would answer this pass by running all the steps again.
            with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, Tensor.detach):
                total = self._total(at.clone(), scored=True)
                slope = torch.autograd.grad(total, at, create_graph=twice)[0]
                if slope.requires_grad:
                    torch.autograd.grad(slope.sum(), at, allow_unused=True)
            # `once_differentiable` leaves a node that raises, off the way to `at`.
            return not any(node.name().endswith("::Error") for node in derivatives.graph(slope))

        return in_transform() or bool(unless_refused(reverse, x.detach().requires_grad_()))

    def differentiability(self, x: Tensor, tries_forward: bool) -> tuple[Mode, bool]:
        """How autograd can differentiate it, and whether it can do so twice."""
        twice = self._is_differentiable(x, twice=True)
        if not (twice or self._is_differentiable(x, twice=False)):
            return "differences", True
        first = torch.arange(1, device=x.device)
        if tries_forward and unless_refused(derivatives.forward, self._total, x, first) is not None:
            return "forward", twice
        return "reverse", twice

    def is_for_each(self, value: Any, x: Tensor) -> bool:
        """Whether a ``value`` holds something for each of the states ``x`` [n, K, D]."""
        found, lead = tree_leaves(value), x.shape[:2]
        flat = (lead.numel(),) if self.function.form == "flat" else lead
        return all(
            v.batch_shape[: len(flat)] == flat
            if isinstance(v, Distribution)
            else isinstance(v, Tensor) and v.shape[:2] == lead
            for v in found
        )

    def middle(self, x: Tensor, row: int) -> list[Tensor] | None:
        """What it gives the middle one of the three states in a ``row`` of ``x``."""
        if (value := self.value(x)) is None:
            return None
        found = tensors(value)
        if self.function.form == "flat" and not isinstance(value, Tensor):
            found = [v.unflatten(0, (-1, 3)) if v.shape[:1] == (3 * len(x),) else v for v in found]
        return [v[row, 1] if v.shape[:2] == x.shape[:2] else v for v in found]


def _base(law: Distribution) -> Distribution:
    return _base(law.base_dist) if isinstance(law, Independent) else law


def _is_count(value: Any) -> bool:
    if isinstance(value, Distribution):
        support = families.support_of(value)
        return support is not None and support.is_discrete
    return isinstance(value, Tensor) and bool((value == value.abs().round()).all())


def _has_variance(law: Distribution) -> bool:
    try:
        return not law.variance.isinf().any() and not law.variance.isnan().all()
    except NotImplementedError:
        return False


def _any_reading(law: Distribution, x: Tensor) -> Tensor:
    value = families.harmless(families.support_of(law), law.event_shape.numel())
    return (x.new_zeros(law.batch_shape + law.event_shape) + value).detach().clone()


@torch.no_grad()
def inspect(
    model: Any, mean: Tensor, std: Tensor, inputs: Tensor | None, z: Tensor | None
) -> list[Doubt]:
    """Try each function of a `StateSpaceModel` near the states ``mean`` [B, D]."""
    doubts = []
    for part in model.modules():
        if isinstance(part, Array) and hasattr(part, "origin") and part.origin.is_stale():
            warnings.warn(part.origin.advice, FilterWarning, stacklevel=2)
    for function in model._functions():
        function.is_known = False
    get_to_know(model, mean, inputs, z)
    watch_hidden(model)
    batch, row, is_fixed = len(mean), len(mean) // 2, False
    reach = _one_more(torch.where(std > 0, std, 0.1 * mean.abs() + 0.1)).unsqueeze(1)
    x = _one_more(mean).unsqueeze(1) + 0.3 * reach * _waves(3, mean)
    moved = x + reach * _waves(3, mean).roll(1, 0).sign()
    moved[row, 1] = x[row, 1]
    # Only the tables of expectation propagation go so far. On a GPU a bad index cannot be caught.
    looks_far = model._num_observed > tuning.policy.few and reads_are_free(mean)
    far = x[:, :2] + tuning.sites.furthest * torch.cat([reach, -reach], 1)
    for trial in _trials(model, inputs, z):
        function, count, found = trial.function, batch + 1, trial.middle(x, row)
        # One that ignores the state does not raise, but gives too few rows.
        is_short = batch > 1 and any(value.shape[:2] == (batch, 1) for value in found or ())
        if (found is None or is_short) and (found := trial.middle(x[:batch], row)) is not None:
            is_fixed, count = True, batch
        if found is None or (function.draws and function.name == "fn"):
            continue  # The step itself says what is wrong; and a simulator's draws may shift.
        if trial.side == "observation" and looks_far and function.traits is not None:
            takes = trial.value(far[:count]) is not None
            function.traits = function.traits._replace(takes_far_states=takes)
        if (flag := _difference(found, trial.middle(moved[:count], row))) is not None:
            doubts.append(
                Doubt(flag.to(mean.device), partial(_mixes_states, trial, found, x[:count], row))
            )
    model._batch = batch if is_fixed else None
    return doubts


@torch.no_grad()
def _mixes_states(trial: TrialCall, found: list[Tensor], x: Tensor, row: int) -> str | None:
    """Of a function whose value changed with the other states, unless it changes anyway."""
    if _differ(found, trial.middle(x, row)):
        return None
    return (
        f"the {trial.side}'s `{trial.function.name}` gives a state a value that depends on the "
        "other states of the batch, so the estimates are wrong. Give every reduction `dim=-1`, as "
        "in x.norm(dim=-1, keepdim=True); index as x[..., 0]; and put batch norm in eval mode"
    )


@torch.no_grad()
def get_to_know(model: Any, mean: Tensor, inputs: Tensor | None, z: Tensor | None) -> None:
    """Find the form and the traits of each function, near the states ``mean``. One that is known
    is followed once, to see whether it still does the same."""
    # So many states in a row that neither their axis nor the coordinates' passes for the other.
    count = max(size, 2) + 1 if (size := mean.shape[1]) <= _SMALL else _SMALL // 8 - 1
    x = mean.unsqueeze(1) + 0.01 * (mean.abs().unsqueeze(1) + 0.1) * _waves(count, mean)
    new, readings = [], 0
    for trial in _trials(model, inputs, z):
        function = trial.function
        if (known := function.traits) is not None:
            trial.value(x[:, :2], trace := Trace())
            changed = (known.operators ^ trace.operators) - {"to"}  # Autocast adds that one.
            if not changed and known.branches == trace.branches:
                continue
            function.traits = None
        if isbuiltin(function.fn) and inputs is not None and trial.value(x) is None:
            function.accepts = (True, False)  # It has no signature to say so.
        function.form, value, trace = _first_form(trial, x)
        if value is None:
            continue
        traits = trace.traits(value, list(function.parameters()))
        if not traits.reads_state:  # Compiled code may read it unseen.
            is_read = _differ(tensors(value), tensors(trial.value(x + 1)))
            if is_read:  # It is then known only by its derivatives.
                traits = traits._replace(reads_state=True, is_affine=False, is_smooth=False)
        laws = [law for law in tree_leaves(value) if isinstance(law, Distribution)]
        has_moments = (
            trial.side == "transition"
            and isinstance(value, Distribution)
            and trial.is_for_each(value, x)
            and (law := law_of(value, x, function.name, function.form == "flat")) is not None
            and (isinstance(law, GaussianLaw) or law.has_bulk())
        )
        function.traits = traits._replace(
            has_variance=all(map(_has_variance, laws)), has_moments=has_moments
        )
        if trial.side == "transition" and function.name == "fn":
            is_label = any(isinstance(_base(law), Categorical) for law in laws)
            function.traits = function.traits._replace(
                is_count=_is_count(value), is_label=is_label, support=stated_support(value)
            )
        elif isinstance(value, Distribution):
            readings_in = families.fixed_support(_base(value))
            function.traits = function.traits._replace(readings=readings_in)
        function.uses = tuple(Stamp(value) for value in trace.parameters.values())
        new.append((trial, function.traits))
        if trial.side == "observation":
            readings += max((v.numel() for v in tensors(value)), default=0) // x[..., 0].numel()
    # A forward pass costs more than a reverse one, so it must save at least half of them.
    is_wide = readings > 2 * model._num_observed
    for trial, traits in new:
        mode, twice = trial.differentiability(x, is_wide and trial.side == "observation")
        trial.function.traits = traits._replace(derivative=mode, has_second_derivative=twice)


@torch.no_grad()
def takes_any_batch(model: Any, mean: Tensor, inputs: Tensor | None, z: Tensor) -> bool:
    """Whether the steps of ``inputs`` [B, T, U] and ``z`` [B, T, M] may go to the model as rows of
    one batch. They may not if a function fits only its own batch, or lets one row's inputs reach
    another, as ``u[0]`` and ``if u.any()`` do."""
    if model._batch is not None or inputs is None:
        return model._batch is None
    first, rows = inputs[:1, 0].nan_to_num(1.0), inputs.nan_to_num(1.0).flatten(0, 1)
    other = rows.gather(0, (rows - first).abs().argmax(0, keepdim=True))
    x = (mean[:1] + 0.1 * (mean[:1].abs() + 1) * _waves(3, mean)).expand(3, -1, -1).contiguous()
    readings = z[:1, 0].nan_to_num().expand(2, -1)
    # A trial has a third row like its first. The middle one keeps its inputs.
    for own, beside in ((first, other), (other, first)):
        alone, among = (_trials(model, torch.cat([v, own]), readings) for v in (own, beside))
        for plain, mixed in zip(alone, among, strict=True):
            if (traits := plain.function.traits) is None or traits.branches:
                return False
            if (found := plain.middle(x, 1)) is None or _differ(found, mixed.middle(x, 1)):
                return False
    return True


def _first_form(trial: TrialCall, x: Tensor) -> tuple[Form, Any, Trace]:
    """The first way to call the function in which it gives each state a value, with that call.

    If there is none, as for a constant, it is the first way of all.
    """
    function, found = trial.function, []
    for form in get_args(Form)[0 if function.scores else 1 :]:
        function.form, trace = form, Trace()
        found.append((form, value := trial.value(x, trace), trace))
        # A constant may have the length of one flat batch, but not of two.
        if trial.is_for_each(value, x) and (
            form != "flat" or trial.is_for_each(trial.value(x[:, 1:]), x[:, 1:])
        ):
            return found[-1]
    return found[0]


def _trials(model: Any, inputs: Tensor | None, z: Tensor | None) -> Iterator[TrialCall]:
    """``z`` [B, M] is None where there are no data, and a score then cannot be tried."""
    inputs = None if inputs is None else _one_more(inputs)
    for function in functions_of(model.transition):
        is_rate = isinstance(model.transition, ContinuousTransition) and function.name == "rate"
        own = model.transition._rate_inputs(inputs) if is_rate else inputs
        yield TrialCall("transition", function, own, None)
    for sensor, rows in _sensors(model.observation, None if z is None else _one_more(z)):
        for function in functions_of(sensor):
            if not function.scores:
                yield TrialCall("observation", function, inputs, None)
            elif rows is not None and sensor._layout is not None:
                own = sensor._layout.nested(rows.unsqueeze(1), typed=True)
                yield TrialCall("observation", function, inputs, own)


def _sensors(
    observation: BaseObservation, z: Tensor | None
) -> list[tuple[BaseObservation, Tensor | None]]:
    if not isinstance(observation, ObservationDict):
        return [(observation, z)]
    layout, parts = observation._layout, {}
    if z is not None and layout is not None and layout.names is not None:
        parts = dict(zip(layout.names, z.split(layout.sizes(), -1), strict=True))
    return [(observation[name], parts.get(name)) for name in observation.names]


def _one_more(rows: Tensor) -> Tensor:
    return torch.cat([rows, rows[:1]]).detach()


def _waves(count: int, like: Tensor) -> Tensor:
    size = like.shape[-1]
    return torch.arange(count * size, dtype=like.dtype, device=like.device).view(count, size).sin()


def _difference(first: list[Tensor], second: list[Tensor] | None) -> Tensor | None:
    """Whether they differ, unless there is nothing to compare."""
    pairs = [(a, b) for a, b in zip(first, second or (), strict=False) if a.shape == b.shape]
    same = [torch.isclose(a, b, rtol=1e-4, atol=0, equal_nan=True).all() for a, b in pairs]
    return ~torch.stack([flag.to(same[0].device) for flag in same]).all() if same else None


def _differ(first: list[Tensor], second: list[Tensor] | None) -> bool:
    return bool(_difference(first, second))
