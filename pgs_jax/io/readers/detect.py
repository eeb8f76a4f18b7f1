"""Tells from a file's content which format it has, or why it cannot be read."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pgs_jax.data import Measurement
from pgs_jax.errors import PgsError
from pgs_jax.io.readers.forces.records import force_roles
from pgs_jax.io.readers.frames import ONE_CAMERA, EmptyStage, Export, NotAField, Unrecognised
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.first_look import first_look
from pgs_jax.io.readers.tables.headers import head, headed_tables, numeric_table
from pgs_jax.io.readers.tables.roles import USER_ROLES, Roles, TableFormat, locate, parse_roles
from pgs_jax.io.readers.tables.rows import Header, Table
from pgs_jax.io.readers.tables.text import Text, first_bytes, open_texts
from pgs_jax.io.readers.tables.to_frames import length_unit, table_frames, velocity_refusal
from pgs_jax.io.readers.unreadable import refuse_known
from pgs_jax.io.readers.vendors import (
    aramis,
    cellscale,
    davis,
    istra4d,
    matlab,
    matrices,
    multidic,
    ncorr,
    pydic,
    pyvale,
)
from pgs_jax.io.readers.vendors.hdf5 import open_hdf5
from pgs_jax.io.readers.vendors.table_formats import PLAIN, TABLE_FORMATS, TRACKED
from pgs_jax.io.store import containers as store

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_STEREO_SIGNS = re.compile(r"stereo.*|crosscorr[qr]|model.*z|epipolar.*|horizontalq|r1r2zncc")
_PIXEL_X = ("coordinatex", "subsetx", "imagex", "coordinatesimagex")


class UnknownColumns(PgsError):
    """A table of numbers whose columns need naming."""


class ForceFile(NotAField):
    """A record of forces, given where displacements were expected."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path}: it is a force file, with no displacement field. "
            "Give the DIC files as input, and this one with --forces."
        )
        self.path = path


@dataclass(frozen=True)
class Stored:
    """A file that holds a whole container."""

    path: Path
    title: str
    load: Callable[[], Measurement]


def identify(path: Path, options: ReadOptions) -> Export | Stored:
    """The reader for one file. Only its opening is looked at."""
    found = _identify(path, options)
    if isinstance(found, Export) and options.format not in ("auto", found.convention.format):
        raise PgsError(
            f"{path}: it looks like {found.convention.title}, not {options.format}. Drop --format."
        )
    return found


def _identify(path: Path, options: ReadOptions) -> Export | Stored:
    start, suffix = first_bytes(path), path.suffix.lower()
    refuse_known(path, start)
    if suffix in pyvale.SUFFIXES:
        return pyvale.recognise(path)
    if _HDF5_MARK in (start[:8], start[512:520]):
        return _identify_hdf5(path, options, from_matlab=start.startswith(b"MATLAB"))
    if store.is_store(path):
        return Stored(path, "pgs-jax store", partial(store.load, path))
    if start.startswith(b"MATLAB") or matlab.is_version_4(start):
        return _identify_mat(path, options)

    found, refusals = {}, []
    for text in open_texts(path, options):
        try:
            found[text.sheet] = _identify_text(text, options)
        except PgsError as error:
            refusals.append(error)
    if len(found) > 1:
        raise PgsError(f"{path}: the sheets {list(found)} all hold displacements. Choose one with --sheet.")
    if not found:
        refusals.sort(key=lambda error: not isinstance(error, NotAField))
        raise (
            refusals[0] if refusals else PgsError(f"{path}: it has no visible sheet. Name one with --sheet.")
        )
    return found.popitem()[1]


