"""What a function does with the state, found by following one call through torch's operators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions.constraints import Constraint
from torch.overrides import TorchFunctionMode

from ..backend.internals import base_of, tree_leaves
from ..backend.validation import is_validating
from ..numerics.derivatives import Mode
from ..numerics.support import Support

# Through these, a value follows the state in a way that its gradient does not show.
_JUMPS = {"round", "floor", "ceil", "trunc", "fix", "frac", "sign", "sgn", "heaviside"}
_JUMPS |= {"remainder", "fmod", "mod", "floordiv", "floor_divide"}
_ESCAPES = {"numpy", "array", "tolist", "item"}
# Through these, a tensor's value reaches Python, which may then choose other operators.
_READS = {*_ESCAPES, "bool", "int", "float", "index", "equal", "allclose", "is_nonzero"}
# These keep a value affine in the state: the first always, and products if one factor alone has it.
_AFFINE = {"add", "radd", "iadd", "sub", "rsub", "isub", "neg", "pos", "sum", "mean", "diff", "get"}
_AFFINE |= {"getitem", "setitem", "select", "narrow", "index_select", "gather", "unbind", "where"}
_AFFINE |= {
    "split",
    "chunk",
    "tensor_split",
    "cat",
    "concat",
    "concatenate",
    "stack",
    "hstack",
    "pad",
}
_AFFINE |= {"view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "roll"}
_AFFINE |= {"unsqueeze", "transpose", "permute", "movedim", "flip", "expand", "expand_as", "repeat"}
_AFFINE |= {
    "broadcast_tensors",
    "to",
    "type_as",
    "float",
    "double",
    "clone",
    "contiguous",
    "cumsum",
}
_QUOTIENTS = {"div", "truediv", "itruediv", "divide"}
_PRODUCTS = {"mul", "rmul", "imul", "matmul", "rmatmul", "mm", "bmm", "linear", "einsum", "conv1d"}
_PRODUCTS |= {"tensordot", "inner", "mv"}


class Traits(NamedTuple):
    """The defaults are what is safe to assume of a function that has not been called."""

    operators: frozenset[str] = frozenset()  # Those that the state reaches.
    branches: bool = True  # Whether Python reads a value that its arguments gave.
    reads_state: bool = True
    has_weights: bool = False  # Whether it uses a parameter that is a matrix or a kernel.
    has_slope: bool = False  # Whether its gradient by the state can steer a flow,
    is_smooth: bool = False  # and whether that gradient tells all of how it changes.
    has_variance: bool = True  # False if it gives a distribution that has none.
    has_moments: bool = False  # Whether it gives a distribution with a known mean and covariance.
    derivative: Mode = "reverse"
    takes_far_states: bool = True  # False if it raises where the belief has no mass.
    is_count: bool = False  # Whether it draws states that are whole numbers from zero on,
    is_label: bool = False  # and whether those only name things.
    is_affine: bool = False  # Whether all that it works out is affine in the state.
    has_second_derivative: bool = False  # Whether autograd can differentiate its gradient.
    support: Support | None = None  # That of the distribution of states that it gives.
    readings: Constraint | None = None  # The fixed support of the distribution of readings.


class Trace(TorchFunctionMode):
    """Within it, notes the operators that the states reach, and the parameters in use."""

    def __init__(self) -> None:
        super().__init__()
        self.reached: dict[int, Tensor] = {}
        self.derived: dict[int, Tensor] = {}  # From any argument, and not only from the states.
        self.parameters: dict[int, Tensor] = {}
        self.operators: set[str] = set()
        self.is_affine, self.branches = True, False
        self.is_scoring = False  # Whether the function has returned, and its `log_prob` is running.

    def following(self, arguments: list[Any]) -> "Trace":
        """The states come first."""
        self.reached[id(arguments[0])] = arguments[0]
        self.derived |= {id(value): value for value in tree_leaves(arguments)}
        return self

    def __torch_function__(
        self, fn: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = fn(*args, **(kwargs or {}))
        if is_validating():
            return result
        given = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        made = [value for value in tree_leaves(result) if isinstance(value, Tensor)]
        name = getattr(fn, "__name__", "").strip("_")
        made += given[:1] if name == "setitem" else []
        if made:
            self.parameters |= {id(v): v for v in given if isinstance(v, nn.Parameter)}
        if any(id(value) in self.derived for value in given):
            self.derived |= {
                id(v): v for value in made for v in (value, base_of(value)) if v is not None
            }
            self.branches |= not made and name in _READS and not self.is_scoring
        sources = given[:1] if name == "to" or name.endswith("_as") else given
        is_reached = any(id(value) in self.reached for value in sources)
        if not is_reached or name.startswith("new_") or name.endswith("_like"):
            return result
        if name == "broadcast_tensors":  # Each result is of one argument alone.
            made = [v for v, origin in zip(made, given, strict=True) if id(origin) in self.reached]
        if made and not (torch.is_grad_enabled() and any(v.is_floating_point() for v in made)):
            name = "detach"  # So is a comparison, an index, or work under no_grad.
        if made or name in _ESCAPES:
            self.operators.add("edge" if self.is_scoring and name == "detach" else name)
            self.is_affine &= self.is_scoring or self._keeps_affine(name, given)
        for value in made:
            self.reached |= {id(v): v for v in (value, base_of(value)) if v is not None}
        return result

    def _keeps_affine(self, name: str, given: list[Tensor]) -> bool:
        reached = [id(value) in self.reached for value in given]
        is_linear = name in _PRODUCTS or (name in _QUOTIENTS and reached[0])
        return name in _AFFINE or (is_linear and sum(reached) == 1)

    def traits(self, value: Any, registered: list[Tensor]) -> Traits:
        """Of the call that gave ``value``. TorchScript shows only its ``registered`` parameters."""
        used = self.parameters | {id(weight): weight for weight in registered}
        has_weights = any(weight.ndim > 1 for weight in used.values())
        operators = frozenset(self.operators)
        has_slope = not operators & {"edge", *_ESCAPES, *_JUMPS}
        if self.branches:  # With other arguments it may use other operators.
            return Traits(operators, has_weights=has_weights, has_slope=has_slope)
        # A comparison may make a jump, or only a kink. Taking it for a jump is right for both.
        is_smooth = has_slope and "detach" not in operators
        reads_state = bool(operators) or id(value) in self.reached
        found = operators, False, reads_state, has_weights, has_slope, is_smooth
        return Traits(*found, is_affine=self.is_affine)
