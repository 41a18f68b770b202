"""The name under which states of format 1 were pickled."""

from ..runtime.state import FilterState

__all__ = ["FilterState"]
