"""Keep compiled code between commands. A cache that cannot be used costs time, and nothing else."""

import hashlib
import os
import platform
import stat
import warnings
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 500 * 2**20


def switch_on() -> None:
    """For a command, before JAX is imported. JAX's own cache setting, if the user gave one, stands."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _private_folder(_processor())):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")


def _private_folder(name: str) -> Path | None:
    """A folder of our cache, which is trimmed first. Its code is run, so nobody else may be able to write
    there.
    """
    if os.environ.get("PGS_NO_CACHE"):
        return None
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        root = (base if base.is_absolute() else Path.home() / ".cache") / "pgs-jax"
        for folder in (root, root / name):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_mine(folder.stat(), closed=folder is root):
                return None
        _trim(root)
        return root / name
    return None


def _is_mine(facts: os.stat_result, *, closed: bool = False) -> bool:
    """Whether this user owns a folder; and if it must be `closed`, nobody else can enter it."""
    if not hasattr(os, "getuid"):  # on Windows the profile's own permissions apply
        return True
    return facts.st_uid == os.getuid() and not (closed and facts.st_mode & (stat.S_IRWXG | stat.S_IRWXO))


def _processor() -> str:
    """A cluster's machines share one home folder, and code for one processor can crash another."""
    features = ""
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256((platform.machine() + (features or platform.node())).encode()).hexdigest()[:12]


def _trim(root: Path) -> None:
    """Drop the oldest entries beyond the limit."""
    entries = []
    for path in root.glob("*/*-cache"):
        with suppress(OSError):  # another run may be trimming too
            facts = path.stat()
            entries.append((facts.st_mtime, facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
