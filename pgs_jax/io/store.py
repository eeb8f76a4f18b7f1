"""The store: any container as HDF5 or .npz, with the same keys in both. docs/store.md has the layout."""

import dataclasses
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgs_jax.data import Measurement, Prediction, Smoothed, array_layout
from pgs_jax.errors import PgsError, warn
from pgs_jax.io.atomic import PathLike, atomic_output

FORMAT_VERSION = 1
HDF5_SUFFIXES = (".h5", ".hdf5")
MAX_VALUES = 2**30
"""The most numbers that are loaded at once: 8 GB in float64."""
MAX_EXPANSION = 2000
"""Deflate shrinks by 1,032 times at best, so a file that declares more than this does not hold its data."""

_KINDS: dict[str, type[Measurement]] = {
    "measurement": Measurement,
    "smoothed": Smoothed,
    "prediction": Prediction,
}
_DIAGNOSTICS = "diagnostics/"
_DAMAGE = (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


def save(data: Measurement, path: PathLike) -> None:
    """Write a Measurement, Smoothed or Prediction to .h5 or .npz, whole or not at all."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*HDF5_SUFFIXES, ".npz"):
        raise PgsError(f"{path}: the store is .h5 or .npz. Use one of these endings.")
    entries = to_entries(data)
    with atomic_output(path) as scratch:
        if suffix == ".npz":
            with scratch.open("wb") as stream:
                np.savez(stream, **entries)
        else:
            with h5py.File(scratch, "w") as file:
                write_entries(file, entries)


def load(path: PathLike) -> Measurement:
    """Read a .h5 or .npz store as the container that it holds: Measurement, Smoothed or Prediction."""
    with open_entries(path) as entries:
        check_size(entries, Path(path).stat().st_size, MAX_VALUES)
        return from_entries(entries)


def is_store(path: PathLike) -> bool:
    """Whether a file is meant as a store, damaged or not, and is no vendor's HDF5 or spreadsheet."""
    path = Path(path)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                keys = [key for key in ("points", "displacement", "format_version") if key in file]
                return "format_version" in file.attrs or any(isinstance(file[k], h5py.Dataset) for k in keys)
    except _DAMAGE:
        pass
    return path.suffix.lower() in (".h5", ".npz")


def to_entries(data: Measurement) -> dict[str, Any]:
    """The flat keys and values that stand for a container in a file."""
    return entries_for(type(data), vars(data))


def entries_for(container: type[Measurement], values: Mapping[str, Any]) -> dict[str, Any]:
    """The same, from some of the container's fields."""
    kind = next(name for name, known in _KINDS.items() if known is container)
    entries: dict[str, Any] = {"format_version": FORMAT_VERSION, "kind": kind}
    for name, value in values.items():
        if name == "diagnostics":
            entries.update({_DIAGNOSTICS + column: series for column, series in value.items()})
        elif value is not None:
            entries[name] = json.dumps(value) if name == "settings" else value
    return entries


def from_entries(entries: Mapping[str, Any]) -> Measurement:
    """The container that a file's keys describe. Values may be lazy: each is read here."""
    container = container_of(entries)
    fields = {entry.name: entry for entry in dataclasses.fields(container)}
    arrays = array_layout(container)
    for name in arrays:
        if fields[name].default is dataclasses.MISSING and name not in entries:
            raise PgsError(
                f"it has no {name!r} array, only {sorted(entries)}. "
                "A store needs 'points' (N, 2) and 'displacement' (F, N, 2)."
            )
    values: dict[str, Any] = {}
    unknown = []
    for name, entry in entries.items():
        if name in arrays:
            values[name] = _read(entry)
        elif name.startswith(_DIAGNOSTICS) and "diagnostics" in fields:
            values.setdefault("diagnostics", {})[name.removeprefix(_DIAGNOSTICS)] = _read(entry)
        elif name in fields:
            value = _read(entry).item()
            values[name] = json.loads(value) if name == "settings" else value
        elif name not in ("format_version", "kind"):
            unknown.append(name)
    if unknown:
        warn(f"these keys are not part of the format and were left out: {', '.join(unknown)}")
    return container(**values)


def write_entries(file: h5py.Group, entries: Mapping[str, Any]) -> None:
    """Write keys as datasets. Scalars are attributes too, where HDF5 viewers and MATLAB look for them."""
    for name, value in entries.items():
        array = np.asarray(value)
        if array.dtype.kind == "U":
            file.create_dataset(name, data=array.astype(object), dtype=h5py.string_dtype())
        else:
            file.create_dataset(name, data=array)
        if array.ndim == 0:
            file.attrs[name] = value


@contextmanager
def open_entries(path: PathLike) -> Iterator[dict[str, Any]]:
    """A store's keys with lazy values. Any fault met inside the block is reported against the file."""
    if not Path(path).is_file():
        raise PgsError(f"{path}: there is no such file. Check the path.")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                entries = {name: np.asarray(value) for name, value in file.attrs.items()}
                file.visititems(lambda name, item: entries.update({name: item} if _is_array(item) else {}))
                yield entries
        else:
            with zipfile.ZipFile(path) as archive:
                yield {name.removesuffix(".npy"): _ZipArray(archive, name) for name in archive.namelist()}
    except PgsError as error:
        raise PgsError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise PgsError(
            f"{path}: cannot be read as .h5 or .npz; it may be truncated or damaged ({error}). "
            "Copy or save it again."
        ) from None


def check_size(entries: Mapping[str, Any], file_bytes: int, most_values: float) -> None:
    """Refuse, from the declared shapes alone, a file that is too large or cannot hold what it declares."""
    values = sum(math.prod(entry.shape) for entry in entries.values())
    declared = sum(math.prod(entry.shape) * entry.dtype.itemsize for entry in entries.values())
    if declared > max(MAX_EXPANSION * file_bytes, 2**26):
        raise PgsError(
            f"it declares {declared:,} bytes of arrays but is only {file_bytes:,} bytes long, which is past "
            f"the size limit of {MAX_EXPANSION:,} times the file. It is damaged or was never filled."
        )
    if values > most_values or declared > 8 * most_values:
        raise PgsError(
            f"it holds {values:,} values, past the size limit of {most_values:,} for loading at once. "
            "Split the series; `pgs smooth IN.h5 -o OUT.h5` streams any length."
        )


def container_of(entries: Mapping[str, Any]) -> type[Measurement]:
    version = _read(entries.get("format_version", FORMAT_VERSION)).item()
    if version != FORMAT_VERSION:
        raise PgsError(
            f"it has format_version {version}, and this pgs-jax reads {FORMAT_VERSION}. Upgrade pgs-jax."
        )
    if "kind" not in entries:
        return Prediction if "free" in entries else Smoothed if "strain" in entries else Measurement
    if (kind := _read(entries["kind"]).item()) not in _KINDS:
        raise PgsError(f"it holds a {kind}, not displacement fields. Give a data file here.")
    return _KINDS[kind]


def _is_array(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.shape is not None


def _read(entry: Any) -> np.ndarray:
    array = np.asarray(entry[()] if isinstance(entry, h5py.Dataset | _ZipArray) else entry)
    if array.dtype.kind in "SO":
        text = [item.decode() if isinstance(item, bytes) else item for item in array.ravel().tolist()]
        return np.array(text, dtype=str).reshape(array.shape)
    return array


class _ZipArray:
    """One array of an .npz, whose shape is known before it is unpacked."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.archive, self.name = archive, name
        with archive.open(name) as stream:
            first = np.lib.format.read_magic(stream) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            self.shape, _, self.dtype = header(stream)

    def __getitem__(self, index: Any) -> np.ndarray:
        if self.dtype.hasobject:
            raise PgsError(
                f"{self.name} holds pickled Python objects, which are never loaded. "
                "Save it as a plain array of numbers or text."
            )
        with self.archive.open(self.name) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)[index]
