"""What a filter knows after a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import pickles
from ..files import PathLike, atomic, check_version, load_tensors
from ..numerics.linalg import diagonal, psd_factor, safe_sqrt, select
from ..numerics.sampling import fixed_points
from ..numerics.support import Support
from ..step.interface import Belief
from . import unconstrained
from .beliefs import Ensemble, Gaussians, Mixture, Particles
from .diagnostics import report
from .marginals import Marginals
from .pytrees import Tree

_FORMAT_VERSION = 1


class Components(NamedTuple):
    """The Gaussians of a `PFGSPF` belief. A result has a time axis before G."""

    weights: Tensor  # [B, G]
    mean: Tensor  # [B, G, D]
    cov: Tensor  # [B, G, D, D]


def components_of(carry: dict[str, Tensor]) -> Components | None:
    if "means" not in carry:
        return None
    return Components(carry["log_weights"].exp(), carry["means"], carry["covs"])


def particles_of(carry: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
    """Their weights [B, N], and the particles or the members [B, N, D]."""
    if (members := carry.get("members")) is not None:
        return torch.full_like(members[..., 0], 1 / members.shape[-2]), members
    if "particles" in carry and "log_weights" in carry:
        return carry["log_weights"].exp(), carry["particles"]
    return None


@dataclass(frozen=True, eq=False)
class FilterState(Tree, Marginals):
    """An immutable belief of constant size. Without a batch, no field has the B axis.

    ``state[index]`` picks sequences, as it would rows of ``state.mean``.

    Attributes:
        mean: [B, D].
        cov: [B, D, D]; None for an ensemble, which has `members` and `std` instead.
        log_likelihood: [B], of all observations so far.
        step_log_likelihood: [B], of the last one.
        ess: [B], the last step's effective sample size; 1 for EKF and UKF.
        num_steps: [B], the steps taken so far.
    """

    mean: Tensor
    cov: Tensor | Any
    log_likelihood: Tensor
    step_log_likelihood: Tensor
    ess: Tensor
    num_steps: Tensor
    _record: Tensor
    _carry: dict[str, Tensor]  # What else the filter needs: particles, for example.
    # False while some sequence may be at its prior, and None if since then it has only predicted.
    _started: bool | None
    _root: Tensor | None = None  # With the digits that ``cov`` loses after a diffuse prior.
    _support_key: str | None = None  # If its carry is in the unconstrained coordinates of one.

    @property
    def _belief(self) -> Belief:
        if self.cov is None:
            return Belief(self.mean, self._carry["variances"], self._carry)
        mean, cov, carry = self.mean, self.cov, self._carry
        if self._support_key is not None:
            carry = dict(carry)
            mean, cov = (carry.pop(key) for key in unconstrained.OWN_KEYS)
        is_cut = self._root is None or (cov.requires_grad and not self._root.requires_grad)
        return Belief(mean, cov, carry, None if is_cut else self._root)

    @property
    def _shape(self) -> Mixture:
        if self.cov is None:
            return Ensemble(*particles_of(self._carry), None)  # type: ignore[misc, call-arg]
        mean, cov, carry = *self._belief[:2], self._carry
        if self._started is False and "log_weights" in carry:
            carry = self._with_the_prior(mean, cov)
        if (particles := particles_of(carry)) is not None:
            return Particles(*particles, None)
        if (parts := components_of(carry)) is not None:
            return Gaussians(parts.weights, parts.mean, self._support_key, parts.cov)
        return Gaussians.of(mean, cov, self._support_key)

    @property
    def _is_fresh(self) -> Tensor:
        """Which sequences are at their prior. Joined or reset states have others beside them."""
        return (self.num_steps == 0) & (self.log_likelihood == 0)

    def _with_the_prior(self, mean: Tensor, cov: Tensor) -> dict[str, Tensor]:
        """The carry, which only a first step fills in, with the prior's Gaussian until then."""
        carry, count = self._carry, self._carry["log_weights"].shape[-1]
        own = {"means": mean.unsqueeze(-2), "covs": cov.unsqueeze(-3)}
        if "particles" in carry:
            points = fixed_points(count + 1, mean)[:count]
            own = {"particles": mean.unsqueeze(-2) + points @ psd_factor(cov).mT}
        own = {key: select(self._is_fresh, value, carry[key]) for key, value in own.items()}
        return own | {"log_weights": carry["log_weights"].log_softmax(-1)}

    @property
    def particles(self) -> Tensor | None:
        """[B, N, D], of a `BootstrapFilter` or a `PFPF`; None for other filters."""
        return shape.means if isinstance(shape := self._shape, Particles) else None

    @property
    def log_weights(self) -> Tensor | None:
        """[B, N], of those particles. The weights add up to 1."""
        return None if self.particles is None else self._carry["log_weights"].log_softmax(-1)

    @property
    def std(self) -> Tensor:
        """Each coordinate's standard deviation; [B, D]."""
        return safe_sqrt(self._carry["variances"] if self.cov is None else diagonal(self.cov))

    @property
    def members(self) -> Tensor | None:
        """The ensemble [B, N, D] of a `LocalFlowFilter` or an `EnKF`; None for other filters."""
        return self._carry.get("members")

    @property
    def _spread(self) -> Tensor:
        """With the mean, what a filter can start again from."""
        return self._carry["members"] if self.cov is None else self.cov

    @property
    def components(self) -> Components | None:
        """The mixture that a `PFGSPF` believes in; None for other filters."""
        if (parts := components_of(self._carry)) is None:
            return None
        own = Gaussians(parts.weights, parts.mean, self._support_key, parts.cov)
        return Components(parts.weights, *own.components())

    @property
    def distribution(self) -> Distribution:
        """As for an `Estimate`."""
        if self.cov is None:
            raise TypeError("an ensemble has no covariance or density; use `members`, or `std`")
        return super().distribution

    def __getitem__(self, index: Any) -> "FilterState":
        if self.mean.ndim == 1:
            raise TypeError("this state has no batch axis to index")
        if isinstance(index, tuple) or self.num_steps[index].ndim > 1:
            raise IndexError("a state is indexed along its one batch axis")
        return combine(lambda value: value[index], self)

    @staticmethod
    def cat(states: Sequence["FilterState"]) -> "FilterState":
        """The sequences of several states of one filter, with a batch axis or not, as one batch."""
        states = _alike([batched(state) for state in states])
        kinds = {
            (state.mean.shape[1], *((k, v.shape[1:]) for k, v in sorted(state._carry.items())))
            for state in states
        }
        if len(kinds) != 1:
            raise ValueError("`states` must be one or more, from one kind of filter and model")
        return combine(lambda *values: torch.cat(values), *states)

    def check(self) -> None:
        """Raise `FilterError` if a step has failed, and warn if one was in trouble.

        On a CPU `step` does this itself. On a GPU it would stall the device, so call it yourself.
        """
        report(self._record)

    def state_dict(self) -> dict[str, Any]:
        """The belief as plain tensors, with a format version."""
        own = combine(lambda value: value.detach().clone(), self)
        content = {field.name.lstrip("_"): getattr(own, field.name) for field in fields(self)}
        return {"format_version": _FORMAT_VERSION, **content}

    @classmethod
    def from_state_dict(cls, content: dict[str, Any]) -> "FilterState":
        """The belief whose `state_dict` is ``content``."""
        check_version(content.get("format_version"), _FORMAT_VERSION, "a saved filter state")
        try:
            content = {
                "root": None,
                "support_key": None,
                **content,
                "carry": pickles.carry(content["carry"]),
            }
            return cls(*(content[field.name.lstrip("_")] for field in fields(cls)))
        except KeyError as error:
            raise ValueError(f"this is not a saved filter state: it lacks {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the belief to a file, whole or not at all."""
        with atomic(path) as temporary:
            torch.save(self.state_dict(), temporary)

    @classmethod
    def load(cls, path: PathLike) -> "FilterState":
        """Read what `save` wrote, onto the CPU."""
        return cls.from_state_dict(load_tensors(path, "a saved filter state"))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle goes through the versioned form too, so that later versions can open it.
        return restored, (self.state_dict(),)


def restored(content: dict[str, Any]) -> FilterState:
    return FilterState.from_state_dict(content)


# ``torch.export.load`` reads a step's example inputs with ``weights_only=True``.
torch.serialization.add_safe_globals([restored])


def _alike(states: Sequence[FilterState]) -> list[FilterState]:
    """All with their carry in unconstrained coordinates, if one is."""
    key = next((state._support_key for state in states if state._support_key), None)
    return [
        state
        if key is None or state._support_key
        else unconstrained.entered(state, Support.of(key), state._started is False)
        for state in states
    ]


def combine(fn: Callable[..., Tensor], *given: FilterState) -> FilterState:
    """Apply ``fn`` to each tensor of a state, or to the matching tensors of several."""
    states = _alike(given)
    names = ("mean", "cov", "log_likelihood", "step_log_likelihood", "ess", "num_steps", "_record")
    columns = {name: [getattr(state, name) for state in states] for name in names}
    tensors: Any = {name: None if v[0] is None else fn(*v) for name, v in columns.items()}
    carry = {key: fn(*(state._carry[key] for state in states)) for key in states[0]._carry}
    marks = [state._started for state in states]
    started = False if False in marks else None if None in marks else True
    if any(state._root is not None for state in states):
        roots = (torch.zeros_like(s.cov) if s._root is None else s._root for s in states)
        tensors["_root"] = fn(*roots)
    return FilterState(
        **tensors, _carry=carry, _started=started, _support_key=states[0]._support_key
    )


def batched(state: FilterState) -> FilterState:
    return state if state.mean.ndim == 2 else combine(lambda value: value.unsqueeze(0), state)


def unbatched(state: FilterState) -> FilterState:
    return combine(lambda value: value.squeeze(0), state)
