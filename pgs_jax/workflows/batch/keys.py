"""What a specimen's results depend on, by content: moving or touching a file changes nothing."""

from pathlib import Path
from typing import Any

from pgs_jax.digests import digest_of_file
from pgs_jax.io.readers.detect import Stored
from pgs_jax.io.readers.inputs import choose
from pgs_jax.workflows.batch.settings import RunConfig, flag_values, given_flags
from pgs_jax.workflows.batch.sources import Source


class Inputs:
    """The files of a specimen and of its flags, each with the digest of its content."""

    def __init__(self, place: Path, source: Source, config: RunConfig) -> None:
        self.place, self.config = place, config
        paths = {flag: value for flag, value in flag_values(config).items() if isinstance(value, Path)}
        self.named = {flag: path for flag, path in paths.items() if path.exists()}  # readers refuse the rest
        given = [*source.files, *self.named.values(), *_companions(place, source)]
        files = dict.fromkeys(file for path in given for file in _files_at(path))
        self.digests = {file: digest_of_file(file) for file in files}

    def contents(self, *, without: Path | None = None) -> list[tuple[str, str]]:
        """Each file's name and digest. Names count, since they give frames their order and times."""
        left_out = {file.resolve() for file in _files_at(without)} if without else set()
        return [
            (self._name(file), sha) for file, sha in self.digests.items() if file.resolve() not in left_out
        ]

    def flags(self, *steps: str) -> dict[str, Any]:
        """The flags given for some steps. One that names a file stands for its content, not for its path."""
        return {
            flag: [self.digests[file] for file in _files_at(self.named[flag])]
            if flag in self.named
            else value
            for flag, value in given_flags(self.config, *steps).items()
        }

    def _name(self, file: Path) -> str:
        inside = file != self.place and file.is_relative_to(self.place)
        return file.relative_to(self.place).as_posix() if inside else file.name


def _files_at(path: Path) -> list[Path]:
    """A flag may name a folder, as --forces does."""
    return sorted(each for each in path.iterdir() if each.is_file()) if path.is_dir() else [path]


def _companions(place: Path, source: Source) -> list[Path]:
    """The files that are read along with an export that was named alone, as validy.dat is with validx.dat."""
    if source.kind != "exports" or place.is_dir():
        return []
    exports = choose(place, source.options).files
    return [] if isinstance(exports, Stored) else [path for export in exports for path in export.also]
