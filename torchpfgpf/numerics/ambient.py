"""torch's process-wide settings, which a filter borrows and gives back, from any thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode


class _Own(threading.local):
    generator: Generator | None = None  # That of the call which this thread is in.
    lent: Any = None  # The one that stands in for the global one just now.
    unvalidated = 0


_own = _Own()
_global_generator, _settings = threading.RLock(), threading.Lock()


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


class _Validation:
    """Stands in for the switch of ``torch.distributions`` while any thread has turned it off."""

    users = 0

    def __get__(self, *_: object) -> bool:
        return not _own.unvalidated


_validation = _Validation()


class _Filled(TorchFunctionMode):
    """A distribution copies each Python number to the device, and waits. Filling does neither."""

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if fn is torch.tensor and args and type(args[0]) in (int, float) and kwargs.get("dtype"):
            return torch.full((), *args, **kwargs)
        return fn(*args, **kwargs)


class Unvalidated:
    """Within it, this thread's distributions for tensors ``like`` that do not wait for the host."""

    def __init__(self, like: Tensor) -> None:
        # The compiler switches the checks off itself.
        self.is_eager = not torch.compiler.is_dynamo_compiling()
        self.mode = _Filled() if self.is_eager and not like.is_cpu else None

    def __enter__(self) -> None:
        if not self.is_eager:
            return
        _own.unvalidated += 1
        with _settings:
            _validation.users += 1
            if Distribution._validate_args is True:
                Distribution._validate_args = _validation  # type: ignore[assignment]
        if self.mode is not None:
            self.mode.__enter__()

    def __exit__(self, *error: Any) -> None:
        if not self.is_eager:
            return
        if self.mode is not None:
            self.mode.__exit__(*error)
        _own.unvalidated -= 1
        with _settings:
            _validation.users -= 1
            if not _validation.users and vars(Distribution)["_validate_args"] is _validation:
                Distribution._validate_args = True
