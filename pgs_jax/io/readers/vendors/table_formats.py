"""The table formats, in the order in which they are tried."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.io.readers.frames import Convention
from pgs_jax.io.readers.tables.cells import stated
from pgs_jax.io.readers.tables.roles import SERIES, Columns, TableFormat
from pgs_jax.io.readers.tables.rows import Header
from pgs_jax.io.readers.tables.units import MILLIMETRES
from pgs_jax.io.readers.vendors import aramis, pyaldic

_OPENCORR_MIN_ZNCC = 0.9  # The cut-off of OpenCorr's own strain calculation.
_DICE_SUCCESSES = (0, 1, 2, 3, 4, 6, 18, 26, 30, 31)
"""Of DICe's Status_Flag. The last two are frames that needed no solve. With any other, the value is stale."""


def _xyuv(x: str, y: str, u: str, v: str, **more: str) -> dict[str, str]:
    return {"x": x, "y": y, "u": u, "v": v, **more}


def _pixels(format: str, title: str, **more: Any) -> Convention:
    return Convention(format, title, unit="px", y_down=True, **more)


def _vic_keys(header: Header) -> list[str]:
    """VIC's metric X, Y, U, V differ from its pixel x, y, u, v by case alone; they keep their capitals."""
    keys = list(header.keys)
    written = {name[: len(key)] for name, key in zip(header.names, keys, strict=True)}
    swapped = {"z", "X"} <= written
    case_survives = written & set("XYUV") and written & {*"xyuv", "sigma"}
    for key, depth in zip("xyuv", "zzww", strict=True):
        found = header.find(key)
        if case_survives:
            metric = [index for index in found if header.names[index][0].isupper() != swapped]
        elif anchor := header.find(f"{depth} z w"):  # Re-cased: the metric column is the one beside Z or W.
            metric = sorted(found, key=lambda index: abs(index - anchor[0]))[:1]
        else:
            metric = []
        for index in metric:
            keys[index] = key.upper()
    return keys


def _is_vic(header: Header) -> bool:
    both_cases = len(header.find("x")) == 2 and header.find("z")
    return bool(header.find("sigma") or both_cases) and not header.find(SERIES["frame"])


def _vic(convention: Convention, needs: dict[str, str], takes: dict[str, str]) -> TableFormat:
    flags = {"sigma": "sigma"}
    return TableFormat(convention, needs, takes, flags, lambda c: c.get("sigma", 0) != -1, _is_vic, _vic_keys)


def _nodemap_facts(path: Path, lines: Sequence[str], delimiter: str) -> dict[str, Any]:
    force = stated(r"#\s*force\s*:(?:\s*[a-z_]+\s*:)?\s*{}", lines)
    facet, step = (stated(rf"facet_{name}\s*:\s*{{}}", lines) for name in ("size", "distance"))
    return {
        "overlap": facet and step and facet / step,
        "number": stated(r"current_stage_index\s*:\s*{}", lines),
        "time": stated(r"current_stage_relative_date\s*:\s*{}", lines),
        "forces": {} if force is None else {"force": (force, None)},
    }


def _dice_facts(path: Path, lines: Sequence[str], delimiter: str) -> dict[str, Any]:
    if any("incremental correlation: true" in line.lower() for line in lines) and re.search(
        r"_0+$", path.stem
    ):
        warn(f"{path}: DICe correlated incrementally. Check that its displacements are totals, not steps.")
    subset, step = stated(r"subset size:\s*{}", lines), stated(r"step size:\s*x\s*{}", lines)
    return {"subset": subset, "overlap": subset / step if subset and step and step > 0 else None}


def _dice_valid(columns: Columns) -> Any:
    # MATCH is also -1 where only the strain fit failed, so it is asked only where SIGMA is missing.
    marks = [columns.get("sigma", columns.get("match", 0)), columns.get("gamma", 0)]
    return (marks[0] != -1) & (marks[1] != -1) & np.isin(columns.get("status", 0), _DICE_SUCCESSES)


def _dice(convention: Convention, needs: dict[str, str], takes: dict[str, str]) -> TableFormat:
    def facts(*context: Any) -> dict[str, Any]:  # it states pixels, which stereo positions are not
        return _dice_facts(*context) | {"overlap" if convention.unit == "px" else "subset": None}

    flags = {"sigma": "sigma", "match": "match", "gamma": "gamma", "status": "statusflag"}
    return TableFormat(convention, needs, {"id": "subsetid", **takes}, flags, _dice_valid, facts=facts)


