"""The CPU in an accelerator's place: the package takes that one's branches, and its reads show."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from torch import Tensor
from torch.overrides import TorchFunctionMode

_READS = {"item", "bool", "int", "float", "index", "tolist", "nonzero", "cpu", "numpy", "equal"}


def _everywhere(stack: ExitStack, name: str, value: Any) -> None:
    for path, module in list(sys.modules.items()):
        if path.startswith("torchpfgpf") and name in vars(module):
            stack.enter_context(mock.patch.object(module, name, value))


@contextmanager
def as_accelerator() -> Iterator[None]:
    with ExitStack() as stack:
        _everywhere(stack, "reads_are_free", lambda like: False)
        yield


@contextmanager
def as_captured(takes_branches: bool) -> Iterator[list[Tensor]]:
    """As within a CUDA graph's capture. Its conditional nodes all run or are all skipped, and their
    flags are listed."""
    flags: list[Tensor] = []

    def only_if(flag: Tensor, body: Callable[[], object]) -> None:
        flags.append(flag)
        if takes_branches:
            body()

    with as_accelerator(), ExitStack() as stack:
        _everywhere(stack, "is_capturing", lambda like: True)
        _everywhere(stack, "can_branch", lambda like: True)
        _everywhere(stack, "only_if", only_if)
        yield flags


class Reads(TorchFunctionMode):
    """Lists the calls within it that would bring a value to the host."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if fn.__name__.strip("_") in _READS and fn.__name__ not in ("float", "int", "bool"):
            self.found.append(fn.__name__)
        return fn(*args, **kwargs or {})
