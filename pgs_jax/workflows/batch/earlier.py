"""Files that a new result displaces, and that no run could make again, are kept in a folder of their own."""

import filecmp
import shutil
from itertools import count
from pathlib import Path

from pgs_jax.digests import digest_of_file
from pgs_jax.errors import PgsError, held_warnings
from pgs_jax.io.atomic import atomic_output, make_folder
from pgs_jax.workflows.law_files import load_law

EARLIER = "earlier"
_EDITABLE = (".json", ".inp", ".feb")


def keep_if_needed(old: Path, successor: Path | None, digest: str | None) -> str | None:
    """Copy `old` aside if it has no successor or may hold an edit.

    `digest` is that of the file as it was made, where that is known. Returns the copy of an edited file.
    """
    if not old.is_file() or (successor and filecmp.cmp(old, successor, shallow=False)):
        return None
    edited = _was_edited(old, digest)
    if edited or successor is None or (digest is None and old.suffix in _EDITABLE):
        copy = _copy_aside(old)
        return f"{EARLIER}/{copy.name}" if edited else None
    return None


def kept_files(folder: Path) -> list[str]:
    return sorted(f"{EARLIER}/{path.name}" for path in folder.glob(f"{EARLIER}/[!.]*"))


def _was_edited(path: Path, digest: str | None) -> bool:
    if path.suffix == ".html":  # it changes whenever it is marked as stale
        return False
    if digest is not None:
        return digest_of_file(path) != digest
    if path.suffix != ".json":
        return False
    try:
        with held_warnings() as of_its_own_checksum:
            load_law(path)
    except PgsError:
        return True
    return bool(of_its_own_checksum)


def _copy_aside(path: Path) -> Path:
    """As law.1.json, law.2.json and so on. No copy is ever written over."""
    folder = make_folder(path.parent / EARLIER)
    names = (folder / f"{path.stem}.{number}{path.suffix}" for number in count(1))
    copy = next(each for each in names if not each.exists() or filecmp.cmp(each, path, shallow=False))
    with atomic_output(copy) as scratch:
        shutil.copy2(path, scratch)
    return copy
