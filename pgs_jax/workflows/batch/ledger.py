"""What a folder of results holds and what made it, so that a later run redoes only what changed.

A step works in a subfolder, and its files replace the earlier ones only when it has finished. The files of
a step that a run does not come through stay where they are, and are stale.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from pgs_jax.digests import digest_of_code, digest_of_file
from pgs_jax.errors import held_warnings
from pgs_jax.io.atomic import atomic_output, locked, make_folder, move_into_place
from pgs_jax.report.stale import clear_mark, mark_stale
from pgs_jax.workflows.batch.earlier import keep_if_needed

RECORD = "run.json"
Made = tuple[Sequence[Path], dict[str, Any]]
"""A step's files, and its facts as JSON values."""

_LAYOUT = 2
_USUAL_FILES = {
    "measure": ("measured.h5",),
    "strain": ("strain.h5",),
    "model": ("model.h5", "material.html"),
    "law": ("law.json",),
    "cards": ("card.inp", "card.feb", "card_mesh.inp", "card_mesh.feb"),
    "report": ("report.html",),
}
"""By these a folder is taken up when its record is of another layout, or damaged."""
_UNDER_WAY = "A later run has replaced some of its files, and has not ended. Give its command again."


@dataclass(frozen=True)
class Step:
    """What a finished step left.

    Attributes:
        key: the digest of all that it depended on; None if that is not known.
        files: each one's name, and its digest as it was made, if that is known.
        edits: the files edited by hand that it replaced, and where each is kept.
    """

    key: str | None = None
    files: dict[str, str | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    edits: dict[str, str] = field(default_factory=dict)


class Ledger:
    """Use it inside `opened`, and `close` it there.

    Attributes:
        unfinished: the folder in which a step writes its files.
        record: what run.json says beside the steps.
        passed: the steps that this run has come through, of which it had to do those in `redone`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.unfinished = make_folder(folder), folder / "unfinished"
        self.record: dict[str, Any] = {}
        self.steps: dict[str, Step] = {}
        self.passed: list[str] = []
        self.redone: list[str] = []

    @contextmanager
    def opened(self, *, same_run: bool = False) -> Iterator[Self]:
        """No other process can open the folder meanwhile. `same_run` goes on from a process that died."""
        with locked(self.folder):
            self.record, self.steps = _read_record(self.folder)
            so_far = self.record.pop("passed_so_far", ())
            self.passed = [name for name in self.steps if same_run and name in so_far]
            self.record |= {"layout": _LAYOUT, "version": version("pgs-jax"), "code": digest_of_code()}
            yield self

    def step(self, name: str, depends_on: Any, work: Callable[[], Made]) -> Step:
        """Do a step, unless its stored result holds."""
        key = self.key_of(depends_on)
        if self.intact(name).key != key:
            self._save()
            make_folder(self.unfinished)
            try:
                with held_warnings() as held:
                    files, facts = work()
                self._replace(name, files, key, list(dict.fromkeys(held)), facts)
            finally:
                with suppress(OSError):  # it stays if it holds work that can be resumed
                    self.unfinished.rmdir()
            self.redone.append(name)
        self.passed.append(name)
        return self.steps[name]

    def key_of(self, depends_on: Any) -> str:
        """Every key holds the code, so that nothing from before an upgrade passes for unchanged."""
        return digest([self.record["version"], self.record["code"], depends_on])

    def intact(self, name: str) -> Step:
        """A stored step, or an empty one if a file is gone or a store has changed. Text may be edited."""
        stored = self.steps.get(name, Step())
        for file, made in stored.files.items():
            path = self.folder / file
            if not path.is_file() or (path.suffix == ".h5" and digest_of_file(path) != made):
                return Step()
        return stored

    def current(self, name: str) -> Step:
        """A step that this run has come through, or else an empty one."""
        return self.steps[name] if name in self.passed else Step()

    def warnings_of(self, *names: str) -> list[str]:
        return list(dict.fromkeys(text for name in names for text in self.current(name).warnings))

    @property
    def stale(self) -> list[str]:
        """The results of earlier runs that this one has neither confirmed nor replaced."""
        left = (step for name, step in self.steps.items() if name not in (*self.passed, "report"))
        return [file for step in left for file in step.files if (self.folder / file).is_file()]

    @property
    def notices(self) -> list[str]:
        """What the user should know of the folder's files. Each notice ends when its files are deleted."""
        notices = [
            f"{file} had been edited, and a new result has replaced it. The edited one is kept as {copy}."
            for name in self.passed
            for file, copy in self.steps[name].edits.items()
            if (self.folder / copy).is_file()
        ]
        if self.stale:
            notices.append(
                f"the folder keeps stale results of an earlier run, which this one did not replace: "
                f"{', '.join(self.stale)}."
            )
        return notices

    def close(self, reason: str = "") -> str:
        """Mark the pages that this run did not renew, with the reason. Returns the folder's `state_of`."""
        listed = f" These files are stale too: {', '.join(self.stale)}." if self.stale else ""
        self._mark_pages((reason or "The last run did not make it again.") + listed)
        self._save(closed=True)
        return state_of(self.folder)

    def _replace(
        self, name: str, files: Sequence[Path], key: str, warnings: list[str], facts: dict[str, Any]
    ) -> None:
        """Put a finished step's files in place. A kill at any point loses nothing, and the step is redone."""
        old, new = self.steps.get(name, Step()).files, {path.name: path for path in files}
        digests: dict[str, str | None] = {file: digest_of_file(path) for file, path in new.items()}
        both = dict.fromkeys([*old, *new])
        copies = {file: keep_if_needed(self.folder / file, new.get(file), old.get(file)) for file in both}
        self._mark_pages(_UNDER_WAY)
        self.steps[name] = Step(files=both)
        self._save()
        for file in both:
            move_into_place(new.get(file), self.folder / file)
        edits = {file: copy for file, copy in copies.items() if copy}
        self.steps[name] = Step(key, digests, warnings, facts, edits)
        self._save()

    def _mark_pages(self, reason: str) -> None:
        for name, step in self.steps.items():
            for page in (self.folder / file for file in step.files if file.endswith(".html")):
                if name in self.passed:
                    clear_mark(page)
                else:
                    mark_stale(page, reason)

    def _save(self, *, closed: bool = False) -> None:
        steps = {name: asdict(step) for name, step in self.steps.items()}
        so_far = {} if closed else {"passed_so_far": self.passed}
        record = self.record | so_far | {"stale": self.stale, "steps": steps}
        with atomic_output(self.folder / RECORD) as scratch:
            scratch.write_text(json.dumps(record, indent=1), encoding="utf-8")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def state_of(folder: Path) -> str:
    """A digest that changes when another run, or an edit, changes what a summary would take from a folder."""
    paths = (folder / RECORD, folder / "law.json")
    return digest([digest_of_file(path) if path.is_file() else None for path in paths])


def _read_record(folder: Path) -> tuple[dict[str, Any], dict[str, Step]]:
    """A folder's record and its steps. Results that no record of this layout vouches for get no key."""
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        record = json.loads((folder / RECORD).read_bytes())
        steps = {name: Step(**entry) for name, entry in record.pop("steps").items()}
        names = [file for step in steps.values() for file, _ in step.files.items()]
        if record["layout"] == _LAYOUT and all(file == Path(file).name for file in names):
            return record, steps
    found = {
        name: Step(files={file: None for file in files if (folder / file).is_file()})
        for name, files in _USUAL_FILES.items()
    }
    if not (folder / RECORD).exists():  # then a model was learnt there by another command, as in the demo
        del found["model"]
    return {}, {name: step for name, step in found.items() if step.files}
