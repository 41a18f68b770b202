"""The checkpoints that `FilterModule` writes, and their older formats."""

from functools import partial
from types import NoneType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backend.internals import tree_leaves, tree_map_only
from ..files import PathLike, check_version, load_tensors
from ..filters.base import Filter
from ..models.arrays import Array
from ..models.neural import NeuralFunction
from ..pickles import EARLIER_NETWORK

FORMAT_VERSION = 2
SECTION = "torchpfgpf"
# What format 1 did not hold: it resumes at the start of an epoch, with the module's own makers.
_SINCE_FORMAT_2: dict[str, Any] = {"cursor": None, "carried": [], "beliefs": None, "makers": {}}


def own_section(checkpoint: dict[str, Any]) -> dict[str, Any]:
    section = checkpoint.get(SECTION, {})
    check_version(section.get("format_version"), FORMAT_VERSION, "a torchpfgpf checkpoint")
    return _SINCE_FORMAT_2 | section


def added_arrays(module: nn.Module) -> dict[str, Tensor]:
    """What weights from before these arrays existed imply that they are."""
    added = {}
    for name, part in module.named_modules():
        if isinstance(part, Array) and part.if_absent is not None:
            added[f"{name}.value"] = torch.full_like(part.value, part.if_absent)
        elif isinstance(part, NeuralFunction):
            earlier = EARLIER_NETWORK.items()
            added |= {f"{name}.{key}": torch.full_like(part.gain, value) for key, value in earlier}
    return added


def make_room(checkpoint: dict[str, Any], module: nn.Module, trained: list[nn.Parameter]) -> None:
    """Give the stored optimiser a fresh place for each ``trained`` weight that is newer than it."""
    absent = added_arrays(module).keys() - checkpoint["state_dict"].keys()
    new = {id(weight) for name, weight in module.named_parameters() if name in absent}
    for optimizer in checkpoint.get("optimizer_states", ()) if new else ():
        numbers = optimizer["param_groups"][0]["params"]
        for place, weight in enumerate(trained):
            if id(weight) in new:
                numbers.insert(place, len(trained) + place)


def count_windows_as_steps(checkpoint: dict[str, Any]) -> None:
    """Format 1 made its updates in a loop of its own, whose count Lightning keeps elsewhere. An
    epoch that it had not finished starts again."""
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if own_section(checkpoint)["format_version"] > 1 or not loop:
        return
    steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
    loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    batches = loop["epoch_loop.batch_progress"]
    if not batches["is_last_batch"]:
        batches["current"] = dict.fromkeys(batches["current"], 0)


def without_numpy(content: Any) -> Any:
    """With Python's numbers for NumPy's, which ``weights_only=True`` would refuse."""
    return tree_map_only(np.generic, np.generic.item, content)


def described(make: Any) -> dict[str, Any] | None:
    """One of torch's optimisers or schedulers with its options, if plain values can say that."""
    kind, options = (make.func, make.keywords) if isinstance(make, partial) else (make, {})
    name, options = getattr(kind, "__name__", ""), without_numpy(options)
    is_plain = all(type(v) in (bool, int, float, str, NoneType) for v in tree_leaves(options))
    if is_plain and not getattr(make, "args", ()) and _of_torch(name) is kind:
        return {"name": name, "options": dict(options)}
    return None


def rebuilt(description: dict[str, Any]) -> Any:
    return partial(_of_torch(description["name"]), **description["options"])


def _of_torch(name: str) -> Any:
    kind = getattr(torch.optim, name, None) or getattr(torch.optim.lr_scheduler, name, None)
    return kind if isinstance(kind, type) else None


def fixed_arrays(filter: Filter) -> list[str]:
    """The ``state_dict`` keys of the arrays that were given to the model as constants."""
    arrays = {name: part for name, part in filter.named_modules() if isinstance(part, Array)}
    return [
        f"{name}.value" for name, part in arrays.items() if not isinstance(part.value, nn.Parameter)
    ]


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    checkpoint = load_tensors(path, "a checkpoint")
    own_section(checkpoint)
    return checkpoint


def load_weights(filter: Filter, path: PathLike) -> Filter:
    """Load a checkpoint's model, and proposal, into ``filter`` and return it.

    The filter may be of another kind than the one that was trained; without a proposal, it takes
    the model alone. Arrays that were fixed in training, such as a prior, stay as the filter has
    them, so a trained model can be used on a run that starts elsewhere.
    """
    checkpoint = read_checkpoint(path)
    saved = {
        name.removeprefix("filter."): value for name, value in checkpoint["state_dict"].items()
    }
    own = filter.state_dict()
    if getattr(filter, "proposal", None) is None:
        saved = {name: value for name, value in saved.items() if not name.startswith("proposal.")}
    saved = added_arrays(filter) | saved
    saved |= {name: own[name] for name in own_section(checkpoint)["fixed"] if name in own}
    # Checked first, so that a mismatch leaves the filter as it was.
    shapes = [{name: tuple(value.shape) for name, value in side.items()} for side in (saved, own)]
    for name in sorted({*saved, *own}):
        if shapes[0].get(name) != shapes[1].get(name):
            raise ValueError(
                f"{path} does not fit this model: {name!r} is "
                f"{shapes[0].get(name, 'absent')} in the checkpoint, "
                f"but {shapes[1].get(name, 'absent')} in the filter"
            )
    filter.load_state_dict(saved)
    return filter
