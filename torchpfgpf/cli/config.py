"""Configs: finding and reading them, and the sections that the commands share."""

import json
import pkgutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
import yaml
from jsonargparse import ArgumentParser, Namespace, get_loader

from ..data.columns import Columns
from ..files import check_version, read_text
from ..filters.base import Filter
from ..models.state_space import StateSpaceModel

FORMAT_VERSION = 1
SHARED_SECTIONS = ("model", "filter", "columns", "dtype")
FIT_SECTIONS = ("data", "method", "training", "trainer")


@dataclass
class Simulation:
    """Simulated data.

    Args:
        num_steps: the length of each sequence.
        num_sequences: how many to draw.
        model: the true system, where it differs from the model being fitted.
    """

    num_steps: int | None = None
    num_sequences: int = 1
    model: StateSpaceModel | None = None


@dataclass
class Data:
    """What to fit to. Without a file, the `simulation` section supplies the data.

    Args:
        file: a table of observations.
        split: by whole sequences, or by cutting each in time.
        fractions: the shares of training, validation and testing. By default a fifth validates,
            but maximum likelihood fits all.
        segment: train on pieces of so many steps, as a batch.
        batch_size: the most sequences, or segments, in a batch.
    """

    file: str | None = None
    split: Literal["sequence", "time"] | None = None
    fractions: tuple[float, float, float] | None = None
    segment: int | None = None
    batch_size: int = 32


def find_config(name: str) -> Path:
    """A file, or else the config of that name that comes with the package."""
    if Path(name).is_file():
        return Path(name)
    package = Path(__file__).parents[1]
    # An installed package holds its configs; in a checkout they lie beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    built_in = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if name not in built_in:
        raise FileNotFoundError(
            f"no config file {name!r}; the built-in ones are {', '.join(built_in)}"
        )
    return built_in[name]


def load_config(name: str) -> dict[str, Any]:
    path = find_config(name)
    text = read_text(path)[0]
    try:
        _check_unique_keys(yaml.compose(text, yaml.SafeLoader), path)
        content = get_loader("yaml")(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold a mapping of settings")
    check_version(content.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "a config")
    _make_importable(path.parent)
    return content


def _check_unique_keys(node: yaml.Node | None, path: Path) -> None:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_unique_keys(item, path)
    elif isinstance(node, yaml.MappingNode):
        seen = []
        for name, item in node.value:
            if name.value in seen:
                raise ValueError(
                    f"{path}, line {name.start_mark.line + 1}: the key {name.value!r} "
                    "is given twice"
                )
            seen.append(name.value)
            _check_unique_keys(item, path)


def _make_importable(folder: Path) -> None:
    """Let a config name a class in a file of the user's own."""
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))


def option(argv: list[str], flag: str) -> str | None:
    """The value of ``flag``, for the few that decide how the rest is parsed."""
    words = _separated(argv, flag)
    return words[words.index(flag) + 1] if flag in words[:-1] else None


def _separated(argv: list[str], flag: str) -> list[str]:
    return [
        part
        for word in argv
        for part in (word.split("=", 1) if word.startswith(f"{flag}=") else [word])
    ]


def _config_places(argv: list[str]) -> tuple[list[str], list[int]]:
    """The words, and which of them name a config."""
    words = _separated(["--config" if word == "-c" else word for word in argv], "--config")
    return words, [index + 1 for index, word in enumerate(words[:-1]) if word == "--config"]


def config_files(argv: list[str]) -> list[Path]:
    words, places = _config_places(argv)
    return [find_config(words[index]) for index in places]


def inline_configs(argv: list[str], aside: list[dict[str, Any]] | None = None) -> list[str]:
    """Put the content of each ``--config`` file in the place of its name. The sections for fitting
    go to the list ``aside``, if there is one."""
    _make_importable(Path.cwd())
    words, places = _config_places(argv)
    for index in places:
        content = load_config(words[index])
        if aside is not None and content.keys() & set(FIT_SECTIONS):
            aside.append({name: content.pop(name) for name in FIT_SECTIONS if name in content})
        words[index] = json.dumps(content, default=str)
    return words


