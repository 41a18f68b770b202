"""The arguments that `PFGPF` and `PFGSPF` share, which they hand to the policy."""

from ..flows.flow import DefaultFlow, Flow, checked_flow
from ..loop.algorithm import Algorithm
from ..proposals.learned import Proposal
from ..proposals.mixture import anchor_counts
from ..updates.gradient import Gradient
from ..updates.policy import Policy


class FlowOptions(Algorithm):
    gradient: Gradient
    # The defaults also serve pickles that are older than an option.
    joint_update: bool | None = None
    bounded_cost = False
    _anchors_given = True

    def _take(self, flow: Flow | None, num_anchors: int | None, joint_update: bool | None) -> None:
        if joint_update is not None and not isinstance(joint_update, bool):
            raise TypeError(f"`joint_update` must be True, False or None, not {joint_update!r}")
        self.flow, self.joint_update = checked_flow(flow), joint_update
        self._anchors = anchor_counts(self.model, self.flow, num_anchors, self.num_particles)
        self._anchors_given = num_anchors is not None

    def _stops_early(self) -> bool:
        return super()._stops_early() or bool(self.joint_update)

    def _follows_jumps(self) -> bool:
        is_free = isinstance(self.flow, DefaultFlow) and (self.model.exchangeable or 1) == 1
        return is_free and not self.bounded_cost if self.joint_update is None else self.joint_update

    def _remedy_for_collapse(self) -> str:
        if not isinstance(self.flow, DefaultFlow):
            return "Try more particles, more flow steps, or the default PFGPF"
        return "Try more particles" + ", or leave `bounded_cost` out" * self.bounded_cost

    def _policy(self, proposal: Proposal | None = None, blocks: int = 1) -> Policy:
        flow = None if isinstance(self.flow, DefaultFlow) else self.flow
        anchors = self._anchors, self._anchors_given
        return Policy(
            *(self.num_particles, flow, *anchors, proposal),
            *(self.joint_update, self.gradient, blocks, self.bounded_cost),
        )
