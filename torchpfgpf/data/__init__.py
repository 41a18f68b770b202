"""Reading observations from files as people save them, and writing tables of results."""

from .columns import Columns
from .recording import Recording, read

__all__ = ["Columns", "Recording", "read"]
