"""What is prescribed when a measured test is solved on triangles: its collar, or its grips. Host code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.data import Measurement
from pgs_jax.errors import PgsError
from pgs_jax.materials.tensors import rotation
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.loads import Loads
from pgs_jax.specimen.outline import grip_lines, mesh_within, outline_of, size_in_image
from pgs_jax.specimen.region import Region, region_of_triangles

_LEAST_KNOWN = {"collar": 0.5, "grips": 0.8}
_NEIGHBOURS, _FEWEST_TRACKED = 12, 5
_UNDER_THE_GRIPS, _MOST_INSET = 2.5, 0.07
"""In point spacings, and at most this share of the length: the rows whose subsets may take in a grip."""


class Boundary(NamedTuple):
    """E triangles on M nodes, of which the first N are the data's points."""

    region: Region
    bands: np.ndarray
    """(B, M) the nodes that are prescribed: those of the collar, or those of each grip."""
    displacement: np.ndarray
    """(F, M, 2) which is read where it is prescribed, and is NaN where it was lost."""
    loads: Callable[[np.ndarray], np.ndarray]
    """From the triangles' stress (E, 2, 2) to the nominal stress (2,)."""
    settings: dict[str, Any]
    beside: np.ndarray = np.zeros(0, int)
    """The data's points that lie on the material, but in no triangle."""

    @property
    def prescribed(self) -> np.ndarray:
        return np.logical_or.reduce(self.bands)

    @property
    def posed(self) -> np.ndarray:
        """(F,) the frames that have enough of every band to be solved."""
        known = ~np.isnan(self.displacement[..., 0]) @ self.bands.T.astype(int)
        return np.logical_and.reduce(
            known >= _LEAST_KNOWN[self.settings["boundary"]] * self.bands.sum(axis=1), 1
        )


def collar(data: Measurement, region: Region, loads: Loads, horizon: float) -> Boundary:
    """A band two horizons wide along every edge."""
    if not (region.depth >= 1.999 * horizon).any():
        raise PgsError(
            f"no point lies {2 * horizon:.4g} from every edge, so there is nothing to solve for. "
            "Track more points across the specimen."
        )
    band = region.used & (region.depth < 1.999 * horizon)
    return _on_tracked_region(data, region, band[None], loads, {"boundary": "collar", "horizon": horizon})


def grips(test: Experiment, region: Region, loads: Loads, loaded: np.ndarray, before: np.ndarray) -> Boundary:
    """The two ends of each `loaded` (2,) axis. `before` (2, 2) is the F of the reference image."""
    if loads.kind == "mean":
        return _edges_of_window(test, region, loads, loaded)
    data, axes = test.data, rotation(loads.turn)
    assert data.gauge_lengths is not None
    lines, widths = grip_lines(test, loaded, loads.turn), size_in_image(test, loads.turn, before)
    inset = np.minimum(_UNDER_THE_GRIPS * region.spacing, _MOST_INSET * np.ptp(lines, axis=1))
    lines = lines + inset[:, None] * [1, -1]
    outline = outline_of(test, loads.turn, loaded, lines, widths)
    nodes, corners = mesh_within(outline, data.points, getattr(data, "discontinuities", None), region.used)
    region = region_of_triangles(nodes, [corners], region.spacing)
    on_lines = np.isclose((nodes @ axes)[..., None], lines, rtol=0, atol=1e-5 * region.spacing)
    on_lines[: data.n_points] = False
    prescribed = on_lines.any(axis=(1, 2))
    displacement = np.pad(data.displacement, [(0, 0), (0, len(nodes) - data.n_points), (0, 0)])
    displacement[:, prescribed] = _carried_to(nodes[prescribed], data, test.region.used)

    # A grip's force is the virtual work of moving it. The mean of both grips on an axis is taken.
    virtual = region.gradient(on_lines @ [-0.5, 0.5]) @ before / np.linalg.det(before)
    work = np.einsum("e,ik,ekj->keij", region.area, axes / data.gauge_lengths[::-1], virtual)

    def nominal(stress: np.ndarray) -> np.ndarray:
        return np.where(loaded, np.tensordot(work, stress, 3), np.nan)

    source = (
        "from the image" if data.outline is not None else "the tracked region, grown by its untracked margin"
    )
    settings = {"boundary": "grips", "outline": source, "loads": "sections"}
    # A tracked point too near the outline to be a node takes its values from the nodes beside it.
    positions = data.points @ axes
    between = ((positions > lines[:, 0]) & (positions < lines[:, 1])).all(axis=1)
    distance = KDTree(nodes[region.used]).query(data.points)[0]
    beside = np.flatnonzero(
        between & test.region.used & ~region.used[: data.n_points] & (distance < 0.7 * region.spacing)
    )
    return Boundary(region, on_lines.reshape(-1, 4).T, displacement, nominal, settings, beside)


def _edges_of_window(test: Experiment, region: Region, loads: Loads, loaded: np.ndarray) -> Boundary:
    """A window that spans no cross-section is loaded through its own edges."""
    lines = grip_lines(test, loaded | (not test.sides_are_free and test.loaded.any()), loads.turn)
    positions, near = region.points @ rotation(loads.turn), region.spacing / 2
    ends = np.c_[positions < lines[:, 0] + near, positions > lines[:, 1] - near].T
    if not (region.used & ~ends.any(axis=0)).any():
        raise PgsError("no point lies between the grips, so there is nothing to solve for. Track a field.")
    source = "the tracked window, which spans no whole cross-section; its loaded edges stand for the grips"
    return _on_tracked_region(
        test.data, region, region.used & ends, loads, {"boundary": "grips", "outline": source}
    )


def _on_tracked_region(
    data: Measurement, region: Region, bands: np.ndarray, loads: Loads, settings: dict[str, Any]
) -> Boundary:
    def nominal(stress: np.ndarray) -> np.ndarray:
        return loads.nominal(region.at_points(stress))

    return Boundary(region, bands, data.displacement, nominal, settings | {"loads": loads.kind})


def _carried_to(places: np.ndarray, data: Measurement, used: np.ndarray) -> np.ndarray:
    """(F, P, 2) at places (P, 2), by the best plane through the nearest points; NaN if most are lost."""
    index = np.flatnonzero(used)
    distance, around = KDTree(data.points[index]).query(places, min(_NEIGHBOURS, len(index)))
    reach, around = distance[:, -1:], index[around]
    offsets, tracked = (data.points[around] - places[:, None]) / reach[..., None], ~data.lost[:, around]
    closeness = (tracked / (0.1 + (distance / reach) ** 2))[..., None]
    design = closeness * np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    planes = np.linalg.pinv(design) @ (closeness * np.nan_to_num(data.displacement[:, around]))
    return np.where(tracked.sum(axis=-1, keepdims=True) >= _FEWEST_TRACKED, planes[..., 0, :], np.nan)
