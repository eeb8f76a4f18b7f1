"""Move displacement fields to other points through a nearly interpolating RK fit. Host code."""

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import check_spread, point_spacing, reach, surrounded
from pgs_jax.rk.roughness import fit_on_host

_MOST_CELLS = 4096


def resample(
    points: np.ndarray, displacement: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Displacement (F, Q, 2) and its gradient (F, Q, 2, 2) at targets (Q, 2).

    `displacement` (F, N, 2) on points (N, 2) may hold NaN. A target that tracked points do not surround
    in a frame is NaN there.
    """
    check_spread(points)
    spacing = max(point_spacing(points), np.sqrt(np.ptp(points, axis=0).prod() / _MOST_CELLS))
    basis = Basis.with_spacing(points, spacing)
    phi, shapes = basis.at(points).matrix(basis.size), basis.at(targets)
    readouts = [shapes.matrix(basis.size, w) for w in (shapes.values, *np.moveaxis(shapes.gradients, 2, 0))]
    distance = 2.5 * reach(points)

    result = np.full((len(displacement), len(targets), 2, 3), np.nan)
    for frames, tracked in frames_by_pattern(np.isfinite(displacement).all(axis=2)):
        try:
            check_spread(points[tracked])
        except PgsError:
            continue
        fields = displacement[frames][:, tracked].transpose(1, 0, 2).reshape(tracked.sum(), -1)
        coefficients = fit_on_host(basis, phi[tracked], fields, 1e-4)
        values = np.stack([readout @ coefficients for readout in readouts], axis=-1)
        values[~surrounded(points[tracked], targets, distance)] = np.nan
        result[frames] = values.reshape(len(targets), -1, 2, 3).transpose(1, 0, 2, 3)
    return result[..., 0], result[..., 1:]


def frames_by_pattern(mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row (N,) of a mask (F, N), after the frames that share it."""
    groups: dict[bytes, list[int]] = {}
    for frame, row in enumerate(np.packbits(mask, axis=1)):
        groups.setdefault(row.tobytes(), []).append(frame)
    return [(np.array(frames), mask[frames[0]]) for frames in groups.values()]
