"""ParaView export: a .pvd index, and a folder beside it with one .vtu file a frame."""

import base64
import itertools
import re
import shutil
import struct
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.geometry import triangles
from pgs_jax.io.atomic import atomic_output
from pgs_jax.io.exports.fields import Field, frame_columns

_VERTEX, _TRIANGLE = 1, 5
_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}


def write_series(data: Measurement, fields: list[Field], path: Path) -> None:
    """Frames go to a fresh folder, so that replacing the index is the one step that changes the series."""
    superseded = _frames_listed_in(path)
    names = (f"{path.stem}_frames{count if count > 1 else ''}" for count in itertools.count(1))
    folder = next(path.with_name(name) for name in names if not path.with_name(name).exists())
    geometry, columns = _geometry(data), frame_columns(data)
    index = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(index, "Collection")
    with atomic_output(path) as scratch:
        folder.mkdir()
        try:
            for frame, time in enumerate(_timesteps(data).tolist()):
                file = folder / f"frame_{frame:06d}.vtu"
                _write_xml(_frame(data, fields, columns, geometry, frame), file)
                SubElement(collection, "DataSet", timestep=repr(time), file=f"{folder.name}/{file.name}")
            _write_xml(index, scratch)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
    for file in superseded:
        with suppress(OSError):
            file.unlink()
    for old_folder in {file.parent for file in superseded}:
        with suppress(OSError):  # it stays if the user keeps other files there
            old_folder.rmdir()


def _frames_listed_in(path: Path) -> list[Path]:
    """The frames that an earlier export to the same path wrote."""
    try:
        listed = [entry.get("file", "") for entry in ElementTree.parse(path).iter("DataSet")]
    except (OSError, ElementTree.ParseError):
        return []
    ours = re.compile(re.escape(path.stem) + r"_frames\d*/frame_\d+\.vtu")
    return [path.parent / name for name in listed if ours.fullmatch(name)]


def _timesteps(data: Measurement) -> np.ndarray:
    """ParaView sorts and merges frames by time, so a clock that restarts gives way to the frame number."""
    if data.time is not None and np.isfinite(data.time).all() and (np.diff(data.time) > 0).all():
        return data.time
    return np.arange(data.n_frames)


def _geometry(data: Measurement) -> Element:
    points = data.points
    if (surface := getattr(data, "triangles", None)) is None:
        surface = triangles(points, getattr(data, "discontinuities", None))
    if data.z is not None:  # a point with no height has no values either, but needs a place
        surface = surface[~np.isnan(data.z[surface]).any(axis=1)]
    heights = None if data.z is None else np.nan_to_num(data.z, nan=np.nanmean(data.z))
    alone = np.setdiff1d(np.arange(len(points)), surface)
    counts = [len(surface), len(alone)]
    piece = Element("Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(sum(counts)))
    SubElement(piece, "Points").append(_array("points", _in_space(points, heights)))
    SubElement(piece, "Cells").extend(
        [
            _array("connectivity", np.concatenate([surface.ravel(), alone]), "Int32"),
            _array("offsets", np.repeat([3, 1], counts).cumsum(), "Int32"),
            _array("types", np.repeat([_TRIANGLE, _VERTEX], counts), "UInt8"),
        ]
    )
    return piece


def _frame(
    data: Measurement, fields: list[Field], columns: dict[str, np.ndarray], geometry: Element, frame: int
) -> Element:
    root = Element(
        "VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    grid = SubElement(root, "UnstructuredGrid")
    notes = {"frame": frame, "source": data.source} | {
        name: column[frame] for name, column in columns.items()
    }
    SubElement(grid, "FieldData").extend(
        [_note(name, value) for name, value in notes.items() if value is not None]
    )
    piece = SubElement(grid, "Piece", geometry.attrib)
    piece.extend(geometry)
    point_data = SubElement(piece, "PointData", Vectors="displacement")
    point_data.append(
        _array("displacement", _in_space(data.displacement[frame], None if data.w is None else data.w[frame]))
    )
    for field in fields:
        point_data.extend(list(map(_array, field.headings, field.frame(frame).T)))
    return root


def _in_space(planar: np.ndarray, third: np.ndarray | None) -> np.ndarray:
    return np.column_stack([planar, np.zeros(len(planar)) if third is None else third])


def _array(name: str, values: np.ndarray, kind: str = "Float64") -> Element:
    raw = values.astype(_TYPES[kind]).tobytes()
    element = Element("DataArray", type=kind, format="binary", NumberOfTuples=str(len(values)))
    element.set("Name", "".join(letter if letter.isprintable() else " " for letter in name))
    element.set("NumberOfComponents", str(values.shape[1] if values.ndim > 1 else 1))
    element.text = _encoded(raw)
    return element


def _note(name: str, value: str | float) -> Element:
    if not isinstance(value, str):
        return _array(name, np.array([value]))
    element = Element("Array", type="String", Name=name, format="binary", NumberOfTuples="1")
    element.text = _encoded(value.encode() + b"\0")
    return element


def _encoded(raw: bytes) -> str:
    return base64.b64encode(struct.pack("<Q", len(raw)) + raw).decode()


def _write_xml(root: Element, path: Path) -> None:
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