def _identify_hdf5(path: Path, options: ReadOptions, *, from_matlab: bool) -> Export | Stored:
    with open_hdf5(path) as file:
        if export := ncorr.recognise(file) or istra4d.recognise(file):
            return export
        names = list(file.root)
    if "DIC Data" in names:
        raise NotAField(f"{path}: MatchID's HDF5 export is not read. Export point tables (csv) instead.")
    if from_matlab:
        if multidic.VARIABLE in names:
            return multidic.export(path, hdf5=True)
        names = [name for name in names if not name.startswith("#")]
        if {"points", "displacement"} <= set(names) or _choose_layout(Header(tuple(names)), path, options):
            raise NotAField(
                f"{path}: these arrays are not read from MAT v7.3. Save it with save(..., '-v7')."
            )
        raise NotAField(
            f"{path}: its arrays {names[:12]} are not those of Ncorr, DuoDIC or MultiDIC's 2D step. "
            "Save plain arrays x, y, u, v, or points and displacement, with save(..., '-v7')."
        )
    if store.is_store(path):
        return Stored(path, "pgs-jax store", partial(store.load, path))
    raise NotAField(
        f"{path}: this HDF5 file holds {names[:5]}, not displacements of Istra4D, Ncorr or pgs-jax. "
        "Give the evaluated results, not camera images."
    )


def _identify_mat(path: Path, options: ReadOptions) -> Export | Stored:
    names = tuple(matlab.variables(path))
    if "points" in names and "displacement" in names:
        return Stored(path, "MAT file", partial(matlab.load_container, path))
    if multidic.VARIABLE in names:
        return multidic.export(path, hdf5=False)
    header = Header(names)
    if chosen := _choose_layout(header, path, options):
        return Export(path, chosen[0].convention, partial(matlab.grid_frames, path, header, *chosen))
    raise PgsError(
        f"{path}: its arrays {list(names[:12])} are not a known export, or it is truncated. It needs VIC's "
        "x, y, u, v, or points and displacement; name others with --columns. Ncorr files must stay MAT v7.3."
    )


def _identify_text(text: Text, options: ReadOptions) -> Export:
    path, lines = text.path, head(text)
    declared = not options.columns and options.format != "table"
    for vendor in (davis, pydic, aramis) if declared else ():
        if export := vendor.recognise(text, lines):
            return export
    if any(re.match(r"\s*ZONE\s+[A-Z]+\s*=", line) for line in lines[:20]) and declared:
        raise NotAField(
            f"{path}: Tecplot files hold flow data and are not read. Export displacements as csv."
        )

    tables: list[Table] = []
    for table in headed_tables(text, lines):
        tables.append(table)
        _refuse_line_extraction(table)
        if chosen := _choose_layout(table.header, path, options):
            if aramis.is_empty_stage(lines, text) and not table.first_row():
                raise EmptyStage(path)
            return _table_export(table, *chosen)
        if declared and (export := cellscale.recognise(table)):
            return export
    if declared and (export := matrices.recognise(text, lines, options)):
        return export
    asked = parse_roles(options.columns, USER_ROLES, "--columns")
    numbered = [
        int(column) - 1 for role, column in asked.items() if column.isdecimal() and role != "protocol"
    ]
    bare = numeric_table(text, lines, numbered) if len(numbered) > 1 and min(numbered) >= 0 else None
    if bare and (chosen := _choose_layout(bare.header, path, options, by_number=True)):
        return _table_export(bare, *chosen)
    raise _refusal(text, lines, tables, options)


def _table_export(table: Table, table_format: TableFormat, roles: Roles) -> Export:
    header, convention = table.header, table_format.convention
    unit = length_unit(table.text.path, header, roles) or convention.unit
    in_pixels = unit == "px" or (unit is None and header.keys[roles["x"]] in _PIXEL_X)
    if (
        in_pixels
        and "z" not in roles
        and (any(map(_STEREO_SIGNS.fullmatch, header.keys)) or {"q", "r"} <= set(header.keys))
    ):
        wanted = "the MODEL_* fields" if convention.format == "dice" else "the calibrated 3D columns"
        convention = dataclasses.replace(convention, caveat=f"{ONE_CAMERA} Export and read {wanted}.")
    if table_format is PLAIN and header.names[:2] == ("frame", "point"):
        convention = dataclasses.replace(convention, own=True)
    return Export(table.text.path, convention, partial(table_frames, table, table_format, roles))


