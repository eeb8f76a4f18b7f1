"""The numbers inside the HTML page. Curves hold every frame; maps are thinned to a fixed budget."""

import base64
import zlib
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgba

from pgs_jax.data import Measurement, Smoothed, drawn_y_down
from pgs_jax.report import maps
from pgs_jax.report.curves import constrained_axes, mean_stretch, minimum_strain
from pgs_jax.smoothing.baselines import rough

MAP_BYTES = 1_500_000
"""One byte for each point, component and frame, before and after."""
_MOST_POINTS = 25_000
_MOST_FRAMES = 1000  # about one for each pixel of the slider
_FRAMES_WANTED = 40  # points are thinned before the slider drops below this many frames
_VALUES_AT_ONCE = 2_000_000
_LOST = 255  # the other bytes are places on the colour map


def page_data(measured: Measurement, result: Smoothed) -> dict[str, Any]:
    """JSON values, read by page.js."""
    curves = _curves(measured, result)
    labels, label_of_frame = np.unique(
        [""] if result.protocol is None else result.protocol, return_inverse=True
    )
    curves["protocol"] = np.broadcast_to(label_of_frame, result.n_frames)
    raster, points = _thinned_raster(result)
    frames = _frames_to_map(curves, min(MAP_BYTES // (6 * len(points)), _MOST_FRAMES))
    nearest = np.where(raster.nearest < 0, len(points), np.searchsorted(points, raster.nearest))
    shown = _mapped(rough(measured.select(frames=frames)).strain, result.strain[frames], points)
    return shown | {
        "curves": {name: _packed(values, "<f4") for name, values in curves.items()},
        "protocols": labels.tolist(),
        "frames": frames.tolist(),
        "start": int(np.nan_to_num(curves.get("before", curves["rough"])[frames], nan=np.inf).argmin()),
        "points": len(points),
        "shape": nearest.shape,
        "nearest": _packed(nearest if drawn_y_down(result) else nearest[::-1], "<u2"),
        "extent": raster.extent,
        "yDown": bool(drawn_y_down(result)),
        "palette": _palette(),
        "negative": maps.NEGATIVE,
        "lengthUnit": result.length_unit,
        "stressUnit": result.stress_unit,
    }


def _curves(measured: Measurement, result: Smoothed) -> dict[str, np.ndarray]:
    constrained, step = constrained_axes(result), max(_VALUES_AT_ONCE // result.n_points, 1)
    parts = [slice(start, start + step) for start in range(0, result.n_frames, step)]
    unsmoothed = [
        minimum_strain(rough(measured.select(frames=part)).strain, constrained[part]) for part in parts
    ]
    curves = {
        "rough": np.concatenate(unsmoothed),
        "before": result.diagnostics.get("min_strain_before"),
        "after": minimum_strain(result.strain, constrained),
        "constrained": constrained @ [1, 2],
        "converged": result.converged,
        "time": result.time,
    }
    curves |= {name: result.diagnostics.get(name) for name in ("noise", "misfit", "moved")}
    if result.stress is not None:
        stretch = np.concatenate([mean_stretch(result.strain[part]) for part in parts])
        curves |= dict(
            zip(("stretchX", "stretchY", "stressX", "stressY"), [*stretch.T, *result.stress.T], strict=True)
        )
    return {
        name: values for name, values in curves.items() if values is not None and not np.isnan(values).all()
    } | {name: curves[name] for name in ("rough", "after")}


def _thinned_raster(result: Smoothed) -> tuple[maps.Raster, np.ndarray]:
    """A raster, and the numbers of the points that it shows, in rising order."""
    most = min(MAP_BYTES // (6 * min(result.n_frames, _FRAMES_WANTED)), _MOST_POINTS)
    raster = maps.rasterise(result.points) if result.n_points <= most else maps.rasterise(result.points, most)
    return raster, np.unique(raster.nearest[raster.nearest >= 0])


def _frames_to_map(curves: dict[str, np.ndarray], most: int) -> np.ndarray:
    """Evenly spaced frames, and those that a reader will want to see: the worst by each measure."""
    count = len(curves["after"])
    if count <= most:
        return np.arange(count)
    signs = {"rough": 1, "before": 1, "after": 1, "converged": 1, "moved": -1, "misfit": -1}
    each = max(most // 40, 1)
    worst = [
        np.argsort(sign * curves[name].astype(float), kind="stable")[:each]
        for name, sign in signs.items()
        if name in curves
    ]
    even = np.linspace(0, count - 1, max(most - each * len(worst), 2)).round().astype(int)
    return np.unique(np.concatenate([even, *worst]))


def _mapped(before: np.ndarray, after: np.ndarray, points: np.ndarray) -> dict[str, Any]:
    """Colour codes (frame, component, before or after, point), with scales and counts from all the points."""
    pairs = np.stack([before, after]).transpose(1, 3, 0, 2)
    codes = np.empty((*pairs.shape[:3], len(points)), dtype=np.uint8)
    scales = []
    for index in np.ndindex(pairs.shape[:2]):
        scale = maps.colour_scale(*pairs[index])
        codes[index] = np.nan_to_num(np.rint(254 * scale.place(pairs[index][:, points])), nan=_LOST)
        scales.append([[float(f"{strain:.4g}") for strain in scale.strains], scale.places])
    return {
        "codes": _packed(codes, "u1"),
        "scales": scales,
        "least": _packed(np.fmin.reduce(pairs, axis=-1), "<f4"),
        "negatives": _packed(np.count_nonzero(pairs < maps.NEGATIVE, axis=-1), "<f4"),
    }


def _palette() -> list[list[int]]:
    colours = [*matplotlib.colormaps[maps.COLOUR_MAP](np.arange(255) / 254), to_rgba(maps.LOST_COLOUR)]
    return np.rint(255 * np.array(colours)).astype(int).tolist()


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(values, dtype=dtype).tobytes())).decode()
