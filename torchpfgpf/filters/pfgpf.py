"""The Gaussian particle filter, with and without a particle flow."""

from torch import Generator, Tensor

from ..flows.flow import LEDH, Flow, checked_flow
from ..flows.learned import Proposal
from ..flows.mixture import AnchorCounts, anchor_counts
from ..models.state_space import StateSpaceModel
from ..models.values import positive_int
from .context import Step, Update
from .gaussian import GaussianFilter
from .importance import Gradient, checked_gradient
from .kalman import Kalman, checked_kalman
from .schemes import MomentScheme, PublishedScheme
from .state import FilterState


class GPF(GaussianFilter):
    """The Gaussian particle filter of Kotecha and Djuric (2003).

    Particles are drawn from the Gaussian predictive and weighted by the likelihood.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        proposal: a learned map that moves the particles before they are weighted.
        gradient: ``"importance"`` holds the particles still under autograd; ``"pathwise"``
            differentiates through them.
        fused: compile each step with ``torch.compile``.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        proposal: Proposal | None = None,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, fused=fused)
        if proposal is not None and not isinstance(proposal, Proposal):
            raise TypeError(f"`proposal` must be a Proposal, not {type(proposal).__name__}")
        self.num_particles = positive_int(num_particles, "num_particles", 2)
        self.proposal = proposal
        self.gradient = checked_gradient(gradient)
        self.flow: Flow | None = None
        self._scheme: MomentScheme | PublishedScheme = MomentScheme(AnchorCounts(1, 1))

    def _carry_shapes(self) -> dict[str, tuple[int, ...]]:
        return self._scheme.carry_shapes(self.num_particles, self.model.state_size)

    def _first_carry(self, state: FilterState, generator: Generator | None) -> dict[str, Tensor]:
        return self._scheme.first_carry(self.model, state, self.num_particles, generator)

    def _advance(self, state: FilterState, step: Step) -> Update:
        return self._scheme.advance(
            state, step, self.num_particles, self.gradient, self.flow, self.proposal
        )


class PFGPF(GPF):
    """The particle flow Gaussian particle filter of Comandur, Li and Nannuru.

    A flow carries the Gaussian predictive toward the posterior, and importance weights correct
    what it misses. This default departs from the paper where that measures better;
    `as_published` does not.

    Args:
        model: the state-space model.
        num_particles: particles for each sequence.
        flow: ``LEDH()``, the default, or ``EDH()``.
        num_anchors: how many flows `LEDH` runs; by default 256 at the first step, and then 64,
            or more with over 4,096 particles. There are fewer where
            more than 16 coordinates are observed or particles are scarce.
        proposal: a learned map that moves the particles after the flow.
        gradient: ``"importance"`` holds the particles still under autograd, which is cheap and
            stable. ``"pathwise"`` differentiates through the flow, for smooth problems.
        fused: compile each step with ``torch.compile``.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 512,
        *,
        flow: Flow | None = None,
        num_anchors: int | None = None,
        proposal: Proposal | None = None,
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> None:
        super().__init__(model, num_particles, proposal=proposal, gradient=gradient, fused=fused)
        self.flow = checked_flow(flow)
        self._scheme = MomentScheme(anchor_counts(model, self.flow, num_anchors, num_particles))

    @classmethod
    def as_published(
        cls,
        model: StateSpaceModel,
        num_particles: int = 500,
        *,
        flow: Flow | None = None,
        kalman: Kalman = "ekf",
        gradient: Gradient = "importance",
        fused: bool = False,
    ) -> "PFGPF":
        """Algorithm 1 of the paper, to the letter.

        Args:
            model: the state-space model.
            num_particles: particles for each sequence; more than the state has coordinates.
            flow: by default the paper's, ``LEDH(29, integrator="euler")``.
            kalman: ``"ekf"`` or ``"ukf"``, the filter that supplies the flow's covariance.
            gradient: as for `PFGPF`.
            fused: compile each step with ``torch.compile``.
        """
        flow = LEDH(integrator="euler") if flow is None else flow
        published = cls(model, num_particles, flow=flow, gradient=gradient, fused=fused)
        if num_particles <= model.state_size:
            raise ValueError(
                f"Algorithm 1 inverts the particles' sample covariance, which is singular with "
                f"{num_particles} particles in {model.state_size} dimensions; raise "
                "`num_particles`, or use the default PFGPF"
            )
        published._scheme = PublishedScheme(checked_kalman(kalman))
        return published
