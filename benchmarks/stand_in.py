"""The CPU in an accelerator's place: the package takes that one's branches, and its reads show."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from torch.overrides import TorchFunctionMode

_READS = {"item", "bool", "int", "float", "index", "tolist", "nonzero", "cpu", "numpy", "equal"}


@contextmanager
def as_accelerator() -> Iterator[None]:
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("torchpfgpf") and "reads_are_free" in vars(module):
                stack.enter_context(mock.patch.object(module, "reads_are_free", lambda like: False))
        yield


class Reads(TorchFunctionMode):
    """Lists the calls within it that would bring a value to the host."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if fn.__name__.strip("_") in _READS and fn.__name__ not in ("float", "int", "bool"):
            self.found.append(fn.__name__)
        return fn(*args, **kwargs or {})
