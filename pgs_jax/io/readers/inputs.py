"""Which of the files that a user named are the series, and in which order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.readers.detect import ForceFile, Stored, UnknownColumns, identify
from pgs_jax.io.readers.frames import Companion, EmptyStage, Export, NotAField, Unrecognised
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.stamps import stamps_in_names
from pgs_jax.io.readers.tables.text import explained
from pgs_jax.io.store.kinds import check_is_data

Inputs = PathLike | Sequence[PathLike]

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_FIRST = re.compile(r"(?<![a-z])(init|ref|start|first|undeformed|unloaded|before)")
_LAST = re.compile(r"(?<![a-z])(final|end|last|after)")
_REPEAT = re.compile(r"([-_~ ]\d{1,3}| ?\(\d{1,3}\))$")
"""What a phone adds to the name of a second's later images."""
_OUTPUT = 2
_DATA_SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".xlsx", ".mat", ".h5", ".hdf5", ".npz")


@dataclass(frozen=True)
class Chosen:
    """One stored container or the exports of one series, and why each other file was passed over."""

    files: Stored | list[Export]
    skipped: dict[Path, PgsError]
    listed: bool
    """Whether the user named each file, rather than a folder or a pattern."""


def choose(inputs: Inputs, options: ReadOptions) -> Chosen:
    """Expand folders and patterns, and keep the files of the one series among them."""
    paths = expand(inputs)
    if len(paths) == 1:
        check_is_data(*paths)
    found: list[Export | Stored] = []
    skipped: dict[Path, PgsError] = {}
    for path in paths:
        try:
            found.append(identify(path, options))
        except PgsError as error:
            skipped[path] = error
    if not found:
        raise _best_reason(skipped, paths)

    # A folder may hold earlier outputs and side tables. Whatever was named outright must be used.
    best = min(map(_rank, found))
    if any(_rank(item) > best and paths[item.path] and _is_whole(item) for item in found):
        best = max(map(_rank, found))
    kept = [item for item in found if _rank(item) <= best]
    patterns = {_pattern(item.path) for item in kept}
    for item in found:
        if _rank(item) > best:
            skipped[item.path] = UnknownColumns(
                f"{item.path}: its columns or format differ from the other frames'."
            )
    outputs = {item.path for item in found if _rank(item) == _OUTPUT}
    for path, reason in skipped.items():
        if _pattern(path) in patterns and not isinstance(reason, NotAField):
            raise PgsError(f"{reason} It is named like a frame of the series: mend it or move it away.")
        # Faults of a likely frame are always told, and so is a table that loses to an earlier output.
        harmless = (NotAField, Unrecognised) if best >= _OUTPUT else (NotAField, Unrecognised, UnknownColumns)
        suspect = not isinstance(reason, harmless) and (best >= _OUTPUT or path.suffix == kept[0].path.suffix)
        suspect |= isinstance(reason, EmptyStage) or (best == 1 == len(kept) and path in outputs)
        if (paths[path] or suspect) and path != options.forces and not isinstance(reason, Companion):
            warn(f"left out {reason}")

    kinds = {item.title if isinstance(item, Stored) else item.convention.title: item.path for item in kept}
    if len(kinds) > 1:
        listed = " and ".join(f"{path} ({title})" for title, path in kinds.items())
        raise PgsError(f"{listed} are different kinds of export. Give the files of one test, or --format.")
    named = all(paths[item.path] for item in kept)
    if isinstance(kept[0], Stored):
        if len(kept) > 1:
            raise PgsError(f"{kept[0].path} and {kept[1].path} each hold a whole series. Give one at a time.")
        return Chosen(kept[0], skipped, named)
    exports = {item.path: item for item in kept if isinstance(item, Export)}
    return Chosen([exports[path] for path in in_order(list(exports), named)], skipped, named)


def numbers_in_names(paths: Sequence[Path]) -> list[float] | None:
    """Each file's frame number: its counter, or its place if the names hold only a time."""
    by_place = [float(place) for place in range(len(paths))] if is_one_timed_series(paths) else None
    return counter_in_names(paths) or by_place


