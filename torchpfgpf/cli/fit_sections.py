"""The sections of a config that only fitting uses. Importing this loads Lightning."""

from dataclasses import dataclass
from typing import Any, Literal

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from ..training import FilterModule


@dataclass
class Data:
    """What to fit to. Without a file, the `simulation` section supplies the data.

    Args:
        file: a table of observations.
        split: by whole sequences, or by cutting each in time.
        fractions: the shares of training, validation and testing.
        segment: train on pieces of so many steps, as a batch.
        batch_size: the most sequences, or segments, in a batch.
    """

    file: str | None = None
    split: Literal["sequence", "time"] | None = None
    fractions: tuple[float, float, float] = (0.8, 0.2, 0.0)
    segment: int | None = None
    batch_size: int = 32


def add_fit_sections(parser: LightningArgumentParser) -> None:
    parser.add_argument("--data", type=Data, default=Data())
    parser.add_argument(
        "--method",
        type=Literal["gradient", "maximum_likelihood"],
        default="gradient",
        help="steps of an optimiser; or, for a few parameters, the maximum and its standard errors",
    )
    parser.add_class_arguments(FilterModule, "training", skip={"filter", "seed"}, instantiate=False)
    parser.add_lightning_class_args(Trainer, "trainer")


def check_sections(sections: dict[str, Any]) -> None:
    """Reject a mistake in the sections for fitting, on behalf of the other commands."""
    parser = LightningArgumentParser(exit_on_error=False)
    add_fit_sections(parser)
    parser.parse_object(sections)
