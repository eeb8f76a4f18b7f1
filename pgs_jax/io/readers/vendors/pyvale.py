"""pyvale's binary .dic2d and .dic3d files: fixed-size rows with no header."""

from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.frames import Convention, Export, Frame
from pgs_jax.io.readers.tables.text import explained

CONVENTION = Convention("pyvale", "pyvale binary", unit="px", y_down=True)
_FIELDS = [("position", "<i4", 2), ("displacement", "<f8", 2), ("magnitude", "<f8"), ("converged", "u1")]
_UNUSED_BYTES = 28
_SHAPE_PARAMETERS = (0, 2, 6, 12)
SUFFIXES = (".dic2d", ".dic3d")
_STEREO = Convention("pyvale", "pyvale stereo binary", unit="mm", current=True, places_lost=False)
_STEREO_ROW = np.dtype(
    [
        *_FIELDS,
        ("unused", f"V{_UNUSED_BYTES + 24}"),  # and the disparity
        ("motion", "<f8", 3),
        ("place", "<f8", 3),
        ("matched", "u1"),
        ("rest", f"V{_UNUSED_BYTES + 8}"),
    ]  # type: ignore[arg-type]
)


def recognise(path: Path) -> Export:
    if path.suffix.lower() == ".dic3d":
        return Export(path, _STEREO, lambda: _load_stereo(path))
    return Export(path, CONVENTION, lambda: _load(path))


def _load(path: Path) -> list[Frame]:
    layouts = [[*_FIELDS, ("unused", f"V{_UNUSED_BYTES + 8 * count}")] for count in _SHAPE_PARAMETERS]
    rows, valid = _rows(path, [np.dtype(layout) for layout in layouts])  # type: ignore[arg-type]
    position, displacement = rows["position"].astype(float), rows["displacement"].copy()
    return [Frame(path=path, position=position, displacement=displacement, valid=valid)]


def _load_stereo(path: Path) -> list[Frame]:
    rows, valid = _rows(path, [_STEREO_ROW])
    valid &= (rows["matched"] == 1) & np.isfinite(rows["motion"] + rows["place"]).all(axis=1)
    key = rows["position"].astype(float)
    return [
        Frame(
            path=path, position=rows["place"].copy(), displacement=rows["motion"].copy(), valid=valid, key=key
        )
    ]


def _rows(path: Path, layouts: list[np.dtype]) -> tuple[np.ndarray, np.ndarray]:
    """The file's rows (R,), and which of them converged in time."""
    with explained(path):
        content = path.read_bytes()
    # The row's length is not stored. With the right one, the stored magnitude is that of the displacement.
    for dtype in layouts:
        if not content or len(content) % dtype.itemsize:
            continue
        rows = np.frombuffer(content, dtype)
        with np.errstate(all="ignore"):
            agrees = np.isclose(np.hypot(*rows["displacement"].T), rows["magnitude"], rtol=1e-4, atol=1e-6)
        valid = (rows["converged"] == 1) & ~np.isnan(rows["displacement"]).any(axis=1)
        if (rows["converged"] <= 1).all() and agrees[valid].all():
            return rows, valid
    raise PgsError(f"{path}: it is truncated, or not pyvale's binary format. Export it as text.")
