"""From the columns of a recognised table to frames."""

import re
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.frames import Frame, NotAField
from pgs_jax.io.readers.tables.cells import ambiguous_sign, is_infinite
from pgs_jax.io.readers.tables.roles import LENGTHS, Roles, TableFormat
from pgs_jax.io.readers.tables.rows import Header, Table, split
from pgs_jax.io.readers.tables.units import KILOPASCALS, MILLIMETRES, SECONDS, factor

_PER_FRAME = ("time", "protocol", "force", "p11", "p22", "ratio_x", "ratio_y")


def length_unit(path: Path, header: Header, roles: Roles) -> str | None:
    """The one unit of the length columns. Refuses velocities, and pixels mixed with calibrated lengths."""
    named = {role: unit for role in LENGTHS if role in roles and (unit := header.units[roles[role]])}
    if any(unit.lower().endswith(("/s", "/sec", "/min")) for unit in named.values()):
        raise velocity_refusal(path)
    if len(set(named.values())) > 1 and not set(named.values()) <= set(MILLIMETRES):
        listed = ", ".join(f"{role} in {unit}" for role, unit in named.items())
        raise PgsError(
            f"{path}: its columns mix units ({listed}), which would give wrong strains. "
            "Export positions and displacements both in pixels or both calibrated."
        )
    # One stray word, such as the v of "displacement (v)", is no unit.
    return next((unit for unit in named.values() if len(named) > 1 or unit in (*MILLIMETRES, "px")), None)


def velocity_refusal(path: Path) -> NotAField:
    return NotAField(
        f"{path}: it holds a velocity field, not displacements. Export the displacement instead."
    )


def table_frames(table: Table, table_format: TableFormat, roles: Roles) -> list[Frame]:
    path = table.text.path
    named = [roles[role] for role in ("id", "frame") if role in roles and table.holds_words(roles[role])]
    labels = named + [index for role, index in roles.items() if role == "protocol"]
    numeric = set(roles.values()) - set(labels)
    values = table.read(numeric, labels)
    if "frame" in roles and roles["frame"] in named:  # Its words may be the names of images.
        values[-1], roles = values[roles["frame"]], roles | {"image": -1}
    values |= {index: _ranks(values[index]) for index in named}
    facts = _stated_facts(table, table_format, numeric)
    frames = column_frames(
        path, table.header, table_format, roles, values, facts, lambda r: f"line {table.line_of(r)}"
    )
    sizes = [len(frame.valid) for frame in frames]
    if len(sizes) > 1 and len(set(sizes[:-1])) == 1 and sizes[-1] < sizes[0]:
        cause = f"{path}: the last frame has {sizes[-1]} rows, the others {sizes[0]}"
        stops_early = np.array_equal(frames[-1].position, frames[-2].position[: sizes[-1]])
        if stops_early and not deque(table.text.lines(), maxlen=1)[0].endswith("\n"):
            raise PgsError(f"{cause}, and the last line has no end. The file is truncated: export it again.")
        if stops_early:
            warn(f"{cause}. The file may be truncated; the missing points count as lost.")
    return frames


def _stated_facts(table: Table, table_format: TableFormat, numeric: set[int]) -> dict[str, Any]:
    """From the lines above the table. A spreadsheet may have set thousands apart in their cells too."""
    lines = list(table.preamble)
    facts = table_format.facts(table.text.path, lines, table.delimiter)
    for place, line in enumerate(table.preamble if table.delimiter != " " else ()):
        for cell in split(line, table.delimiter):
            if (sign := ambiguous_sign(cell)) and table.decimal_mark(numeric) not in (sign, None):
                alone = rf"(?<!\d){re.escape(cell)}(?!\d)"
                lines[place] = re.sub(alone, cell.replace(sign, ""), lines[place])
                as_thousands = table_format.facts(table.text.path, lines, table.delimiter)
                if as_thousands != facts and table.text.decimal == "auto":
                    raise table.ambiguity(place + 1, cell)
                facts = as_thousands
    return facts