def counter_in_names(paths: Sequence[Path]) -> list[float] | None:
    """The one number in which the names differ, apart from a time. It counts on where it wraps round."""
    if stamps := stamps_in_names(paths):
        paths = [Path(f"_{rest}.x") for rest in stamps.rest]
    if len({_pattern(path) for path in paths}) > 1:
        return None
    places = _numbers(paths)
    changing = [place for place in places if len(set(place)) > 1 or len(places) == len(paths) == 1]
    return changing[0] if len(changing) == 1 and not (stamps and len(set(changing[0])) < len(paths)) else None


def is_one_timed_series(paths: Sequence[Path]) -> bool:
    """Whether the names state times, and else differ only by a counter or by the mark of a repeated time."""
    if not (stamps := stamps_in_names(paths)) or len({path.suffix.lower() for path in paths}) > 1:
        return False
    plain = min(stamps.rest, key=len)
    alike = all(plain in (rest, _REPEAT.sub("", rest)) for rest in stamps.rest)
    distinct = len(set(zip(stamps.seconds, stamps.rest, strict=True))) == len(paths)
    return (alike and distinct) or counter_in_names(paths) is not None


def numbers_repeat(paths: Sequence[Path]) -> bool:
    """Whether several numbers in the names vary, and none of them tells all the files apart."""
    if is_one_timed_series(paths):
        return False
    counts = [len(set(place)) for place in _numbers(paths)] if len(set(map(_pattern, paths))) == 1 else []
    return sum(count > 1 for count in counts) > 1 and max(counts) < len(paths)


def expand(inputs: Inputs) -> dict[Path, bool]:
    """Each file once, and whether it was named outright."""
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not inputs:
        raise PgsError("no input was given. Give files, a folder or a pattern such as 'test/*.csv'.")
    paths: dict[Path, tuple[Path, bool]] = {}
    for given in inputs:
        path = Path(os.path.expanduser(given))  # noqa: PTH111 (pathlib raises for an unknown user)
        with explained(path):
            matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
            if not matches:
                raise PgsError(
                    f"{path}: there is no such file or folder, and no file matches. Check the path."
                )
            files = [file for match in matches for file in (listing(match) if match.is_dir() else [match])]
            if not (files := [file for file in files if file.is_file()]):
                inner = [entry.name for entry in matches[0].iterdir()] if matches[0].is_dir() else []
                cure = (
                    f"Give one of its folders: {', '.join(sorted(inner)[:10])}" if inner else "Check the path"
                )
                raise PgsError(f"{path}: it holds no files. {cure}.")
        for file in files:
            paths.setdefault(file.resolve(), (file, file == path))
    return dict(paths.values())


def listing(folder: Path) -> list[Path]:
    """A folder's entries, without hidden files and the lock files of spreadsheets."""
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))


def _rank(item: Export | Stored) -> int:
    """A file gives way to those of a lower rank."""
    return _OUTPUT + 1 if isinstance(item, Stored) else item.convention.minor + item.convention.own


def _is_whole(item: Export | Stored) -> bool:
    return isinstance(item, Stored) or item.convention.format == "table"


def _best_reason(skipped: dict[Path, PgsError], paths: dict[Path, bool]) -> PgsError:
    """Of the reasons why no file could be read, the one most likely to concern the user."""

    def relevance(path: Path) -> tuple[bool, ...]:
        return (
            not isinstance(skipped[path], Unrecognised),
            path.suffix.lower() in _DATA_SUFFIXES,
            not isinstance(skipped[path], ForceFile | Companion),
        )

    path = max(skipped, key=relevance)
    if paths[path] or relevance(path)[0]:
        return skipped[path]
    inner = [entry.name for entry in listing(path.parent) if entry.is_dir()]
    cure = f"Give one of its folders: {', '.join(inner[:10])}." if inner else f"For example, {skipped[path]}"
    return PgsError(f"{path.parent}: it holds no DIC export. {cure}")


def _pattern(path: Path) -> str:
    return _NUMBER.sub("#", path.name.lower())


