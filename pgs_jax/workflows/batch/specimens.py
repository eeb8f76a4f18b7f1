"""Which specimens a run has, each with its own settings and its own folder in the output."""

import difflib
import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from pgs_jax.errors import PgsError, printable, warn
from pgs_jax.io.readers.specimen_table import FOLDER_KEYS, NAME_KEYS, read_specimen_table
from pgs_jax.io.readers.tables.rows import Header
from pgs_jax.workflows.batch.settings import RunConfig, changed, flag_homes, value_of

GROUPS = "groups"
"""The output's folder of the groups' laws."""
_TAKEN = re.compile(
    rf"{GROUPS}|summary\.csv|groups\.csv|index\.html|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE
)
_LONGEST = 80


@dataclass(frozen=True)
class Specimen:
    source: Path
    name: str
    group: str
    config: RunConfig
    notes: dict[str, str] = field(default_factory=dict)
    """The cells of its row that are no flags."""


def folder_name(name: str) -> str:
    """A name that is one folder's on any system. If it had to change, a digest keeps it distinct."""
    plain = "".join(letter if letter.isprintable() and letter not in '/\\:*?"<>|' else "_" for letter in name)
    plain = plain.encode()[:_LONGEST].decode(errors="ignore").strip(". ")
    if name and plain == name and not _TAKEN.fullmatch(name):
        return name
    return (
        f"{plain.replace('.', '_')}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}".lstrip(
            "-"
        )
    )


def specimens_of(
    folders: Sequence[Path], table: Path | None, output: Path, config: RunConfig
) -> list[Specimen]:
    """The table's rows, then the folders that it does not describe. Every fault is told at once."""
    if not folders and table is None:
        raise PgsError("no specimen was given. Give folders, or a table with --specimens.")
    specimens, faults = ([], []) if table is None else _from_table(table, folders, config)
    described = [each.source.resolve() for each in specimens]
    rest = [
        path
        for path in dict.fromkeys(folders)
        if not any(own.is_relative_to(path.resolve()) for own in described)
    ]
    if table is not None and rest and not faults:
        warn(
            f"{table} has no row for {', '.join(map(str, rest[:5]))}, which will run with the command's "
            "flags alone."
        )
    names = [_default_name(path) for path in rest]
    for path, name in zip(rest, names, strict=True):
        if not path.exists():
            faults.append(f"{path}: there is no such file or folder. Check the path.")
        twinned = f"{path.absolute().parent.name}-{name}" if names.count(name) > 1 else name
        specimens.append(Specimen(path, twinned, "", _with_files_found(config, path, Path())))
    faults += _clashes(specimens, output)
    if faults:
        raise PgsError("\n  ".join(["nothing was run, because:", *faults]) if faults[1:] else faults[0])
    _warn_of_like_groups(specimens)
    return specimens


def _default_name(path: Path) -> str:
    return path.stem if path.is_file() else path.resolve().name


def _from_table(table: Path, folders: Sequence[Path], config: RunConfig) -> tuple[list[Specimen], list[str]]:
    listed = read_specimen_table(table, config.reading)
    header, roles = listed.header, _roles(table, listed.header)
    columns = {role: column for column, role in roles.items()}
    specimens, faults = [], []
    for line, cells in listed.rows:
        own = {roles[column]: cell for column, cell in enumerate(cells) if cell and column in roles}
        folder, name, group = (own.pop(role, "") for role in ("folder", "name", "group"))
        notes = {
            header.names[column]: cell
            for column, cell in enumerate(cells)
            if column not in roles and header.names[column]
        }
        try:
            source = _located(folder or name, table, folders)
            values = {
                flag: value_of(
                    flag, text, header.units[columns[flag]], partial(listed.number, line, columns[flag])
                )
                for flag, text in own.items()
            }
            settings = _with_files_found(changed(config, values), source, table.parent)
            specimens.append(Specimen(source, name or _default_name(source), group, settings, notes))
        except PgsError as error:
            faults.append(f"{table}, line {line}: {printable(str(error))}")
    return specimens, faults


def _roles(table: Path, header: Header) -> dict[int, str]:
    """What each column means: folder, name, group or a flag. Others are notes, unless they look misspelt."""
    known = {flag.replace("_", ""): flag for flag in flag_homes()} | {"group": "group"}
    for role, aliases in (("folder", FOLDER_KEYS), ("name", NAME_KEYS)):
        known |= {header.keys[column]: role for column in header.find(aliases)}
    roles = {column: known[key] for column, key in enumerate(header.keys) if key in known}
    if twice := [role for role in roles.values() if list(roles.values()).count(role) > 1]:
        raise PgsError(f"{table}: two columns give the {twice[0]}. Delete one.")
    others = [column for column, name in enumerate(header.names) if name and column not in roles]
    for column in others:
        key = header.keys[column]
        near = difflib.get_close_matches(key, known, 1, 0.85) + [
            each for each in known if len(each) > 7 and each in key
        ]
        if near and known[near[0]] not in roles.values():
            raise PgsError(
                f"{table}: the column {header.names[column]!r} is no flag. If it means {known[near[0]]}, "
                "call it that; else give it a name that is less like it."
            )
    if others:
        listed = ", ".join(repr(header.names[column]) for column in others)
        warn(f"{table}: the columns {listed} are no flags, so they are only copied to the summary.")
    return roles


def _located(text: str, table: Path, folders: Sequence[Path]) -> Path:
    """A row's folder: beside the table, in or among the folders that were given, or from here."""
    if not text:
        raise PgsError("it names no folder.")
    path = Path(text.replace("\\", "/"))
    places = [table.parent / path, *(each for each in folders if _default_name(each) == text)]
    for place in [*places, *(folder / path for folder in folders), path]:
        try:
            if place.exists():
                return place
        except OSError:  # such as a name that is too long
            continue
    raise PgsError(f"there is no folder {text!r} beside the table. Check the path.")


def _with_files_found(config: RunConfig, source: Path, beside: Path) -> RunConfig:
    """A force file or a mask is looked for in the specimen's own folder first."""
    found = {}
    for flag, path in (("forces", config.reading.forces), ("mask", config.tracking.mask)):
        if path is not None:
            places = [(source if source.is_dir() else source.parent) / path, beside / path, path]
            found[flag] = next((place for place in places if place.exists()), places[0])
    return changed(config, found)


def _warn_of_like_groups(specimens: Sequence[Specimen]) -> None:
    spellings: dict[str, list[str]] = {}
    for group in dict.fromkeys(each.group for each in specimens):
        letters = "".join(unicodedata.normalize("NFKC", group).casefold().split())
        spellings.setdefault(letters, []).append(group)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"the groups {' and '.join(map(repr, alike))} differ only in letter case or spaces, and each "
                "gets its own law. If they are one group, spell them alike."
            )


def _clashes(specimens: Sequence[Specimen], output: Path) -> list[str]:
    faults, owners = [], dict[str, Specimen]()
    for specimen in specimens:
        folder = output / folder_name(specimen.name)
        # Windows and macOS take names that differ in case for one.
        first = owners.setdefault(unicodedata.normalize("NFC", folder.name).casefold(), specimen)
        if first is not specimen:
            faults.append(
                f"{first.source} and {specimen.source} are both named {specimen.name!r}. Give each its own "
                "name."
            )
        if specimen.source.resolve().is_relative_to(folder.resolve()) or folder.is_symlink():
            faults.append(
                f"{folder} would take the results of {specimen.source}, but holds it or is a link. Choose "
                "another -o."
            )
    return faults
