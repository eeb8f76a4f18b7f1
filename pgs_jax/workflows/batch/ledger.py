"""What a specimen's folder holds and what made it, so that a later run redoes only what changed."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pgs_jax.errors import held_warnings
from pgs_jax.io.atomic import atomic_output, make_folder
from pgs_jax.io.readers.tables.text import explained

RECORD = "run.json"
_LAYOUT = 1


class Ledger:
    """A step's key is the digest of all that it depends on. It is stored once the step's files are whole."""

    def __init__(self, folder: Path) -> None:
        self.folder = make_folder(folder)
        self.before: dict[str, Any] = {"steps": {}, "inputs": []}
        with suppress(OSError, ValueError):
            stored = json.loads((folder / RECORD).read_bytes())
            if isinstance(stored, dict) and (stored.get("layout"), stored.get("version")) == (
                _LAYOUT,
                version("pgs-jax"),
            ):
                self.before |= stored
        self.record: dict[str, Any] = {
            "layout": _LAYOUT,
            "version": version("pgs-jax"),
            "steps": dict(self.before["steps"]),
        }
        self.passed: list[str] = []
        self.redone: list[str] = []

    def inputs(self, paths: Iterable[Path]) -> list[dict[str, Any]]:
        """Each file's name, size and SHA-256. One whose size and time are as recorded is not read again."""
        known = {
            (each["file"], each["bytes"], each["modified"]): each["sha256"] for each in self.before["inputs"]
        }
        rows = []
        for path in paths:
            with explained(path):
                mark = (str(path), path.stat().st_size, path.stat().st_mtime_ns)
            rows.append(
                dict(
                    zip(("file", "bytes", "modified"), mark, strict=True),
                    sha256=known.get(mark) or digest_of_file(path),
                )
            )
        self.record["inputs"] = rows
        return rows

    def step(
        self, name: str, depends_on: Any, work: Callable[[], tuple[Sequence[Path], dict[str, Any]]]
    ) -> dict[str, Any]:
        """The entry of a step, which is done unless its stored one holds. `work` gives its files and its
        facts.
        """
        key, entry = digest(depends_on), self.record["steps"].get(name, {})
        if entry.get("key") != key or not all((self.folder / file).is_file() for file in entry["files"]):
            self.record["steps"][name] = entry | {"key": None}  # its files are about to change
            self.save()
            with held_warnings() as held:
                files, facts = work()
            said = list(dict.fromkeys(held))
            self._remove(set(entry.get("files", ())) - {path.name for path in files})
            entry = {"key": key, "files": [path.name for path in files], "warnings": said, "facts": facts}
            self.record["steps"][name] = entry
            self.redone.append(name)
            self.save()
        self.passed.append(name)
        return entry

    @property
    def warnings(self) -> list[str]:
        """Of the steps that this run has come through."""
        return list(
            dict.fromkeys(text for name in self.passed for text in self.record["steps"][name]["warnings"])
        )

    def close(self) -> None:
        """Remove what other steps made earlier, which no longer belongs to the inputs and the flags."""
        for name in set(self.record["steps"]) - set(self.passed):
            self._remove(self.record["steps"].pop(name).get("files", ()))
        self.save()

    def save(self) -> None:
        with atomic_output(self.folder / RECORD) as scratch:
            scratch.write_text(json.dumps(self.record, indent=1), encoding="utf-8")

    def _remove(self, files: Iterable[str]) -> None:
        for file in files:
            (self.folder / Path(file).name).unlink(missing_ok=True)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def digest_of_file(path: Path) -> str:
    with explained(path), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
