"""A fit that is meant to simulate must not end worse at that than it began."""

import copy
import warnings
from typing import Any

from ..sysid.neural_system import NeuralSystem
from .segments import part_of


class StartGuard:
    """Keeps the first weights of a ``system``, which is to be trained on a ``loader``'s data."""

    def __init__(self, system: NeuralSystem, loader: Any) -> None:
        self.system, self.part = system, part_of(loader)
        self.weights = copy.deepcopy(system.state_dict())

    def settle(self) -> None:
        """Put them back, with a warning, if they simulate the recordings better than today's."""
        if self.part is None or "inputs" not in self.part.items[0]:
            return
        data = [[item[name] for item in self.part.items] for name in ("z", "inputs")]
        start = copy.deepcopy(self.system)
        start.load_state_dict(self.weights)
        before, after = (system._simulation_error(*data) for system in (start, self.system))
        if after > before:
            self.system.load_state_dict(self.weights)
            warnings.warn(
                f"the trained system's error in simulating its data is {after:.3g}, where its "
                f"start's was {before:.3g}, so it has its first weights again; checkpoints keep "
                "the trained ones. Train for longer, or use NeuralSystem.identify",
                RuntimeWarning,
                stacklevel=1,
            )