def _ranks(names: np.ndarray) -> np.ndarray:
    """(R,) numbers for names such as "P7" or "img_10.tif": ordered by their digits, else as they come."""
    distinct = sorted(dict.fromkeys(names), key=lambda name: [int(n) for n in re.findall(r"\d+", name)])
    rank = {name: float(place) if name else np.nan for place, name in enumerate(distinct)}
    return np.array([rank[name] for name in names])


def column_frames(
    path: Path,
    header: Header,
    table_format: TableFormat,
    roles: Roles,
    values: dict[int, np.ndarray],
    facts: dict[str, Any],
    place: Callable[[int], str],
) -> list[Frame]:
    """The frames in (R,) columns `values`. `place` says where a row is, for messages."""
    columns = {role: values[index] for role, index in roles.items()}
    units = {role: header.units[index] for role, index in roles.items()}
    valid = np.ones(len(columns["x"]), bool) & table_format.valid(columns) & (columns.get("valid", 1) > 0)
    for role, column in columns.items():
        if role in ("protocol", "image", "e11", "e22") or role in table_format.flags:
            continue
        bad = is_infinite(column) & (valid | (role not in LENGTHS))
        if role == "frame" or (role == "time" and _frame_count(columns) is column):
            bad |= np.isnan(column)
        elif role in ("x", "y", "id") and "u" in columns:
            bad |= np.isnan(column) & valid & np.isfinite(columns["u"])
        if bad.any():
            row = int(np.argmax(bad))
            fault = "is infinite" if is_infinite(column[row]) else "has no value"
            raise PgsError(
                f"{path}, {place(row)}: column {header.names[roles[role]] or role!r} {fault}. "
                "Correct it. To mark a lost point, leave its displacement empty or NaN."
            )

    unit = length_unit(path, header, roles)
    for role in LENGTHS:
        if unit and units.get(role) not in (None, unit):
            columns[role] = columns[role] * MILLIMETRES[str(units[role])] / MILLIMETRES[unit]
    if (units.get("time") or "").lower() in ("frame", "frames"):  # A tracker that was given no clock.
        columns.setdefault("frame", columns.pop("time"))
    if "time" in columns:
        columns["time"] = columns["time"] * factor(units["time"] or "s", SECONDS, path, "time")
    if (first := units.get("p11")) and (second := units.get("p22")) and first != second:
        ratio = factor(second, KILOPASCALS, path, "stress") / factor(first, KILOPASCALS, path, "stress")
        columns["p22"] = columns["p22"] * ratio

    depth = 3 if "z" in columns else 2
    absent = np.full(len(valid), np.nan)
    position = np.stack([columns[role] for role in "xyz"[:depth]], axis=1)
    if depth == 2 and table_format.convention.places_lost and {"pixel_x", "pixel_y"} <= set(columns):
        position = _without_placeholders(
            position, np.stack([columns["pixel_x"], columns["pixel_y"]], axis=1), valid
        )
    motion = (
        np.stack([columns.get(role, absent) for role in "uvw"[:depth]], axis=1) if "u" in columns else None
    )
    named_by = ["id"] if "id" in columns else ["pixel_x", "pixel_y"]
    key = np.stack([columns[role] for role in named_by], axis=1) if set(named_by) <= set(columns) else None
    frame_rows = _frame_rows(columns)
    if key is not None and motion is not None and len(frame_rows) > 1 and named_by == ["id"]:
        # An id that numbers the rows, or names the specimen, follows no point.
        key = None if len(np.unique(key)) in (1, len(key)) else key
    common = {name: value for name, value in facts.items() if value is not None}
    if "radius" in columns and np.isfinite(columns["radius"]).any():
        common["subset"] = 2 * np.nanmax(columns["radius"]) + 1 if np.nanmax(columns["radius"]) > 0 else None
    common["unit"] = unit or common.get("unit")
    common["y_down"] = True if unit == "px" else _follows_image(columns, valid)
    return [
        Frame(
            path=path,
            position=position[rows],
            displacement=None if motion is None else motion[rows],
            valid=valid[rows],
            key=None if key is None else key[rows],
            strain=np.stack([columns["e11"][rows], columns["e22"][rows]], axis=1)
            if {"e11", "e22"} <= set(columns)
            else None,
            **common | _frame_facts(path, columns, units, rows, place),
        )
        for rows in frame_rows
    ]


