"""Opening what earlier releases pickled: the names that their classes had, and their attributes.

A pickle names each class by its module. When a class moves, add its old place to `_MOVED`. When an
attribute changes, upgrade it here, and call that from the class's ``__setstate__``.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

State = dict[str, Any]

# The buffers with which a `NeuralFunction` from before them is the same function as it was.
EARLIER_NETWORK = {"reach": 2.0**40, "gain": 1.0}

# For each old module, those that now hold its classes.
_MOVED = {
    "fields.atlas": ["localisation.neighbour_cache"],
    "filters.diagnostics": ["loop.diagnostics"],
    "filters.fusion": ["loop.fusion"],
    "filters.results": ["loop.results"],
    "filters.schemes": [],
    "filters.state": ["loop.state"],
    "flows.learned": ["proposals.learned"],
    "flows.mixture": ["proposals.mixture"],
    "models.ready.identification.networks": ["sysid.networks"],
    "models.ready.neural_system": ["sysid.neural_system"],
    "models.tracing": [],
    "runtime.diagnostics": ["loop.diagnostics"],
    "runtime.fusion": ["loop.fusion"],
    "runtime.results": ["loop.results"],
    "runtime.state": ["loop.state"],
    "models.values": ["models.arrays", "models.functions"],
}
_RENAMED = {"Atlas": "NeighbourCache", "Dynamics": "NeuralDynamics", "Sensors": "NeuralSensors"}
# Classes that are gone. An upgrade takes what it needs from their attributes.
_GONE = {
    "MomentScheme": SimpleNamespace,
    "PublishedScheme": SimpleNamespace,
    "Traits": type("Traits", (), {"__new__": lambda *fields: None}),
}


def register_old_modules() -> None:
    for old, homes in _MOVED.items():
        module = sys.modules.setdefault(name := f"{__package__}.{old}", ModuleType(name))
        vars(module)["__getattr__"] = partial(_find, homes)


def _find(homes: list[str], name: str) -> Any:
    name = _RENAMED.get(name, name)
    for home in () if name.startswith("__") else homes:
        if name in (held := vars(import_module(f".{home}", __package__))):
            return held[name]
    if name not in _GONE:
        raise AttributeError(name)
    return _GONE[name]


def _renamed(state: State, **new_names: str) -> State:
    return {new_names.get(name, name): value for name, value in state.items()}


def gaussian_particle_filter(state: State) -> State:
    if (scheme := state.pop("_scheme", None)) is not None:
        state.update({f"_{name}": getattr(scheme, name, None) for name in ("anchors", "kalman")})
    return state


def ensemble_filter(state: State) -> State:
    return _renamed(state, _atlas="_neighbours")


def carry(state: State) -> State:
    return {"fresh": 0 * state["gain"]} | state if "gain" in state else state


def prior(state: State) -> State:
    return _renamed(state, distribution="given", is_heavy="_is_heavy")


def transition(state: State) -> State:
    return _renamed(state, reads_inputs="_reads_inputs")


def observation(state: State) -> State:
    if "_positions" not in state:
        held = {name: state["_buffers"][name] for name in ("observed", "angles")}
        state["_positions"] = {k: None if v is None else v.tolist() for k, v in held.items()}
    return state


def covariance(state: State) -> State:
    for name in ("fixed_cov", "fixed_factor"):
        state["_buffers"].pop(name, None)
    return state


def acoustic(state: State) -> State:
    return {"exchangeable": len(state["_modules"]["starts"].value)} | state


def neural_function(state: State) -> State:
    weight = state["_modules"]["network"][0].weight
    for name, value in EARLIER_NETWORK.items():
        state["_buffers"].setdefault(name, weight.new_full((), value))
    return state
