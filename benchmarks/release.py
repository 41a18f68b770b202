"""An earlier commit of this project, loaded beside today's, so that one run can time both."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

PACKAGE = "torchpfgpf"


@cache
def _unpacked(commit: str) -> tempfile.TemporaryDirectory:
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, PACKAGE]
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    for path in Path(folder.name).rglob("*.py"):  # PyTorch takes each operator's name only once.
        path.write_text(path.read_text().replace(f"{PACKAGE}::", f"earlier_{commit}::"))
    return folder


def as_of(commit: str, name: str) -> ModuleType:
    """Today's module ``name`` of this folder, whose ``pf`` is the package as of ``commit``."""

    def take() -> dict[str, ModuleType]:
        names = [key for key in sys.modules if key.split(".")[0] in (PACKAGE, name)]
        return {key: sys.modules.pop(key) for key in names}

    current = take()
    sys.path.insert(0, _unpacked(commit).name)
    try:
        return importlib.import_module(name)
    finally:
        sys.path.pop(0)
        take()
        sys.modules.update(current)
