"""Reading the checkpoints that `FilterModule` writes."""

from typing import Any

from ..files import PathLike, check_version, load_tensors
from ..filters.base import Filter

FORMAT_VERSION = 1
SECTION = "torchpfgpf"


def own_section(checkpoint: dict[str, Any]) -> dict[str, Any]:
    section = checkpoint.get(SECTION, {})
    check_version(section.get("format_version"), FORMAT_VERSION, "a torchpfgpf checkpoint")
    return section


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    checkpoint = load_tensors(path, "a checkpoint")
    own_section(checkpoint)
    return checkpoint


def load_weights(filter: Filter, path: PathLike) -> Filter:
    """Load a checkpoint's model, and proposal, into ``filter`` and return it.

    The filter may be of another kind than the one that was trained. If it has no proposal,
    it takes the model alone.
    """
    saved = {
        name.removeprefix("filter."): value
        for name, value in read_checkpoint(path)["state_dict"].items()
    }
    own = filter.state_dict()
    if getattr(filter, "proposal", None) is None:
        saved = {name: value for name, value in saved.items() if not name.startswith("proposal.")}
    # Checked first, so that a mismatch leaves the filter as it was.
    shapes = [{name: tuple(value.shape) for name, value in side.items()} for side in (saved, own)]
    for name in sorted({*saved, *own}):
        if shapes[0].get(name) != shapes[1].get(name):
            raise ValueError(
                f"{path} does not fit this model: {name!r} is "
                f"{shapes[0].get(name, 'absent')} in the "
                f"checkpoint, but {shapes[1].get(name, 'absent')} in the filter"
            )
    filter.load_state_dict(saved)
    return filter
