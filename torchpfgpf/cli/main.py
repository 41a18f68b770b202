"""Choosing a subcommand, and turning its errors into one line."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..data.timeline import OffGridWarning

_COMMANDS = {
    "demo": ("demo", "track the paper's four acoustic targets, and plot them"),
    "simulate": ("simulate", "write a table of simulated observations and true states"),
    "filter": ("estimate", "estimate the states from a table of observations"),
    "smooth": ("estimate", "the same, with each estimate using later observations too"),
    "forecast": ("estimate", "predict states and observations past the end of a table"),
    "check": ("check", "find out whether the filter suits a model and a table, and what would"),
    "fit": ("fit", "train a model or a proposal through the likelihood"),
    "reproduce": ("reproduce", "measure a table of the paper"),
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="torchpfgpf",
        description="Differentiable particle-flow filters.",
        epilog="Each command has its own --help. Set TORCHPFGPF_TRACEBACK=1 to see where an "
        "error arose.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1] or ["--help"]).command
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may be beyond the terminal.
    module, summary = _COMMANDS[command]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("error", OffGridWarning)
            importlib.import_module(f".{module}", __package__).run(command, summary, argv[1:])
    except (ValueError, TypeError, OSError, MemoryError, argparse.ArgumentError) as error:
        if os.environ.get("TORCHPFGPF_TRACEBACK"):
            raise
        print(f"torchpfgpf {command}: error: {_one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"torchpfgpf {command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _one_line(error: Exception) -> str:
    """The message, less the parser's account of every type that it tried."""
    noise = (
        "Does not validate",
        "Subtypes:",
        "Errors:",
        "Given value",
        "- Expected a <class 'None",
    )
    lines = [line.strip() for line in str(error).splitlines()]
    return " ".join(line.removeprefix("- ") for line in lines if not line.startswith(noise))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
