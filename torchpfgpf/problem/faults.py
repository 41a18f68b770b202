"""What can go wrong inside a step, recorded on the device instead of raised."""

import torch
from torch import Tensor

from ..numerics.linalg import all_finite

# The position of a message is its code, and saved states hold codes: only ever append.
MESSAGES = {
    "none": "",
    "z": "`z` is infinite (write NaN for a missing value)",
    "inputs": "`inputs` is NaN or infinite",
    "prior": "`prior` is not finite, or its `cov` is not symmetric positive semi-definite",
    "observed": "the observation depends on a state coordinate that `observed` leaves out",
    "transition": "`transition` returned NaN or infinity",
    "transition cov": "the transition's `cov` is not finite, symmetric and positive semi-definite",
    "transition density": (
        "this filter needs the transition density, but the transition's `cov` is singular; "
        "add process noise, or use PFGPF or BootstrapFilter"
    ),
    "observation": "`observation` (or its Jacobian) returned NaN or infinity",
    "observation cov": "the observation's `cov` is not finite, symmetric and positive definite",
    "partial": (
        "`z` is partly missing, but the marginals of the observation's distribution are not "
        "known; mark the whole step as missing, or use independent components"
    ),
    "impossible": "`z` has probability zero under the observation model, at every particle",
    "proposal": "`proposal` returned NaN or infinity",
    "overflow": "the belief overflowed or lost its precision; try float64, or rescale the model",
}
_CODES = {name: code for code, name in enumerate(MESSAGES)}


class Faults:
    """The first fault of each sequence in one step."""

    def __init__(self, like: Tensor) -> None:
        self.code = torch.zeros(len(like), dtype=torch.long, device=like.device)

    def require(self, name: str, good: Tensor) -> None:
        """Record ``name`` for the sequences where ``good`` [B] is false."""
        self.code = self.code.masked_fill(~good & (self.code == 0), _CODES[name])

    def require_finite(self, name: str, value: Tensor) -> None:
        self.require(name, all_finite(value))

    def absorb(self, members: "Faults") -> None:
        """Take over the faults of a batch that holds several members for each sequence."""
        codes = members.code.reshape(len(self.code), -1)
        # An observation is impossible only if it is so for every member.
        excused = (codes == _CODES["impossible"]) & (codes == 0).any(-1, keepdim=True)
        code = codes.masked_fill(excused, 0).amax(-1)
        self.code = torch.where(self.code == 0, code, self.code)


def describe(code: int) -> str:
    return list(MESSAGES.values())[code]