def _without_placeholders(position: np.ndarray, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Calibrated positions (R, 2), with NaN where a lost point's is not what its pixel (R, 2) leads to."""
    design = np.column_stack([pixels, np.ones(len(pixels))])
    known = valid & np.isfinite(position + pixels).all(axis=1)
    if valid.all() or not known.any():
        return position
    expected = design @ np.linalg.lstsq(design[known], position[known])[0]
    agrees = np.abs(position - expected).max(axis=1) < 1e-4 * np.ptp(position[known], axis=0).max()
    return np.where((valid | agrees)[:, None], position, np.nan)


def _follows_image(columns: dict[str, np.ndarray], valid: np.ndarray) -> bool | None:
    """Whether calibrated y grows with the image's row; None when they are not clearly related."""
    if "pixel_y" not in columns:
        return None
    both = np.stack([columns["y"], columns["pixel_y"]])[:, valid & np.isfinite(columns["y"])]
    if both.shape[1] < 3 or not np.ptp(both, axis=1).all():
        return None
    correlation = np.corrcoef(both)[0, 1]
    return bool(correlation > 0) if abs(correlation) > 0.5 else None


def _frame_count(columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """The column that tells frames apart: the frame, else a time that varies."""
    time = columns.get("time")
    varies = time is not None and np.fmin.reduce(time) < np.fmax.reduce(time)
    return columns.get("frame", time if varies else None)


def _frame_rows(columns: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The rows of each frame, in numeric order. Counts that start again with each protocol stay apart."""
    count = _frame_count(columns)
    if count is None:
        return [np.arange(len(columns["x"]))]
    frame = np.unique(count, return_inverse=True)[1]
    if "protocol" in columns:
        seen: dict[str, int] = {}
        protocol = np.array([seen.setdefault(label, len(seen)) for label in columns["protocol"]])
        both = protocol * (frame.max() + 1) + frame
        sizes = np.unique(both, return_counts=True)[1]
        if len(sizes) > frame.max() + 1 and np.bincount(frame).max() > sizes.max():
            frame = both
    order = np.argsort(frame, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(frame[order])) + 1)


def _frame_facts(
    path: Path,
    columns: dict[str, np.ndarray],
    units: dict[str, str | None],
    rows: np.ndarray,
    place: Callable[[int], str],
) -> dict[str, Any]:
    """What all rows of a frame repeat."""
    found: dict[str, Any] = {}
    for role in _PER_FRAME:
        if role in columns:
            column = columns[role][rows]
            given = column != "" if role == "protocol" else ~np.isnan(column)
            found[role] = column[np.argmax(given)]
            if (differs := given & (column != found[role])).any():
                raise PgsError(
                    f"{path}, {place(int(rows[np.argmax(differs)]))}: {role} changes within one frame. "
                    "Give each frame one value, or rename the column if it means something else."
                )
    facts: dict[str, Any] = {role: found[role] for role in ("time", "protocol") if role in found}
    if "frame" in columns:
        facts["number"] = columns["frame"][rows[0]]
    if "image" in columns:
        facts["image"] = columns["image"][rows[0]]
    if "force" in found:
        facts["forces"] = {"force": (found["force"], units["force"])}
    if "p11" in found or "p22" in found:
        facts["stress"] = (found.get("p11", np.nan), found.get("p22", np.nan))
        facts["stress_unit"] = units.get("p11") or units.get("p22")
    if "ratio_x" in found and "ratio_y" in found:
        facts["load_ratio"] = (found["ratio_x"], found["ratio_y"])
    return facts