def _choose_layout(
    header: Header, path: Path, options: ReadOptions, *, by_number: bool = False
) -> tuple[TableFormat, Roles] | None:
    forced = options.format != "auto"
    table_formats = [
        table_format
        for table_format in TABLE_FORMATS
        if options.format in ("auto", table_format.convention.format)
    ]
    table_formats = [
        table_format
        for table_format in table_formats
        if table_format.when(header) or (forced and "u" in table_format.needs)
    ]
    if not options.columns:
        fitting = (
            (table_format, roles)
            for table_format in table_formats
            if (roles := table_format.roles(header, path))
        )
        best = next(fitting, None)
        if best and options.scale and "z" not in best[1] and best[0].convention.unit != "px":
            # --scale asks for the pixel columns of a 2D export that is also calibrated.
            return next((pair for pair in fitting if pair[0].convention.unit == "px"), best)
        return best

    asked = parse_roles(options.columns, USER_ROLES, "--columns")
    given = locate(asked, header)
    # Column numbers fit any line, so they wait until the numbers show where the table starts.
    if given is None or (not by_number and all(asked.get(role, "").isdecimal() for role in "xy")):
        return None
    known = [(table_format, roles) for table_format in table_formats if table_format not in (PLAIN, TRACKED)
             and (roles := table_format.roles(header, path))]  # fmt: skip
    for table_format, roles in known:
        if all(roles.get(role) == given[role] for role in "xyuv" if role in given):
            return table_format, roles | given
    plain = PLAIN.with_flags_of(known[0][0]) if known else PLAIN
    if "x" in given and "z" not in given:  # A z beside other columns may be in another unit.
        plain = dataclasses.replace(plain, takes={"id": plain.takes["id"]})
    if roles := plain.roles(header, path, given):
        return plain, roles
    roles = None if "u" in given or "v" in given else TRACKED.roles(header, path, given)
    return (TRACKED, roles) if roles and TRACKED.when(header) else None


def _refuse_line_extraction(table: Table) -> None:
    header = table.header
    indexed = any(header.units[index] == "1" for index in header.find("index"))
    if (indexed and header.find("x u exx")) or (len(header.find("x")) > 2 and len(header.find("u")) > 2):
        raise NotAField(
            f"{table.text.path}: it is a line extraction, not a full field, and strain needs points over an "
            "area. Export all the data, one file a frame."
        )


def _refusal(text: Text, lines: Sequence[str], tables: Sequence[Table], options: ReadOptions) -> PgsError:
    """Why a text is not a displacement table."""
    path = text.path
    if aramis.is_empty_stage(lines, text):
        return EmptyStage(path)
    for table in tables:
        header = table.header
        moving = sum("velocity" in key or key in ("vx", "vy") for key in header.keys) > 1
        if moving and header.find("x") and header.find("y") and not options.columns:
            return velocity_refusal(path)
        if header.names[0] == "frame" and path.stem.endswith("_means"):
            return NotAField(
                f"{path}: it is our table of each frame's means. Give the result that it came from."
            )
        if force_roles(table) and not header.find("x"):
            return ForceFile(path)
    if re.search(r"_[^_]+\[[^\]]*\]$", path.stem):
        return NotAField(f"{path}: a MatchID matrix holds no coordinates. Export point tables (csv) instead.")
    guess = numeric_table(text, lines, (0, 1)) or numeric_table(text, lines, (1, 2))
    if guess is None:
        return Unrecognised(
            f"{path}: no table of displacements was found in it. Give the DIC program's export."
        )
    names = ", ".join(repr(name) for name in guess.header.names[:40] if name) or "without a header"
    wanted = "those of --columns" if options.columns else "x, y, u, v or those of a known export"
    if options.format != "auto" and not options.columns:
        wanted = f"those of --format {options.format}"
    return UnknownColumns(
        f"{path}: its columns ({names}) do not include {wanted}. {first_look(guess)}\n"
        "Name the positions and displacements with --columns x=NAME y=NAME u=NAME v=NAME "
        "[frame=NAME], by header or by number from 1."
    )
