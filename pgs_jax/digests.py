"""SHA-256 digests, by which stored work is known to be of the same inputs and the same code.

A file's size and time, or the package's version, can stay as they are while the content changes.
"""

import hashlib
from functools import cache
from pathlib import Path

from pgs_jax.errors import PgsError

_SOURCE_SUFFIXES = (".py", ".html", ".css", ".js")


def digest_of_file(path: Path) -> str:
    """Of a file's content, whatever its name and its time."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise PgsError(f"{path}: cannot read it ({error.strerror or error}). Check the file.") from None


@cache
def digest_of_code(package: Path = Path(__file__).parent) -> str:
    """Of every source file of pgs-jax. It is the same wherever, and on whichever system, it is installed."""
    sources = {
        path.relative_to(package).as_posix(): path
        for path in package.rglob("[!.]*")  # an editor's own files are hidden
        if path.suffix in _SOURCE_SUFFIXES
    }
    digest = hashlib.sha256()
    for name in sorted(sources):
        text = sources[name].read_bytes().replace(b"\r\n", b"\n")  # git may change line ends on Windows
        digest.update(f"{name} {len(text)}\n".encode() + text)
    return digest.hexdigest()
