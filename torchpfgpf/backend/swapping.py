"""Giving parameters other values for a while, even where a function closes over them."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor


@contextmanager
def swapped(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Each key holds its value meanwhile. Only its ``data`` change, so no graph is spoiled."""
    kept = {tensor: tensor.data for tensor in values}
    try:
        for tensor, value in values.items():
            tensor.data = value
        yield
    finally:
        for tensor, data in kept.items():
            tensor.data = data
