"""The law of several named sensors, whose readings are independent given the state."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..laws import Density, GaussianLaw
from ..numerics.layout import Layout
from ..numerics.noise import Noise
from ..numerics.small import transposed

Part = GaussianLaw | Density
Difference = Callable[[Tensor, Tensor], Tensor]


def wanted(names: Iterable[str], layout: Layout | None) -> list[str]:
    """Of a model's sensors, those that the data hold."""
    if layout is None or layout.names is None:
        return sorted(names)
    if unknown := [name for name in layout.names if name not in names]:
        raise ValueError(f"`z` holds {unknown}, but the model's sensors are {sorted(names)}")
    return list(layout.names)


def joint_law(
    parts: Mapping[str, Part], wraps: Mapping[str, Difference] | None = None
) -> "GaussianLaw | JointLaw":
    """``wraps`` has the differences of those sensors that read angles."""
    law = JointLaw(parts, wraps or {})
    if all(isinstance(part, GaussianLaw) and part.noise.is_diagonal for part in parts.values()):
        moments = law.moments()
        assert moments is not None
        return GaussianLaw(*moments, law.layout)
    return law


class JointLaw(Density):
    def __init__(self, parts: Mapping[str, Part], wraps: Mapping[str, Difference]) -> None:
        self.parts, self.wraps = parts, wraps
        self.sizes = [part.size for part in parts.values()]
        self.size = sum(self.sizes)
        self.layout = Layout.of(
            {k: (v.size,) if v.layout is None else v.layout.shapes[0] for k, v in parts.items()}
        )

    def moments(self) -> tuple[Tensor, Noise] | None:
        return self._side_by_side([part.moments() for part in self.parts.values()])

    def guide(self) -> tuple[Tensor, Noise] | None:
        return self._side_by_side([part.guide() for part in self.parts.values()])

    def _side_by_side(
        self, found: list[tuple[Tensor, Noise] | None]
    ) -> tuple[Tensor, Noise] | None:
        known = [pair for pair in found if pair is not None]
        if len(known) < len(found):
            return None
        means, noises = [pair[0] for pair in known], [pair[1] for pair in known]
        lead = [max(noise.cov.shape[axis] for noise in noises) for axis in (0, 1)]
        if all(noise.is_diagonal for noise in noises):
            cov = torch.cat([noise.cov.expand(*lead, -1) for noise in noises], -1)
            return torch.cat(means, -1), Noise(cov)
        rows, done = [], 0
        for noise, size in zip(noises, self.sizes, strict=True):
            rows.append(pad(noise.matrix().expand(*lead, -1, -1), (done, self.size - done - size)))
            done += size
        return torch.cat(means, -1), Noise(torch.cat(rows, -2))

    def sample(self, generator: Generator | None) -> Tensor:
        return torch.cat([part.sample(generator) for part in self.parts.values()], -1)

    def has_marginal(self, present: Tensor) -> Tensor | None:
        pairs = zip(self.parts.values(), present.split(self.sizes, -1), strict=True)
        found = [law.has_marginal(mask) for law, mask in pairs if isinstance(law, Density)]
        known = [flags for flags in found if flags is not None]
        return torch.stack(known).all(0) if known else None

    def terms(self, value: Tensor, present: Tensor | None) -> Tensor:
        masks = [None] * len(self.sizes) if present is None else present.split(self.sizes, -1)
        found = []
        for name, z, mask in zip(self.parts, value.split(self.sizes, -1), masks, strict=True):
            law, wrap = self.parts[name], self.wraps.get(name)
            if wrap is not None and (guide := law.guide()) is not None:
                z = z + (guide[0] + wrap(z, guide[0]) - z).detach()
            if isinstance(law, Density):
                terms = law.terms(z, mask)
            else:
                residual = z - law.mean if mask is None else torch.where(mask, z - law.mean, 0.0)
                terms = law.noise.whitener(mask).log_prob(transposed(residual))
            found.append(terms if terms.ndim == 3 else terms.unsqueeze(-1))
        return torch.cat(found, -1)
