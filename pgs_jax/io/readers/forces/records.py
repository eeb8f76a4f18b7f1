"""Force records: the logs of testing machines and DIC programs, and any table."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.cells import is_infinite, is_number
from pgs_jax.io.readers.tables.headers import head, headed_tables, numeric_table
from pgs_jax.io.readers.tables.roles import Roles, locate, parse_roles
from pgs_jax.io.readers.tables.rows import Header, Table
from pgs_jax.io.readers.tables.text import open_texts
from pgs_jax.io.readers.tables.units import MILLIMETRES, NEWTONS, SECONDS, factor, standard_unit

_COLUMNS = {
    "time": "time times timestamp t testtime elapsedtime totaltime",
    "fx": "xforce forcex fx xload loadx",
    "fy": "yforce forcey fy yload loady",
    "protocol": "setname protocol",
    "size_x": "xsize",
    "size_y": "ysize",
    "travel_x": "xdisplacement",
    "travel_y": "ydisplacement",
    "image": "file filename",
    "frame": "frame imageindex",
}
_USER_ROLES = ("time", "fx", "fy", "protocol", "frame", "image")
_IMAGE_NAME = re.compile(r"\w\.(tiff?|png|jpe?g|bmp|pgm)\s*$", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class ForceRecord:
    """K samples of one or two force channels.

    Attributes:
        force: (K, 2) along x and y with NaN for an absent channel, or (K, 1) along an unnamed axis.
        unit: of `force`; None when the file does not say.
        time: (K,) seconds, rising.
        image: (K,) the name of the image taken with each sample.
        frame: (K,) the number of that image.
        counted: whether `frame` merely counts the rows.
        sizes: (K, 2) the rakes' distances along x and y, in mm.
        travel: (K, 2) rake displacement.
    """

    path: Path
    title: str
    force: np.ndarray
    unit: str | None
    time: np.ndarray | None = None
    protocol: np.ndarray | None = None
    image: np.ndarray | None = None
    frame: np.ndarray | None = None
    counted: bool = False
    sizes: np.ndarray | None = None
    travel: np.ndarray | None = None

    @property
    def size(self) -> tuple[float, float] | None:
        """The rakes' distances in the first sample."""
        return None if self.sizes is None else (float(self.sizes[0, 0]), float(self.sizes[0, 1]))


def force_roles(table: Table, given: Roles | None = None) -> Roles | None:
    """The column of each role, or None when this is no force record.

    A unit settles a column's role in any language, and so does the name of an image in its first row.
    """
    header, path, taken = table.header, table.text.path, set((given or {}).values())

    def in_units(known: Mapping[str, float]) -> list[int]:
        return [index for index, unit in enumerate(header.units) if unit in known and index not in taken]

    found = {role: header.find(aliases) for role, aliases in _COLUMNS.items()}
    first_row = (
        table.first_row() if in_units(SECONDS) or in_units(NEWTONS) or header.find("force load") else []
    )
    # A column that is called the time may hold the time of day.
    if not any(is_number(cell) for index, cell in enumerate(first_row) if index in found["time"]):
        found["time"] = in_units(SECONDS) or found["time"]
    if given and ("fx" in given or "fy" in given):
        found["fx"] = found["fy"] = []
    found |= {role: [index] for role, index in (given or {}).items()}
    # Beside a calibrated channel, logs keep the raw volts.
    for role in ("fx", "fy"):
        found[role] = [index for index in found[role] if header.units[index] in NEWTONS] or found[role]
    if not found["fx"] and not found["fy"]:
        named = header.find("force load f")
        found["force"] = (
            sorted({*in_units(NEWTONS), *(index for index in named if not header.units[index])}) or named
        )
    if not found["image"]:
        found["image"] = [index for index, cell in enumerate(first_row) if _IMAGE_NAME.search(cell)][:1]
    roles = {role: indices[0] for role, indices in found.items() if indices}
    if not ({"fx", "fy", "force"} & set(roles) and {"time", "image", "frame"} & set(roles)):
        return None
    if given is not None and (doubtful := next((role for role in roles if found[role][1:]), None)):
        names = " and ".join(f"{index + 1} ({header.names[index]!r})" for index in found[doubtful][:6])
        choice = (
            "fx=NUMBER, or fy=NUMBER for a force along y" if doubtful == "force" else f"{doubtful}=NUMBER"
        )
        raise PgsError(
            f"{path}: the columns {names} could mean the same. Choose with --force-columns {choice}."
        )
    return roles


def chosen_channels(channels: Mapping[str, ForceRecord], options: ReadOptions) -> ForceRecord:
    """One record from the channels that came with the frames: the only one, or those of --force-columns."""
    first, header = next(iter(channels.values())), Header(tuple(channels))
    asked = parse_roles(options.force_columns, ("fx", "fy"), "--force-columns")
    if not asked and len(channels) == 1:
        return first
    if not (roles := locate(asked, header)):
        names = " and ".join(f"{number} ({name!r})" for number, name in enumerate(channels, 1))
        raise PgsError(
            f"{first.path}: it holds the forces {names}. Choose with "
            "--force-columns fx=NUMBER, or fy=NUMBER for a force along y."
        )
    picked = {role: channels[header.names[index]] for role, index in roles.items()}
    force, unit = _side_by_side(
        first.path, {role: (each.force[:, 0], each.unit) for role, each in picked.items()}
    )
    return dataclasses.replace(first, force=force, unit=unit)


