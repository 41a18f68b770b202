"""Reading the checkpoints that `FilterModule` writes."""

from typing import Any

from torch import nn

from ..files import PathLike, check_version, load_tensors
from ..models.values import Array
from ..runtime.base import Filter

FORMAT_VERSION = 1
SECTION = "torchpfgpf"


def own_section(checkpoint: dict[str, Any]) -> dict[str, Any]:
    section = checkpoint.get(SECTION, {})
    check_version(section.get("format_version"), FORMAT_VERSION, "a torchpfgpf checkpoint")
    return section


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
