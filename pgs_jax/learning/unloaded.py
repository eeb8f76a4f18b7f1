"""A test as the bonds take it: from the stress-free state, with the stress that its window carried."""

import numpy as np

from pgs_jax.data import Measurement, carried_over
from pgs_jax.materials.tensors import rotation
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.region import with_lone_gaps_filled
from pgs_jax.specimen.sample import early_frame, preload_share, window_stress


def unloaded(data: Measurement, mounting: Mounting, uneven: np.ndarray | float = 0.0) -> Measurement:
    """The same motion, from where the points lie with no stress and no slack. See `uneven_preload`."""
    points = (data.points - uneven) @ np.linalg.inv(mounting.reference_gradient).T
    changes = {"points": points, "displacement": data.displacement + (data.points - points)}
    return Measurement(**carried_over(data) | changes)


def uneven_preload(test: Experiment, mounting: Mounting) -> np.ndarray | float:
    """(N, 2) how far the preload had moved each point, beyond its uniform part.

    As in the fit, it is taken to strain the specimen as unevenly as the next load does. A prediction does
    without it, as it comes from the measured interior.
    """
    if test.is_uniform or not any(mounting.prestrain):
        return 0.0
    (frame,), points = early_frame(test), test.region.points
    moved = points + with_lone_gaps_filled(test.region, test.data.displacement[[frame]])[0]
    departure = moved @ np.linalg.inv(test.mean_gradient[frame]).T - points
    return preload_share(mounting, test.mean_strain[frame]) * np.nan_to_num(
        departure - np.nanmean(departure, axis=0)
    )


def window_loads(test: Experiment, mounting: Mounting, *, free_sides: bool) -> np.ndarray:
    """(F, 2) the mean P11 and P22 in the data's axes."""
    stress = window_stress(test, mounting, np.arange(test.data.n_frames))[:, :2]
    if free_sides:
        # No stress sideways, wherever the load is known.
        stress = np.where(test.loaded, stress, 0 * stress[:, ::-1])
    if not mounting.turn:
        return stress
    across = np.sin(mounting.turn) ** 2
    return (
        stress @ [[1 - across, across], [across, 1 - across]] if free_sides or test.loaded.all() else stress
    )


def window_shear(test: Experiment, mounting: Mounting) -> tuple[np.ndarray, np.ndarray] | None:
    """On rakes: the window's Cauchy shear over its stretch (F,), and its weights (F, 2, 2) on the mean P."""
    if not mounting.rakes:
        return None
    shear = window_stress(test, mounting, np.arange(test.data.n_frames))[:, 2]
    gradient, (along, across) = test.mean_gradient @ mounting.reference_gradient, rotation(mounting.turn).T
    stretch = np.maximum(along @ gradient @ along, across @ gradient @ across)
    weights = along[:, None] * (across @ gradient)[:, None] / stretch[:, None, None]
    return np.nan_to_num(shear), weights * np.isfinite(shear)[:, None, None]