def _all_correlate(columns: Columns) -> Any:
    return np.all(
        [columns[role] >= _OPENCORR_MIN_ZNCC for role in columns if role.startswith("zncc")], axis=0
    )


def _converged(columns: Columns) -> Any:
    return (columns.get("converged", 1) > 0) & (columns.get("stereo_converged", 1) > 0)


_DICE = _xyuv("coordinatex", "coordinatey", "displacementx", "displacementy")
_MATCHID_X, _MATCHID_Y = (f"coordinatesimage{axis} coorimage{axis} image{axis}" for axis in "xy")
_MATCHID_PIXELS = {"pixel_x": f"{_MATCHID_X} xpic", "pixel_y": f"{_MATCHID_Y} ypic"}
_MATCHID_U = "disphorizontaldisplacementu horizontaldisplacementu"
_MATCHID_V = "dispverticaldisplacementv verticaldisplacementv"
_MATCHID_IMAGE = _xyuv(_MATCHID_X, _MATCHID_Y, f"horizontalu {_MATCHID_U}", f"verticalv {_MATCHID_V}")
_MATCHID_SERIES = {"frame": "extcurrentimage frame", "time": "exttime time", "force": "extforce force"}
_MATCHID = Convention("matchid", "MatchID table", unit="mm", y_down=True, current=True)
_XY_PIXELS = {"pixel_x": "x", "pixel_y": "y"}

PLAIN = TableFormat(
    Convention("table", "plain table", minor=True),
    _xyuv("x x0 xref", "y y0 yref", "u ux dispx displacementx dispu", "v uy dispy displacementy dispv"),
    {"z": "z z0 zref", "w": "w uz dispz displacementz", "id": "id point pointid node nodeid"},
)
TRACKED = TableFormat(
    Convention("table", "table of tracked positions", current=True, minor=True),
    {
        "x": "x positionx",
        "y": "y positiony",
        "id": f"trackid trackn track particle marker {PLAIN.takes['id']}",
    },
    {"z": "z positionz", "frame": f"{SERIES['frame']} slicen slice"},
    when=lambda header: not header.find(f"{PLAIN.needs['u']} {PLAIN.needs['v']}"),
)

