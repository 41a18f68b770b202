"""Writing a file whole or not at all, and reading text, or saved tensors without running code."""

import os
import pickle
import re
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

PathLike = str | os.PathLike[str]
# A checkpoint of another module, or of an earlier release, may hold a learning rate as one.
_NUMPY_NUMBERS: list[Any] = [np.float64().__reduce__()[0], np.dtype]
_NUMPY_NUMBERS += {type(np.dtype(code)) for code in "?efd" + np.typecodes["AllInteger"]}


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` only if the block succeeds."""
    final = Path(path).resolve()
    if final.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{uuid.uuid4().hex[:12]}{final.suffix}")
    try:
        yield temporary
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


def check_outputs(outputs: Iterable[PathLike | None], sources: Iterable[PathLike | None]) -> None:
    """Fail before the work is done, if an output would take the place of another file in use."""
    taken = [Path(path).resolve() for path in sources if path]
    for path in filter(None, outputs):
        own = Path(path).resolve()
        if own.is_dir() or any(
            own == other or (own.exists() and other.exists() and own.samefile(other))
            for other in taken
        ):
            raise ValueError(
                f"{path} is a folder, or a file that this command reads or writes already; choose "
                "another output"
            )
        taken.append(own)


def load_tensors(path: PathLike, what: str) -> dict[str, Any]:
    """Load a dictionary that ``torch.save`` wrote, onto the CPU."""
    try:
        with torch.serialization.safe_globals(_NUMPY_NUMBERS):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        KeyError,
        IndexError,
        zipfile.BadZipFile,
    ):
        content = None
    if not isinstance(content, dict):
        raise ValueError(f"{path} is not {what}: it is damaged, or holds more than tensors")
    return content


def check_version(found: object, current: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"this is not {what}: it has no valid format version")
    if found > current:
        raise ValueError(
            f"this is {what} of format {found}, but this torchpfgpf reads formats up to "
            f"{current}; upgrade the package"
        )


def read_text(path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether its code page is a guess."""
    from ftfy import guess_bytes

    raw = path.read_bytes()
    try:
        text, name = (raw.decode(encoding), "utf") if encoding else guess_bytes(raw)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{path} cannot be read as text: {error}; check `encoding`") from None
    if (place := (text := text.rstrip("\x1a\0")).find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ValueError(
            f"{path}, line {line}: a NUL character. If this is a workbook, save it as CSV; for "
            "UTF-32, or UTF-16 without a byte-order mark, set `encoding`"
        )
    return re.sub("\r(?:\r*\n)?", "\n", text.replace("\ufeff", "")), not name.startswith("utf")
