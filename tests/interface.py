"""A release's public interface, as plain data. Run in its checkout, this prints it as JSON."""

import dataclasses
import importlib
import inspect
import json

MODULES = ("", ".models", ".metrics", ".plots", ".data", ".training")


def arguments(fn):
    """Each argument's name, kind, and whether it may be left out."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else 'optional'}"
        for p in inspect.signature(fn).parameters.values()
    ]


def members(kind):
    """The public attributes that the package itself gives a class, and not torch or Lightning."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchpfgpf")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    return sorted(names)


def examples():
    """Objects whose attributes a program may read. The first release could build them all."""
    pf = importlib.import_module("torchpfgpf")
    ready = "Acoustic", "Lorenz96", "RangeOnly", "SensorNetwork", "StochasticVolatility"
    model = pf.models.LinearGaussian(1.0, 1.0, 1.0, 1.0)
    filters = "EKF", "UKF", "GPF", "PFGPF", "PFGSPF", "PFPF", "BootstrapFilter", "FlowFilter"
    return [
        *(getattr(pf.models, name)() for name in ready),
        *(getattr(pf, name)(model) for name in filters),
        *(model, model.prior, model.transition, model.observation),
        *(pf.Transition(abs), pf.Observation(abs), pf.LearnableCovariance(1.0)),
        *(pf.EDH(), pf.LEDH(), pf.NeuralFunction(1), pf.SplineProposal(1, 1)),
        pf.training.FilterModule(pf.EKF(model)),
        pf.training.SequenceData([[[1.0]], [[2.0]]]),
    ]


def attributes(value):
    held = (vars(value), *(vars(value).get(k, {}) for k in ("_modules", "_buffers", "_parameters")))
    return sorted(name for names in held for name in names if not name.startswith("_"))


def exported(module):
    if hasattr(module, "__all__"):
        return module.__all__
    own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    return [name for name in own if not name.startswith("_")]


def interface():
    """For each dotted name its arguments, or None if it is not called."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torchpfgpf{suffix}")
        for name in exported(module):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, BaseException)
            found[path] = arguments(value) if callable(value) and not is_error else None
            for member in members(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                found[f"{path}.{member}"] = (
                    arguments(part) if inspect.isroutine(part) and callable(part) else None
                )
    for value in examples():
        found |= dict.fromkeys(f"{type(value).__name__}().{name}" for name in attributes(value))
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
