"""What the commands that run a filter on a table share: their arguments, and getting ready."""

import json
from typing import Any, NamedTuple

import torch
from jsonargparse import ArgumentParser, Namespace

from ..data.columns import Columns
from ..data.recording import Recording, read
from ..files import check_outputs
from ..filters.base import Filter
from . import config
from .fit import check_fit_sections


class Job(NamedTuple):
    filter: Filter
    columns: Columns
    data: Recording
    generator: torch.Generator


def table_parser(command: str, summary: str, plot: str) -> ArgumentParser:
    parser = config.config_parser(command, summary)
    parser.add_argument("table", type=str, help="observations: CSV, TSV, .npy, .npz or .mat")
    parser.add_argument("--plot", type=str | None, help=f"also plot {plot}, into this file")
    parser.add_argument(
        "--checkpoint", type=str | None, help="weights from `fit`; without --config, its config too"
    )
    return parser


def parsed(parser: ArgumentParser, argv: list[str]) -> tuple[Namespace, list[dict[str, Any]]]:
    """The settings, and the config's sections for fitting."""
    unused: list[dict[str, Any]] = []
    settings = parser.parse_args([*_stored_config(argv), *config.inline_configs(argv, unused)])
    sources = settings.table, settings.get("future"), settings.checkpoint
    check_outputs([settings.get("output"), settings.plot], [*sources, *config.config_files(argv)])
    if settings.plot:
        from .figures import check_plot_name

        check_plot_name(settings.plot)
    return settings, unused


def _stored_config(argv: list[str]) -> list[str]:
    path = config.option(argv, "--checkpoint")
    if path is None or config.option(argv, "--config") or "-c" in argv:
        return []
    from ..training.checkpoint import own_section, read_checkpoint

    stored = own_section(read_checkpoint(path)).get("config")
    if stored is None:
        raise ValueError(
            f"{path} was not written by `torchpfgpf fit`, so it holds no config; pass --config"
        )
    return ["--config", json.dumps(stored)]


def loaded(parser: ArgumentParser, settings: Namespace, unused: list[dict[str, Any]]) -> Job:
    device, dtype = config.placement(settings)
    parts = config.instantiate(parser, settings)
    filt = config.build_filter(parts.filter, parts.model).to(device, dtype)
    if settings.checkpoint:
        from ..training.checkpoint import load_weights

        load_weights(filt, settings.checkpoint)
    columns = config.named(parts.columns, filt.model)
    data = read(settings.table, columns, dtype)
    check_fit_sections(unused)
    return Job(filt.eval(), columns, data, torch.Generator(device).manual_seed(settings.seed))
