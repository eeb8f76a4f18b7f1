"""MAT files before v7.3: VIC's grids, and the store's keys as `pgs convert` writes them."""

import dataclasses
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # it loads `scipy.io` on first use

from pgs_jax.data import Measurement, Prediction, Smoothed, array_layout
from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.frames import Frame
from pgs_jax.io.readers.limits import check_unpacked_size
from pgs_jax.io.readers.tables.roles import Roles, TableFormat
from pgs_jax.io.readers.tables.rows import Header
from pgs_jax.io.readers.tables.to_frames import column_frames
from pgs_jax.io.store import containers as store

_COMPRESSED = 15


def is_version_4(start: bytes) -> bool:
    """It has no signature. A file opens with five integers that describe its first matrix, and that one's
    name.
    """
    for order in "<>" if len(start) > 21 else "":
        kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5i", start)
        numbers = 0 <= kind < 1060 and kind % 10 < 3 and min(rows, columns) >= 0 and imaginary in (0, 1)
        if numbers and 1 < letters < 65 and re.fullmatch(rb"[A-Za-z]\w*\0", start[20 : 20 + letters]):
            return True
    return False


def variables(path: Path) -> dict[str, tuple[int, ...]]:
    """Each variable's declared shape. No values are read."""
    with _explained(path):
        listed = scipy.io.whosmat(path, appendmat=False, chars_as_strings=False)
    return {name: shape for name, shape, kind in listed if kind not in ("object", "function")}


def grid_frames(path: Path, header: Header, table_format: TableFormat, roles: Roles) -> list[Frame]:
    """A frame from one array a column, all of one shape; a scalar holds for every point."""
    arrays = _load(path, (header.names[index] for index in roles.values()))
    shape = arrays[header.names[roles["x"]]].shape
    if any(array.dtype.kind not in "biuf" or array.shape not in (shape, (1, 1)) for array in arrays.values()):
        raise PgsError(f"{path}: {', '.join(arrays)} must be real arrays of one shape. Export it again.")
    if others := [name for name in header.names if re.fullmatch(r"sigma_?\d+", name)]:
        warn(f"{path}: only its first area of interest is read, not the one with {others[0]}.")
    values = {
        i: np.broadcast_to(arrays[header.names[i]], shape).astype(float).ravel() for i in roles.values()
    }
    return column_frames(path, header, table_format, roles, values, {}, lambda row: f"element {row + 1}")


def load_container(path: Path) -> Measurement:
    """The container in a .mat that has the store's keys. Other variables are left out."""
    table_format = array_layout(Smoothed) | array_layout(Prediction)
    names = {entry.name for kind in (Smoothed, Prediction) for entry in dataclasses.fields(kind)}
    entries: dict[str, Any] = {}
    arrays = _load(path, names | {"kind", "format_version"})
    try:
        for name, array in arrays.items():
            if name == "diagnostics":
                for member in array.dtype.names or ():
                    entries[f"{name}/{member}"] = _vector(array[member].item(), as_text=False)
            elif name in table_format:
                shape, dtype = table_format[name]
                entries[name] = _vector(array, as_text=dtype is str) if len(shape) == 1 else array
            elif array.size:
                entries[name] = np.array(bool(array.item())) if name == "y_down" else array.ravel()[:1]
        return store.from_entries(entries)
    except (ValueError, TypeError) as error:
        raise PgsError(f"{path}: {error}") from None


def load_struct(path: Path, name: str) -> np.ndarray:
    """A struct's shape says nothing of its size, so that is taken from the file's own tags."""
    declared = 0
    with _explained(path), path.open("rb") as stream:
        order: Any = "little" if stream.read(128).endswith(b"IM") else "big"
        while len(tag := stream.read(8)) == 8:
            end = stream.tell() + int.from_bytes(tag[4:], order)
            if int.from_bytes(tag[:4], order) == _COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(1024), 8)
            declared += int.from_bytes(tag[4:], order)
            stream.seek(end)
    check_unpacked_size(path, declared)
    return _load(path, [name])[name]


def _vector(array: np.ndarray, *, as_text: bool) -> np.ndarray:
    if as_text or array.dtype == object:
        return np.array([_text(label) for label in array.ravel()])
    return (
        array.ravel().astype(bool) if array.dtype == np.uint8 and array.max(initial=0) < 2 else array.ravel()
    )


def _text(value: Any) -> str:
    return "".join(map(str, np.ravel(value))).rstrip()


def _load(path: Path, names: Iterable[str]) -> dict[str, np.ndarray]:
    shapes = variables(path)
    wanted = [name for name in names if name in shapes]
    check_unpacked_size(path, 8 * sum(math.prod(shapes[name]) for name in wanted))
    with _explained(path):
        loaded = scipy.io.loadmat(path, appendmat=False, variable_names=wanted)
        return {name: np.asarray(loaded[name]) for name in wanted}


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="error"):
            yield
    except Exception as error:  # SciPy reports damage as a dozen kinds of error and warning.
        raise PgsError(f"{path}: the MAT file is truncated or damaged ({error}). Save it again.") from None
