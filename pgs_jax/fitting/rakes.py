"""From the force on a rake to the stress in the tracked window, by solving the whole raked sheet. Host code.

A tine pulls along its axis and bends freely sideways. The window is taken to lie in the middle.
"""

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.data import MILLIMETRES
from pgs_jax.errors import PgsError
from pgs_jax.fitting.candidate import Candidate
from pgs_jax.fitting.problem import Problem
from pgs_jax.fitting.residual import true_over_stretch
from pgs_jax.materials.elements import quadrilaterals
from pgs_jax.materials.membrane import Membrane
from pgs_jax.materials.solver import at_rest, solve_on_host
from pgs_jax.materials.stress import relaxed_stress
from pgs_jax.materials.tensors import indices_first, rotation
from pgs_jax.specimen.cycles import LOADING
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.pull import strain_size
from pgs_jax.specimen.raked_sheet import RakedSheet, raked_sheet
from pgs_jax.specimen.region import Region
from pgs_jax.specimen.sample import Sample

_CELLS = 18
"""Between two rakes. From here to 42, the factors move by under 1%."""
_LEVELS = (0.2, 0.55, 1.0)
"""The shares of a path's peak strain that are solved."""
_MOST_PATHS = 7
_LEAST_SOLVED = 0.2
"""Of the peak load. A sheet that gives way before that says nothing of the loaded frames."""


def check_rakes(test: Experiment) -> None:
    data, (count, spacing) = test.data, test.config.tines or (0, 0.0)
    if test.curves or not test.loaded.all():
        raise PgsError(
            "--tines describes four rakes round a tracked window, with a force on both axes. Drop it."
        )
    if data.gauge_lengths is None or (data.length_unit or "mm") not in MILLIMETRES:
        raise PgsError(
            "--tines needs the rakes' distance and the window's size in mm. Read the data with --scale, "
            "--forces, --thickness and --specimen-size."
        )
    apart = data.gauge_lengths * MILLIMETRES[data.length_unit or "mm"]
    if (count - 1) * spacing >= apart.min():
        raise PgsError(
            f"{count} tines {spacing:g} mm apart span {(count - 1) * spacing:g} mm, but the rakes beside "
            f"them are {apart.min():g} mm apart. Give --tines COUNT SPACING in mm, and check --specimen-size."
        )


def rake_factors(problem: Problem, sample: Sample, candidate: Candidate) -> tuple[float, ...] | None:
    """The mounting's `rakes` for a material, or None if the sheet finds no equilibrium."""
    test, mounting = sample.experiment, candidate.mountings[sample.place]
    assert test.data.gauge_lengths is not None
    sheet, membrane, places = _raked_sheet(test)
    rakes = (sheet.sides > 0) / np.sum(sheet.sides > 0, axis=0)
    unloaded = _unloaded_points(test, mounting)
    in_window, nearest = _window(test.region, unloaded, places, membrane.elements.weights)
    angle = np.broadcast_to(problem.angles_in(sample, candidate) - mounting.turn, len(unloaded))[nearest]
    stiffness = problem.stress_scale * (1 + candidate.terms[:, 0].sum() / 2)  # half relaxed, as in a cycle
    material = candidate.energy.material(candidate.constants)
    membrane = membrane._replace(angle=angle, stiffness=stiffness)

    paths, solved, windows = _frames_to_solve(test), [], []
    for path in paths:
        state = at_rest(material, membrane)
        for frame in path:
            forces = rakes * test.nominal[frame] * test.data.gauge_lengths[::-1]
            state = solve_on_host(material, membrane, np.zeros(rakes.shape), forces, start=state)
            if not state.converged:
                break
            solved.append(frame)
            gradient = indices_first(state.deformation_gradient)
            if test.has_markers:
                # Markers between the tines' lines strain less than the window does, so they are tracked
                # here too.
                seen = _marker_gradient(sheet, unloaded[test.region.used], state.displacement)
                gradient = np.broadcast_to(seen[..., None, None], gradient.shape)
            stress = stiffness * relaxed_stress(material, gradient, angle)
            parts = [stress[0, 0], stress[1, 1], true_over_stretch(stress, gradient)[0, 1]]
            windows.append(np.sum(in_window * parts, axis=(1, 2)))
    load, asked = np.linalg.norm(test.nominal, axis=1), [frame for path in paths for frame in path]
    if not solved or len(solved) < 0.6 * len(asked) or load[solved].max() < _LEAST_SOLVED * load[asked].max():
        return None
    return _fitted_factors(test.nominal[solved], strain_size(test.mean_strain[solved]), np.array(windows))


