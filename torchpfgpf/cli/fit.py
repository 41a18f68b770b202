"""``torchpfgpf fit``. Lightning takes seconds to load, so the data are read before it is."""

from argparse import ArgumentError
from typing import Any

import torch

from ..data import Recording, read
from . import config


def check_fit_sections(aside: list[dict[str, Any]]) -> None:
    """Reject a mistake in sections that a command has no use for. That loads Lightning, so a
    command reads its tables first."""
    if aside:
        from .fit_sections import check_sections

        check_sections(aside)


def _recording(command: str, summary: str, argv: list[str]) -> Recording | None:
    """None if there is no file, or if it takes the full parser to make sense of the arguments."""
    if any(word == "-h" or word.endswith("help") or "print_config" in word for word in argv):
        return None
    parser = config.config_parser(command, summary)
    config.add_fit_arguments(parser)
    config.add_output_arguments(parser)
    for name in ("--training", "--trainer"):
        parser.add_argument(name, type=dict, default={})
    try:
        settings = parser.parse_args(argv)
    except ArgumentError:
        return None
    if settings.data.file is None:
        return None
    settings.dtype = settings.dtype or "float64"
    settings.training = settings.trainer = {}
    parts = config.instantiate(parser, settings)
    return read(parts.data.file, config.named(parts.columns, parts.model), torch.float64)


def run(command: str, summary: str, argv: list[str]) -> None:
    configs, argv = config.config_files(argv), config.inline_configs(argv)
    recording = _recording(command, summary, argv)
    from .trainer import train

    train(command, summary, argv, recording, configs)
