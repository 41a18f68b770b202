"""What the columns of a table mean."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal


@dataclass
class Columns:
    """Names match whatever their letter case, spaces, hyphens and underscores.

    Args:
        observations: the columns of z. By default, all that have no other part to play.
        inputs: the columns of u. Unless the table has them, `dt` and `elapsed` come from the time.
        states: names for the state's coordinates. A column `true_<name>` holds a true value.
        time: numbers or dates. By default the column `time`, if there is one.
        sequence: says which sequence a row belongs to. By default `sequence`, if there is one.
        encoding: of a text file that is not UTF-8, UTF-16 with a byte-order mark, or Windows-1252.
        decimal: the decimal mark, where the file leaves it in doubt.
        date_format: a strptime format, where the dates leave it in doubt.
        regular: unless the model reads the time, its steps lie on a grid of times, and an absent
            row is a step with nothing observed. False takes one step for each row.
    """

    observations: list[str] | None = None
    inputs: list[str] | None = None
    states: list[str] | None = None
    time: str | None = None
    sequence: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    regular: bool = True

    def __post_init__(self) -> None:
        for field in ("observations", "inputs", "states"):
            names = getattr(self, field)
            if names is not None and (
                isinstance(names, str) or len({key(n) for n in names}) < len(names)
            ):
                raise ValueError(f"`{field}` must be a list of distinct names, not {names!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', not {self.decimal!r}")


def unguarded(text: str) -> str:
    """Without the apostrophes that keep a spreadsheet from running it as a formula."""
    return re.sub(r"""(^|[;,\t\r\n])'(?=[\s"]*[=+@-])""", r"\1", text)


def key(name: str) -> str:
    """The form in which names are compared."""
    name = unicodedata.normalize("NFKC", unguarded(name)).casefold()
    return "".join(c for c in name if c not in "_-" and unicodedata.category(c)[0] not in "ZC")
