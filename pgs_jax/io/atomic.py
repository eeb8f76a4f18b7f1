"""Outputs are written whole or not at all, and by one process at a time."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pgs_jax.errors import PgsError, warn

PathLike = str | os.PathLike[str]

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class InUse(PgsError):
    """Another process holds a folder's lock."""


def check_writable(path: PathLike) -> None:
    """Refuse an output that cannot be written, before any long work starts."""
    path = Path(path)
    if path.is_dir():
        raise PgsError(f"{path}: cannot write there, it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise PgsError(f"{path}: cannot write there, the folder {path.parent} does not exist. Create it.")
    with _explained(path):
        scratch = _scratch_name(path)
        scratch.touch()
        scratch.unlink()


def check_not_input(path: PathLike, inputs: Iterable[PathLike]) -> None:
    if Path(path).exists() and any(
        Path(source).exists() and Path(path).samefile(source) for source in inputs
    ):
        raise PgsError(f"{path}: it is one of the inputs, and would be overwritten. Choose another output.")


@contextmanager
def atomic_output(path: PathLike, *, scratch_folder: Path | None = None) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block succeeds."""
    path = Path(path)
    check_writable(path)
    scratch = (scratch_folder or path.parent) / _scratch_name(path).name
    try:
        with _explained(path):
            yield scratch
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def move_into_place(finished: Path | None, path: Path) -> None:
    """Replace `path` at one stroke by a file on the same disk, or by none."""
    with _explained(path):
        if finished is None:
            path.unlink(missing_ok=True)
        else:
            finished.replace(path)


@contextmanager
def locked(folder: Path, *, patience: float = 1.0) -> Iterator[None]:
    """Hold a folder's lock, or raise InUse after `patience` seconds. A lock ends with its process."""
    import filelock  # slow to load, and few commands lock

    with ExitStack() as held:
        with _explained(folder):
            try:
                held.enter_context(filelock.FileLock(folder / ".lock", timeout=patience))
            except filelock.Timeout:
                raise InUse(
                    f"another run is at work in {folder}. Wait until it has ended, or choose another -o."
                ) from None
            except (NotImplementedError, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                    raise
                warn(
                    "the output's file system has no locks, so never start two runs on one specimen at once."
                )
        yield


def make_folder(path: PathLike) -> Path:
    """Create an output folder and its parents."""
    with _explained(Path(path)):
        Path(path).mkdir(parents=True, exist_ok=True)
    return Path(path)


def _scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{os.getpid()}.tmp{path.suffix}")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PgsError(
            f"{path}: cannot write there ({error.strerror or error}). "
            "Check permissions and free space, or choose another output."
        ) from None