def _numbers(paths: Sequence[Path]) -> list[list[float]]:
    """For each place where names of one pattern have a number, its value in every name."""
    places: list[list[float]] = []
    for texts in zip(*(_NUMBER.findall(path.stem) for path in paths), strict=False):
        whole, _, fraction = zip(*(text.replace(",", ".").partition(".") for text in texts), strict=True)
        decimal = [float(text.replace(",", ".")) for text in texts]
        # "0.25" and "0.5" are times, but in "run1.2" and "run1.10" the point only separates.
        separates = all(fraction) and len(set(whole)) == 1 and int(whole[0]) > 0
        if separates and not re.search(r"\d ?(s|mm|k?n)$", paths[0].stem.lower()):
            places += [[float(part) for part in parts] for parts in (whole, fraction)]
        else:
            places.append(_unwrapped(decimal, texts))
    return places


def _unwrapped(numbers: list[float], texts: Sequence[str]) -> list[float]:
    """A camera's counter of fixed width goes from 9999 to 0000 or to 0001. Here it goes on to 10000."""
    rising, width = np.unique(numbers), len(texts[0])
    if (
        len(rising) < 4
        or not 3 <= width <= 9
        or any(len(text) != width or not text.isdecimal() for text in texts)
    ):
        return numbers
    steps = np.diff(rising)
    usual, over_the_end = np.median(steps), 10**width - rising[-1] + rising[0]
    if steps.max() < 0.5 * 10**width or over_the_end > 3 * usual + 1 or steps.max() < 10 * over_the_end:
        return numbers
    skips_zero = rising[0] > 0 and over_the_end > usual
    return [number + (10**width - skips_zero) * (number <= rising[steps.argmax()]) for number in numbers]


def in_order(paths: list[Path], named: bool) -> list[Path]:
    """The files of one series, as people number them. A list that was `named` keeps an order of its own."""
    if is_one_timed_series(paths) and (stamps := stamps_in_names(paths)):
        counts = counter_in_names(paths) or [int("0" + re.sub(r"\D", "", rest)[-9:]) for rest in stamps.rest]
        lengths = [len(rest) for rest in stamps.rest]
        return [paths[index] for index in np.lexsort(np.array([counts, lengths, stamps.seconds]))]
    patterns, folders = Counter(map(_pattern, paths)), Counter(path.parent for path in paths)
    for groups in (patterns, folders):
        if sum(count > 1 for count in groups.values()) > 1:
            raise PgsError(
                f"{paths[0]} ... {paths[-1]}: these files form several series "
                f"({', '.join(map(str, list(groups)[:4]))}). "
                f"Give one, with a pattern such as 'name_*{paths[0].suffix}'."
            )
    if len(patterns) == 1:
        # Shells sort 10 before 2, so even a typed list is put in numeric order.
        places = _numbers(paths) + _numbers([Path(f"{path.parent.name}.x") for path in paths])
        return [paths[i] for i in sorted(range(len(paths)), key=lambda i: [place[i] for place in places])]
    if named and paths != sorted(paths, key=lambda path: path.name.lower()):
        return paths

    def place(path: Path) -> tuple[int, list[int]]:
        name = path.stem.lower()
        return bool(_LAST.search(name)) - bool(_FIRST.search(name)), [
            int(n) for n in re.findall(r"\d+", name)
        ]

    return sorted(paths, key=place)


def strays(paths: Sequence[Path]) -> list[Path]:
    """Beside a numbered series, the lone files that are not named as its first or its last."""
    counts = Counter(_pattern(path.with_suffix("")) for path in paths)
    lone = [path for path in paths if counts[_pattern(path.with_suffix(""))] == 1 < max(counts.values())]
    return [] if is_one_timed_series(paths) else [path for path in lone if not _marks_an_end(path)]


def _marks_an_end(path: Path) -> bool:
    return bool(_FIRST.search(path.stem.lower()) or _LAST.search(path.stem.lower()))


def names_give_order(paths: Sequence[Path]) -> bool:
    """Whether the names alone say which frame comes first."""
    counts = Counter(map(_pattern, paths))
    marked = sum(map(_marks_an_end, paths))
    return len(counts) == 1 or is_one_timed_series(paths) or len(paths) - max(counts.values()) <= marked
