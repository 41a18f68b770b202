"""torch's global generator, which a filter borrows and gives back, from any thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor


class _Own(threading.local):
    generator: Generator | None = None  # That of the call which this thread is in.
    lent: Any = None  # The one that stands in for the global one just now.


_own = _Own()
_global_generator = threading.RLock()


@dataclass(frozen=True)
class _DeviceGenerator:
    """The global generator of an accelerator, not all of which hand theirs out."""

    device: torch.device

    def get_state(self) -> Tensor:
        return torch.get_device_module(self.device).get_rng_state(self.device)

    def set_state(self, state: Tensor) -> None:
        torch.get_device_module(self.device).set_rng_state(state, self.device)


def default_generator(device: torch.device) -> Any:
    return torch.default_generator if device.type in ("cpu", "meta") else _DeviceGenerator(device)


@contextmanager
def as_global(generator: Generator | None) -> Iterator[None]:
    """Let ``generator`` feed code that takes none, such as ``torch.distributions``."""
    if generator is None or generator is _own.lent or generator is torch.default_generator:
        yield
        return
    shared = default_generator(generator.device)
    with _global_generator:
        saved, lent, _own.lent = shared.get_state(), _own.lent, generator
        shared.set_state(generator.get_state())
        try:
            yield
        finally:
            reached = shared.get_state()
            shared.set_state(saved)
            generator.set_state(reached)  # Last, since the two may be one.
            _own.lent = lent


def current_generator() -> Generator | None:
    return _own.generator


@contextmanager
def drawing_from(generator: Generator | None) -> Iterator[None]:
    """Make ``generator`` the current one, from which a function with dropout then draws."""
    saved, _own.generator = _own.generator, generator
    try:
        yield
    finally:
        _own.generator = saved
