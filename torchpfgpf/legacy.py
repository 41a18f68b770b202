"""What only earlier releases need: the module names in their pickles, and members of a flow."""

import sys
from types import ModuleType, SimpleNamespace

from .flows.flow import LEDH, DefaultFlow, Flow, transport
from .models import arrays, functions, values
from .proposals import learned, mixture
from .runtime import diagnostics, fusion, results, state


def register() -> None:
    # `GPF.__setstate__` takes what it needs out of a scheme.
    schemes = ModuleType("schemes")
    vars(schemes).update(MomentScheme=SimpleNamespace, PublishedScheme=SimpleNamespace)
    moved = {"filters": (diagnostics, fusion, results, schemes, state), "flows": (learned, mixture)}
    for folder, modules in moved.items():
        for module in modules:
            sys.modules[f"{__package__}.{folder}.{module.__name__.rpartition('.')[2]}"] = module
    vars(values).update(Array=arrays.Array, Map=functions.Map, UserFunction=functions.UserFunction)
    members = {
        "_among": lambda self, anchors, first: self,
        "_is_local": property(lambda flow: isinstance(flow, LEDH)),
        "_settles": property(lambda flow: isinstance(flow, DefaultFlow)),
        "_transport": transport,
    }
    for name, member in members.items():
        setattr(Flow, name, member)
