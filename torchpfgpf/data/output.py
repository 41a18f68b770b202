"""Writing tables."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PathLike, atomic
from .arrays import SUFFIXES
from .cells import fits

_NO_TABLES = ".xlsx", ".xls", ".json", ".parquet", ".py", ".yaml", ".yml", ".ckpt", ".pt"
# Where a cell starts, for a spreadsheet that may split the line at other places than we do.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+@-])(?![\s"]*[+-][\d.]+($|[;,\t\r\n]))""")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if not isinstance(cell, str) or not _FORMULA.search(cell) or fits(cell, "."):
        return cell
    return _FORMULA.sub(r"\1'", cell)


def check_writable(path: PathLike) -> None:
    """Fail before the work is done, if a table cannot go to ``path``."""
    if Path(path).suffix.lower() in (*SUFFIXES, *_NO_TABLES):
        raise ValueError(f"{path}: tables are written as text; use the ending .csv or .tsv")


def write_table(
    path: PathLike,
    columns: Sequence[tuple[str, Sequence[Any] | np.ndarray]],
    decimal: str | None = None,
    encoding: str | None = None,
) -> None:
    """Write CSV, or TSV if ``path`` ends so. The file appears whole or not at all."""
    import pandas as pd

    check_writable(path)
    names = [name for name, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"two columns of {path} would be named {name!r}; rename one in `columns`"
            )
    texts = {
        _as_text(name): cells if isinstance(cells, np.ndarray) else [*map(_as_text, cells)]
        for name, cells in columns
    }
    # Excel reads UTF-8 as such only after a byte-order mark, which ASCII can do without.
    words = [
        *names,
        *(cell for _, cells in columns if not isinstance(cells, np.ndarray) for cell in cells),
    ]
    if encoding is None:
        encoding = "utf-8" if all(str(word).isascii() for word in words) else "utf-8-sig"
    delimiter = "\t" if Path(path).suffix.lower() == ".tsv" else ";" if decimal == "," else ","
    with atomic(path) as temporary:
        pd.DataFrame(texts).to_csv(
            temporary, sep=delimiter, index=False, encoding=encoding, decimal=decimal or "."
        )