TABLE_FORMATS = (
    _vic(
        Convention("vic", "VIC-3D", unit="mm", y_down=False, places_lost=False, overlaps=True),
        _xyuv("X", "Y", "U", "V"),
        {"z": "z", "w": "w", **_XY_PIXELS},
    ),
    _vic(
        Convention("vic", "VIC-2D, calibrated", unit="mm", overlaps=True),
        _xyuv("xc", "yc", "uc", "vc"),
        _XY_PIXELS,
    ),
    _vic(_pixels("vic", "VIC-2D", overlaps=True), _xyuv("x", "y", "u", "v"), {}),
    TableFormat(
        Convention("gom", "GOM/ZEISS csv", current=True),
        _xyuv("x", "y", "displacementx", "displacementy", id="id"),
        {"z": "z", "w": "displacementz"},
        when=lambda header: not header.find(SERIES["frame"]),
        facts=aramis.csv_facts,
    ),
    TableFormat(
        Convention("nodemap", "ARAMIS nodemap"),
        _xyuv("xundef xundf", "yundef yundf", "u ux", "v uy"),
        {"z": "zundef zundf", "w": "w uz", "id": "id index"},
        facts=_nodemap_facts,
    ),
    TableFormat(
        Convention("davis", "DaVis 10 csv", y_down=False),
        _xyuv("x", "y", "xdisplacement", "ydisplacement"),
        {"z": "z", "w": "zdisplacement"},
    ),
    TableFormat(
        _MATCHID,
        _xyuv("coorx x", "coory y", _MATCHID_U, _MATCHID_V),
        {"z": "coorz z", "w": "dispoutofplanew outofplanew", **_MATCHID_PIXELS, **_MATCHID_SERIES},
    ),
    TableFormat(
        _MATCHID, _xyuv("x", "y", "u", "v", **_MATCHID_PIXELS), {"z": "z", "w": "w", **_MATCHID_SERIES}
    ),
    TableFormat(
        Convention("matchid", "MatchID table in calibrated image coordinates", y_down=True),
        _MATCHID_IMAGE,
        _MATCHID_SERIES,
        when=lambda header: any(header.units[index] in MILLIMETRES for index in header.find(_MATCHID_X)),
    ),
    TableFormat(_pixels("matchid", "MatchID table in pixels"), _MATCHID_IMAGE, _MATCHID_SERIES),
    _dice(
        Convention("dice", "DICe stereo", places_lost=False),
        _xyuv("modelcoordinatesx", "modelcoordinatesy", "modeldisplacementx", "modeldisplacementy"),
        {
            "z": "modelcoordinatesz",
            "w": "modeldisplacementz",
            "pixel_x": "coordinatex",
            "pixel_y": "coordinatey",
        },
    ),
    _dice(_pixels("dice", "DICe, one file a subset", by_point=True), {**_DICE, "frame": "frame"}, {}),
    _dice(_pixels("dice", "DICe"), _DICE, {}),
    TableFormat(
        Convention("opencorr", "OpenCorr stereo", places_lost=False),
        _xyuv("refx", "refy", "u", "v", z="refz", w="w"),
        _XY_PIXELS,
        {"zncc1": "r1r2zncc", "zncc2": "r1t1zncc", "zncc3": "r1t2zncc"},
        _all_correlate,
    ),
    TableFormat(
        _pixels("opencorr", "OpenCorr"),
        _xyuv("x", "y", "u", "v"),
        {"z": "z", "w": "w", "radius": "subsetrx"},
        flags={"zncc": "zncc"},
        valid=_all_correlate,
        when=lambda header: header.find("zncc"),
    ),
    TableFormat(
        _pixels("opencorr", "OpenCorr deformation table", minor=True),
        _xyuv("x", "y", "u", "v"),
        when=lambda header: {"ux", "uy", "vx", "vy"} <= set(header.keys),
    ),
    TableFormat(
        Convention("pyvale", "pyvale stereo", current=True, places_lost=False),
        _xyuv("stereox", "stereoy", "stereodispu", "stereodispv"),
        {"z": "stereoz", "w": "stereodispw", "pixel_x": "subsetx", "pixel_y": "subsety"},
        {"converged": "converged", "stereo_converged": "stereoconverged"},
        _converged,
    ),
    TableFormat(
        _pixels("pyvale", "pyvale"),
        _xyuv("subsetx", "subsety", "dispu displacementu", "dispv displacementv"),
        flags={"converged": "converged"},
        valid=_converged,
    ),
    TableFormat(
        _pixels("mudic", "muDIC csv", current=True),
        _xyuv("x", "y", "ux", "uy", id="id"),
        when=lambda header: header.find("truestrainxx engstrainxx"),
    ),
    TableFormat(
        _pixels("sundic", "SUN-DIC csv", caveat="SUN-DIC may have smoothed these displacements already."),
        _xyuv("xcoord", "ycoord", "xdisp", "ydisp"),
    ),
    TableFormat(
        _pixels(
            "spam", "spam", caveat="spam files do not say whether they hold steps. They are read as totals."
        ),
        _xyuv("xpos", "ypos", "xdisp", "ydisp", id="nodenumber"),
        {"z": "zpos", "w": "zdisp"},
        {"status": "returnstatus subpixreturnstat"},
        lambda columns: columns.get("status", 2) == 2,
    ),
    TableFormat(
        _pixels(
            "pydic", "pydic result", minor=True, caveat="pydic interpolated this table; prefer its .dic file."
        ),
        _xyuv("posx", "posy", "dispx", "dispy"),
        when=lambda header: header.find("indexx"),
    ),
    TableFormat(
        _pixels("pyaldic", "pyALDIC csv", displacement_scale=pyaldic.displacement_scale),
        _xyuv("x", "y", "dispu", "dispv", id="nodeid"),
        {"e11": "strainexx", "e22": "straineyy"},
    ),
    PLAIN,
    TableFormat(
        Convention("gom", "GOM/ZEISS csv, positions only", current=True),
        {"x": "x", "y": "y", "z": "z", "id": "id"},
        when=lambda header: TRACKED.when(header) and not header.find(f"{SERIES['frame']} time"),
        facts=aramis.csv_facts,
    ),
    TRACKED,
)
