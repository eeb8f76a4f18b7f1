"""Which of our own files a file is, told by its content. `pgs_jax.kinds` has the kinds."""

import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py

from pgs_jax.errors import PgsError
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.store.entries import open_entries, read_entry
from pgs_jax.kinds import KINDS

_LAW = re.compile(rb'[^{]{0,8}\{.*"kind"\s*:\s*"law"', re.DOTALL)
_MATERIALS = ("law", "model", "checkpoint")


def kind_of_file(path: PathLike) -> str | None:
    """None for any other file, and for one that cannot be read: its own reader says why."""
    try:
        if not Path(path).is_file():
            return None
        with Path(path).open("rb") as stream:
            start = stream.read(2**16)
        if _LAW.match(start.replace(b"\0", b"")):  # without its zeros, UTF-16 reads as ASCII
            return "law"
        if not (h5py.is_hdf5(path) or zipfile.is_zipfile(path)):
            return None
        with open_entries(path) as entries:
            if "kind" in entries and entries["kind"].shape == ():
                return kind if (kind := read_entry(entries["kind"]).item()) in KINDS else None
            return "measurement" if {"points", "displacement"} <= set(entries) else None
    except (OSError, PgsError):
        return None


def check_kind(path: PathLike, wanted: str, cure: str) -> None:
    """Refuse one of our files that holds another kind, and an object given in place of its file."""
    _check_is_path(path, f"the {wanted}")
    if (kind := kind_of_file(path)) and kind not in wanted.split(" or "):
        raise PgsError(f"{path}: it holds no {wanted}, but {KINDS[kind].title}. {cure}. {KINDS[kind].use}.")


def check_is_data(path: PathLike | None) -> None:
    """Refuse a law, a model or a checkpoint. Folders and patterns pass."""
    if path is None:
        return
    _check_is_path(path, "the data")
    if (kind := kind_of_file(path)) in _MATERIALS:
        title, _, use = KINDS[kind]
        raise PgsError(f"{path}: it holds {title}, not displacement fields. Give a data file here. {use}.")


@contextmanager
def reading_as_data(inputs: PathLike | Sequence[PathLike]) -> Iterator[list[Path]]:
    """The inputs as a list. If the block cannot read them, a law or a model among them is named as the cause.

    It is not refused beforehand, since a shell's `folder/*` may hold an earlier law that readers pass over.
    """
    listed = [inputs] if isinstance(inputs, str) or not isinstance(inputs, Iterable) else list(inputs)
    for path in listed:
        _check_is_path(path, "the data")
    try:
        yield [Path(path) for path in listed]
    except PgsError:
        for path in listed:
            check_is_data(path)
        raise


def _check_is_path(path: object, subject: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise PgsError(
            f"a file's name is wanted for {subject}, but a {type(path).__name__} was given. Save it first, "
            "or call the function that takes it as it is."
        )
