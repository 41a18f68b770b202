"""What can go wrong inside a step, recorded on the device instead of raised."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics.linalg import all_finite

# The position of a message is its code, and saved states hold codes: only ever append.
MESSAGES = {
    "none": "",
    "z": "`z` is infinite (write NaN for a missing value)",
    "inputs": "`inputs` is NaN or infinite; only one that missing readings alone use may be NaN",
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
    "heavy prior": (
        "`prior` has no finite mean and variance, which this filter needs; use PFGPF or "
        "BootstrapFilter"
    ),
    "elementwise": "the observation says `elementwise`, but a reading depends on other coordinates",
}
CODES = {name: code for code, name in enumerate(MESSAGES)}


Evidence = Tensor | Callable[[], Tensor]


class Faults:
    """The checks of one step, in order. Most cost nothing until `code` is asked for."""

    def __init__(self) -> None:
        self.checks: list[tuple[int, Evidence] | Callable[[], Tensor]] = []
        self.required: list[Tensor] = []

    def require(self, name: str, good: Tensor) -> None:
        """``name`` is the fault where ``good`` [B] is false, however sound the result looks."""
        self.required.append(good)
        self.suspect(name, lambda: good)

    def suspect(self, name: str, evidence: Evidence) -> None:
        """A fault that leaves the result NaN or infinite, and so need be sought only then.

        ``evidence`` is a tensor [B, ...] that must be finite, or a function that says which
        sequences [B] are good.
        """
        self.checks.append((CODES[name], evidence))

    def excuse(self, since: int, names: tuple[str, ...], where: Tensor) -> None:
        """Of the checks from number ``since`` on, those ``names`` do not count ``where`` [B]."""
        part = Faults()
        part.checks, self.checks = self.checks[since:], self.checks[:since]

        def code() -> Tensor:
            found = part.code(where)
            named = torch.stack([found == CODES[name] for name in names]).any(0)
            return found.masked_fill(named & where, 0)

        self.checks.append(code)

    def include(self, part: "Faults", code: Callable[[], Tensor]) -> None:
        """Take over the checks of a ``part`` of the step, with its ``code`` for this batch."""
        self.checks.append(code)
        if part.required:
            self.required.append(code() == 0)

    def code(self, like: Tensor) -> Tensor:
        """The first fault [B] of each of the sequences of ``like``, or zero."""
        code = torch.zeros(len(like), dtype=torch.long, device=like.device)
        with torch.no_grad():
            for check in reversed(self.checks):
                if isinstance(check, tuple):
                    found, evidence = check
                    good = all_finite(evidence) if isinstance(evidence, Tensor) else evidence()
                    code = code.masked_fill(~good, found)
                else:
                    inner = check()
                    code = torch.where(inner == 0, code, inner)
        return code

    def absorb(self, members: "Faults", like: Tensor) -> None:
        """Take over the faults of a batch that has the G members of ``like`` [B, G] in a row."""
        codes = members.code(like.flatten()).view(like.shape)
        # An observation is impossible only if it is so for every member.
        excused = (codes == CODES["impossible"]) & (codes == 0).any(-1, keepdim=True)
        code = codes.masked_fill(excused, 0).amax(-1)
        self.checks.append(lambda: code)
        self.required.append(code == 0)


def describe(code: int) -> str:
    return list(MESSAGES.values())[code]