def _side_by_side(
    path: Path, channels: Mapping[str, tuple[np.ndarray, str | None]]
) -> tuple[np.ndarray, str | None]:
    """Forces (K, 2) or (K, 1) in one unit, from each role's values (K,) and unit."""
    absent = np.full(len(next(iter(channels.values()))[0]), np.nan)
    roles = ["force"] if "force" in channels else ["fx", "fy"]
    force = np.stack([channels[role][0] if role in channels else absent for role in roles], axis=1)
    named = [str(channels[role][1]) for role in roles if role in channels and channels[role][1]]
    if len(set(named)) > 1:
        return force * [factor(unit, NEWTONS, path, "force") for unit in named], "N"
    return force, named[0] if named else None


def read_forces(path: Path, options: ReadOptions) -> ForceRecord:
    """The record in a file, or in the one force file of a folder."""
    if not path.is_dir():
        return _record(*_find_table(path, options), options)
    found = force_files(sorted(entry for entry in path.iterdir() if entry.is_file()), options)
    if len(found) != 1:
        raise PgsError(f"{path}: this folder holds {len(found)} force files. Give --forces one file.")
    return read_forces(found[0], options)


def force_files(paths: Iterable[Path], options: ReadOptions) -> list[Path]:
    """Those that hold a force record."""
    found = []
    for path in paths:
        with suppress(PgsError):
            _find_table(path, options)
            found.append(path)
    return found


def _find_table(path: Path, options: ReadOptions) -> tuple[Table, Roles]:
    asked = parse_roles(options.force_columns, _USER_ROLES, "--force-columns")
    numbered = [
        int(column) - 1
        for role, column in asked.items()
        if column.isdecimal() and role not in ("protocol", "image")
    ]
    found, names = [], ""
    for text in open_texts(path, options):
        lines = head(text)
        guess = numeric_table(text, lines, numbered if len(numbered) > 1 else (0, 1))
        names = names or ", ".join(repr(name) for name in guess.header.names[:40] if name) if guess else names
        for table in [guess] if guess and len(numbered) > 1 else headed_tables(text, lines):
            given = locate(asked, table.header)
            if given is not None and (roles := force_roles(table, given)):
                found.append((table, roles))
                break
    if len(found) > 1:
        raise PgsError(f"{path}: several sheets hold forces. Choose one with --sheet.")
    if not found:
        raise PgsError(
            f"{path}: no time and force columns were found{f' among {names}' if names else ''}. "
            "Name them with --force-columns time=NAME fx=NAME fy=NAME, by header or by number from 1."
        )
    return found[0]


def _record(table: Table, roles: Roles, options: ReadOptions) -> ForceRecord:
    path, header = table.text.path, table.header
    labels = [roles[role] for role in ("protocol", "image") if role in roles]
    values = table.read(set(roles.values()) - set(labels), labels)
    columns = {role: values[index] for role, index in roles.items()}
    units = {role: header.units[index] for role, index in roles.items()}
    for role, column in columns.items():
        if column.dtype != object and is_infinite(column).any():
            raise PgsError(
                f"{path}, line {table.line_of(int(np.argmax(is_infinite(column))))}: "
                f"{header.names[roles[role]] or role!r} is infinite. Correct it, or leave it empty."
            )
    is_davis = "imageindex" in header.keys
    counted = is_davis and np.isnan(columns["frame"]).all()
    if counted:  # DaVis logs one row an image, and may leave the index empty.
        columns["frame"] = np.arange(1.0, len(columns["frame"]) + 1)
    if "time" in columns:
        columns["time"] = columns["time"] * factor(units["time"] or "s", SECONDS, path, "time")
        kept = _rising(table, columns["time"])
        columns = {role: column[kept] for role, column in columns.items()}

    channels = {role: (columns[role], units[role]) for role in columns.keys() & {"force", "fx", "fy"}}
    force, unit = _side_by_side(path, channels)
    if np.isnan(force).all():
        raise PgsError(f"{path}: its force columns are empty. Export it again.")

    sizes = None
    if {"size_x", "size_y"} <= set(columns):
        sizes = np.stack(
            [columns[role] * MILLIMETRES.get(units[role] or "", np.nan) for role in ("size_x", "size_y")],
            axis=1,
        )
        sizes = np.where(sizes > 0, sizes, np.nan) if (sizes[0] > 0).all() else None
    travel = [columns[role] for role in ("travel_x", "travel_y") if role in columns]
    kinds = {
        "CellScale force file": "xsize" in header.keys or "setname" in header.keys,
        "DaVis load log": is_davis,
    }
    kinds["MatchID load log"] = "file" in header.keys and "timestamp" in header.keys
    return ForceRecord(
        path=path,
        title=next((title for title, fits in kinds.items() if fits), "force table"),
        force=force,
        unit=standard_unit(unit),
        time=columns.get("time"),
        protocol=columns.get("protocol"),
        image=columns.get("image"),
        frame=columns.get("frame"),
        counted=bool(counted),
        sizes=sizes,
        travel=np.stack(travel, axis=1) if len(travel) == 2 else None,
    )


def _rising(table: Table, time: np.ndarray) -> np.ndarray:
    """The rows to keep: the first at each time."""
    rows = np.flatnonzero(~np.isnan(time))
    if not len(rows):
        raise PgsError(f"{table.text.path}: its time column is empty. Export it again.")
    if len(rows) < len(time):
        line = table.line_of(int(np.argmax(np.isnan(time))))
        warn(f"{table.text.path}, line {line}: {len(time) - len(rows)} row(s) without a time were left out.")
    steps = np.diff(time[rows], prepend=-np.inf)
    if (steps < 0).any():
        raise PgsError(
            f"{table.text.path}, line {table.line_of(int(rows[np.argmax(steps < 0)]))}: time runs "
            "backwards, so frames cannot be joined to it. Give one continuous record, sorted by time."
        )
    return rows[steps > 0]
