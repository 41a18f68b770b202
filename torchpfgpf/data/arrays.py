"""NumPy and MATLAB files as tables. Nothing is unpickled."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from .columns import key
from .table import Table

SUFFIXES = (".npy", ".npz", ".mat")


def _load(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".mat":
                content = {
                    name: value
                    for name, value in loadmat(file).items()
                    if not name.startswith("__")
                }
                # MATLAB has no vectors, only matrices of one row or column.
                return {
                    n: v.ravel() if v.ndim == 2 and 1 in v.shape else v
                    for n, v in content.items()
                    if isinstance(v, np.ndarray)
                }
            loaded = np.load(file, allow_pickle=False)
            if not isinstance(loaded, np.ndarray):
                return dict(loaded)
            return (
                {name: loaded[name] for name in loaded.dtype.names}
                if loaded.dtype.names
                else {"": loaded}
            )
        except NotImplementedError:
            raise ValueError(
                f"{path} is a MATLAB 7.3 file; save it with the option '-v7'"
            ) from None
        except (
            ValueError,
            OSError,
            EOFError,
            TypeError,
            IndexError,
            MatReadError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            cause = (
                "it is damaged, or holds Python objects, which are never unpickled"
                if "pickle" in str(error)
                else error
            )
            raise ValueError(f"{path} cannot be read as arrays: {cause}") from None


def read_arrays(path: Path, wanted: list[str]) -> Table:
    """A vector [T] is a column, and a matrix ``z`` [T, M] is the columns z0, z1, and so on.
    Arrays [B, T, M] hold B sequences."""
    arrays = {name: value for name, value in _load(path).items() if value.size > 1 or not name}
    keys = {key(name) for name in wanted}
    leads = [value for name, value in arrays.items() if key(name) in keys] or list(arrays.values())
    if not leads or not all(1 <= value.ndim <= 3 and value.size for value in leads):
        raise ValueError(f"{path} must hold arrays of shape [T], [T, M] or [B, T, M]")
    widest = max(leads, key=lambda value: value.ndim)
    lead = widest.shape[:2] if widest.ndim == 3 else widest.shape[:1]
    count = int(np.prod(lead))
    table = Table(
        path=str(path), names=[], lines=np.arange(1, count + 1), has_header="" not in arrays
    )
    for name, value in arrays.items():
        if len(lead) == 2 and value.shape == lead[1:]:
            value = np.broadcast_to(value, lead)
        if (
            value.shape[: len(lead)] != lead
            or value.ndim > len(lead) + 1
            or value.dtype.kind not in "biufUM"
        ):
            if any(arrays[name] is needed for needed in leads):
                raise ValueError(
                    f"{path}: the array {name!r} is {value.dtype} of shape {value.shape}, but each "
                    f"must be real, with a shape that starts with {lead}"
                )
            continue
        columns = value.reshape(count, -1).T
        table.groups[key(name)] = list(range(len(table.names), len(table.names) + len(columns)))
        for index, cells in enumerate(columns):
            table.cells[len(table.names)] = cells.astype(str) if cells.dtype.kind == "M" else cells
            table.names.append(name if name and value.ndim == len(lead) else f"{name}{index}")
    if len(lead) == 2 and table.find("sequence") is None:
        table.cells[len(table.names)] = np.arange(lead[0]).repeat(lead[1])
        table.names.append("sequence")
    return table