def _raked_sheet(test: Experiment) -> tuple[RakedSheet, Membrane, np.ndarray]:
    """The sheet, its elements, and their integration points (E, G, 2)."""
    assert test.data.gauge_lengths is not None
    assert test.config.tines is not None
    (count, spacing), overhang = test.config.tines, test.config.overhang
    unit = MILLIMETRES[test.data.length_unit or "mm"]
    sheet = raked_sheet(test.data.gauge_lengths, count, spacing / unit, overhang and overhang / unit, _CELLS)
    # The tines of a rake move along their axis as one.
    size = sheet.sides.size
    labels = np.where(sheet.sides > 0, size + np.arange(2), np.arange(size).reshape(-1, 2))
    unknowns = np.unique(np.where(sheet.sides < 0, -1, labels), return_inverse=True)[1].reshape(-1, 2) - 1
    elements, places = quadrilaterals(sheet.grid)
    return sheet, Membrane(elements, unknowns), places


def _unloaded_points(test: Experiment, mounting: Mounting) -> np.ndarray:
    """(N, 2) the tracked points in the stress-free sheet, about its centre."""
    unloaded = test.region.points @ np.linalg.inv(mounting.prestretch) @ rotation(mounting.turn)
    return unloaded - np.average(unloaded, axis=0, weights=test.region.point_area)


def _marker_gradient(sheet: RakedSheet, markers: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """F (2, 2) of the best uniform deformation of markers (M, 2), under nodal displacements (N, 2)."""
    moved = sheet.weights(markers) @ displacement
    return np.eye(2) + np.linalg.lstsq(markers - markers.mean(axis=0), moved)[0].T


def _window(
    region: Region, unloaded: np.ndarray, places: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(E, G) weights that average over the tracked region, and the tracked point nearest to each place."""
    shares = np.random.default_rng(0).dirichlet(
        np.ones(3), (len(region.area), 1 + 20_000 // len(region.area))
    )
    samples = shares @ unloaded[region.corners]
    own = KDTree(places.reshape(-1, 2)).query(samples.reshape(-1, 2))[1]
    weights = np.bincount(own, np.repeat(region.area, samples.shape[1]), areas.size).reshape(areas.shape)
    used = np.flatnonzero(region.used)
    return weights / weights.sum(), used[KDTree(unloaded[used]).query(places)[1]]


def _frames_to_solve(test: Experiment) -> list[np.ndarray]:
    """Frames of rising strain from each path's first cycle that is kept."""
    cycles, paths = test.cycles, []
    pulling = test.usable & test.kept_cycles & (np.nan_to_num(test.nominal, nan=-np.inf).sum(axis=1) > 0)
    # A test that only unloads starts at its peak, which alone counts as loading.
    if np.sum(pulling & (cycles.branch == LOADING)) >= len(_LEVELS):
        pulling &= cycles.branch == LOADING
    for path in np.unique(cycles.path[pulling]):
        frames = np.flatnonzero(pulling & (cycles.cycle == cycles.cycle[pulling & (cycles.path == path)][0]))
        level = cycles.level[frames]
        nearest = np.unique(np.abs(level[:, None] - level.max() * np.array(_LEVELS)).argmin(axis=0))
        paths.append(frames[nearest[np.argsort(level[nearest])]])
    return paths[:: -(-len(paths) // _MOST_PATHS)]


def _fitted_factors(loads: np.ndarray, strain: np.ndarray, windows: np.ndarray) -> tuple[float, ...]:
    """From force over section (T, 2), sizes of strain (T,) and the window's stress (T, 3)."""
    size, unit = np.linalg.norm(loads, axis=1, keepdims=True), strain.max()
    design = np.hstack([loads, loads * strain[:, None] / unit]) / size
    factors = np.zeros((3, 4))
    for axis in range(3):
        # What one load ratio leaves open goes to the axis's own force.
        ridge = np.diag(np.where(np.arange(4) == (axis if axis < 2 else -1), 0, 0.01))
        factors[axis] = np.linalg.lstsq(
            np.r_[design, ridge], np.r_[windows[:, axis] / size[:, 0], np.zeros(4)]
        )[0]
    return tuple(np.r_[factors[:, :2].ravel(), factors[:, 2:].ravel() / unit].tolist())
