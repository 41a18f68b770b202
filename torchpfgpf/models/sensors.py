"""Several observations under their names, as one."""

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ..laws import Density, GaussianLaw
from ..numerics.layout import Layout
from .joint import joint_law, wanted
from .observation import BaseObservation


class ObservationDict(BaseObservation):
    """What a model makes of a dict of observations. ``[name]`` gives one of them."""

    names: Sequence[str] = ()
    _sizes: Mapping[str, int] = {}  # Of the sensors in the latest law.

    def __init__(self, parts: Mapping[str, BaseObservation]) -> None:
        for name, part in parts.items():
            if not isinstance(part, BaseObservation) or isinstance(part, ObservationDict):
                raise TypeError(
                    f"the sensor {name!r} must be a GaussianObservation, an Observation or a "
                    f"LogLikelihood, not {type(part).__name__}"
                )
            if part.jacobian is not None or part.elementwise:
                raise ValueError(
                    f"the sensor {name!r} has `jacobian` or `elementwise`, which are for a model's "
                    "only observation"
                )
        if not parts:
            raise ValueError("`observation` must hold at least one sensor")
        read = [part._positions["observed"] for part in parts.values()]
        observed = None if None in read else sorted({i for each in read for i in each or ()})
        has_angles = any(part.angles is not None for part in parts.values())
        super().__init__(None, observed, [0] if has_angles else None, False)
        # The names stay out of the module's keys, where "keys" or "a.b" would be refused.
        self.names = sorted(parts)
        self.parts = nn.ModuleDict(
            {f"_{name}".replace(".", "_"): parts[name] for name in self.names}
        )

    def __getitem__(self, name: str) -> BaseObservation:
        return cast(BaseObservation, list(self.parts.values())[self.names.index(name)])

    def _place(self, device: torch.device) -> None:
        super()._place(device)
        for name in self.names:
            self[name]._place(device)

    def _arrange(self, layout: Layout | None, size: int | None) -> None:
        super()._arrange(layout, size)
        for name in wanted(self.names, layout):
            own = None if layout is None or layout.names is None else layout.part(name)
            self[name]._arrange(own, None)

    def forward(self, x: Tensor, inputs: Tensor | None) -> GaussianLaw | Density:
        laws = {name: self[name](x, inputs) for name in wanted(self.names, self._layout)}
        if self.angles is None:
            return joint_law(laws)
        self._sizes = {name: law.size for name, law in laws.items()}
        return joint_law(laws, {k: self[k]._difference for k in laws if self[k].angles is not None})

    def _difference(self, a: Tensor, b: Tensor) -> Tensor:
        if self.angles is None:
            return a - b
        parts = zip(self._sizes, (a - b).split(list(self._sizes.values()), -1), strict=True)
        return torch.cat([self[name]._difference(v, torch.zeros_like(v)) for name, v in parts], -1)