def new_parser(command: str, summary: str) -> ArgumentParser:
    return ArgumentParser(
        prog=f"torchpfgpf {command}", description=f"{summary.capitalize()}.", exit_on_error=False
    )


def add_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the seed of all random draws")
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda, cuda:1, ...")
    parser.add_argument(
        "--dtype",
        type=Literal["float32", "float64"] | None,
        help="by default float64, but float32 on mps",
    )


def add_fit_arguments(parser: ArgumentParser) -> None:
    """Those that need no Lightning."""
    parser.add_argument("--data", type=Data, default=Data())
    parser.add_argument(
        "--method",
        type=Literal["gradient", "maximum_likelihood"],
        default="gradient",
        help="steps of an optimiser; or, for a few parameters, the maximum and its standard errors",
    )


def add_output_arguments(parser: ArgumentParser) -> None:
    """Those of a fit."""
    parser.add_argument(
        "-o", "--output", type=str, default="runs/fit", help="the folder for last.ckpt and the log"
    )
    parser.add_argument("--resume", action="store_true", help="go on from the folder's last.ckpt")


def add_filter_arguments(parser: ArgumentParser) -> None:
    parser.add_subclass_arguments(StateSpaceModel, "model", required=True)
    parser.add_subclass_arguments(
        Filter,
        "filter",
        skip={"model"},
        instantiate=False,
        default={"class_path": "torchpfgpf.PFGPF"},
    )


def add_model_arguments(parser: ArgumentParser) -> None:
    add_filter_arguments(parser)
    parser.add_argument("--columns", type=Columns, default=Columns())
    parser.add_argument("--simulation", type=Simulation, default=Simulation())


def config_parser(command: str, summary: str) -> ArgumentParser:
    """A parser for any command that runs a model, but ``fit``."""
    parser = new_parser(command, summary)
    parser.add_argument(
        "-c", "--config", action="config", help="a YAML file, or the name of a built-in config"
    )
    add_run_arguments(parser)
    add_model_arguments(parser)
    return parser


def placement(settings: Namespace) -> tuple[torch.device, torch.dtype]:
    """The device and the dtype. If that was left open, it is settled in ``settings`` too."""
    device = _usable(settings.device)
    is_apple = "mps" in (device.type, settings.get("trainer.accelerator"))
    settings.dtype = settings.dtype or ("float32" if is_apple else "float64")
    if is_apple and settings.dtype == "float64":
        raise ValueError("the device 'mps' has no float64; pass --dtype float32")
    return device, getattr(torch, settings.dtype)


def _usable(name: str) -> torch.device:
    try:
        torch.Generator(torch.empty(0, device=name).device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"the device {name!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None
    return torch.device(name)


def build_filter(section: Namespace, model: StateSpaceModel) -> Filter:
    """The filter that an instantiated ``filter`` section describes, on ``model``."""
    return pkgutil.resolve_name(section.class_path)(
        model, **vars(section.get("init_args", Namespace()))
    )


def instantiate(parser: ArgumentParser, settings: Namespace) -> Namespace:
    """Build the objects that ``settings`` name, with their first weights set by its seed."""
    saved = torch.get_default_dtype()
    torch.manual_seed(settings.seed)
    torch.set_default_dtype(getattr(torch, settings.dtype))
    try:
        return parser.instantiate(settings)
    finally:
        torch.set_default_dtype(saved)


def named(columns: Columns, model: StateSpaceModel) -> Columns:
    """``columns``, with a name for each of the model's coordinates."""
    size = model.state_size
    if columns.states is not None and len(columns.states) != size:
        raise ValueError(
            f"`columns.states` has {len(columns.states)} names, but the state has "
            f"{size} coordinates"
        )
    return replace(columns, states=columns.states or [f"x{index}" for index in range(size)])
