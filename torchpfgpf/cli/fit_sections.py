"""The sections of a config that only fitting uses. Importing this loads Lightning."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from ..training import FilterModule
from .config import add_fit_arguments


def add_fit_sections(parser: LightningArgumentParser) -> None:
    add_fit_arguments(parser)
    parser.add_class_arguments(FilterModule, "training", skip={"filter", "seed"}, instantiate=False)
    parser.add_lightning_class_args(Trainer, "trainer")


def check_sections(found: list[dict[str, Any]]) -> None:
    parser = LightningArgumentParser(exit_on_error=False)
    add_fit_sections(parser)
    for sections in found:
        parser.parse_object(sections)
