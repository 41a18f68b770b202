"""``torchpfgpf reproduce``: the paper's tables, measured again."""

from pathlib import Path
from typing import Literal

from ..config import add_run_arguments, new_parser, placement
from .experiment import read_protocol
from .report import report
from .runs import Runner


def run(command: str, summary: str, argv: list[str]) -> None:
    parser = new_parser(command, summary)
    parser.add_argument("name", type=Literal["acoustic", "sensor-network"], help="which table")
    parser.add_argument(
        "-c",
        "--config",
        type=str | None,
        help="a protocol of your own, in the form of the built-in one",
    )
    parser.add_argument("--quick", action="store_true", help="few runs, in a few minutes")
    parser.add_argument(
        "--only", type=str, nargs="+", help="run just the rows whose names contain one of these"
    )
    parser.add_argument(
        "-o", "--output", type=str, default="runs", help="the folder for runs, table and plots"
    )
    add_run_arguments(parser)
    settings = parser.parse_args(argv)
    experiment, every = read_protocol(settings.config or f"reproduce-{settings.name}")
    rows = [
        row for row in every if not settings.only or any(part in row.name for part in settings.only)
    ]
    if not rows:
        raise ValueError(f"`--only` matches none of the rows: {[row.name for row in every]}")
    folder = Path(settings.output) / (settings.name + "-quick" * settings.quick)
    runner = Runner(experiment, folder, settings.seed, settings.quick, *placement(settings))
    outcomes = [runner.measure(row) for row in rows]
    # Timed apart from the runs, so that a resumed table has times from one sitting.
    report(
        experiment,
        [(row, runs, runner.time(row)) for row, runs in zip(rows, outcomes, strict=True)],
        folder,
    )
