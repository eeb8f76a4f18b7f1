"""Move displacement fields to other points through a nearly interpolating RK fit. Host code."""

import numpy as np

from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import check_spread, point_spacing, spans_plane, support_distance, surrounded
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
    phi, distance = basis.at(points).matrix(basis.size), support_distance(points)

    coefficients = np.zeros((len(displacement), basis.size, 2))
    inside = np.zeros((len(displacement), len(targets)), bool)
    for frames, tracked in frames_by_pattern(np.isfinite(displacement).all(axis=2)):
        if spans_plane(points[tracked]):
            fields = displacement[frames][:, tracked].transpose(1, 0, 2).reshape(tracked.sum(), -1)
            solved = fit_on_host(basis, phi[tracked], fields, 1e-4)
            coefficients[frames] = solved.reshape(basis.size, -1, 2).transpose(1, 0, 2)
            inside[frames] = surrounded(points[tracked], targets, distance)
    return read_out(basis, coefficients, targets, inside)


def read_out(
    basis: Basis, coefficients: np.ndarray, targets: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fields (F, Q, C) and gradients (F, Q, C, 2) of coefficients (F, M, C) at targets (Q, 2).

    They are NaN where `inside` (F, Q) is false.
    """
    shapes = basis.at(targets)
    columns = coefficients.transpose(1, 0, 2).reshape(basis.size, -1)
    parts = (shapes.values, shapes.gradients[..., 0], shapes.gradients[..., 1])
    values = np.stack([shapes.matrix(basis.size, part) @ columns for part in parts], axis=-1)
    values = values.reshape(len(targets), len(coefficients), -1, 3).transpose(1, 0, 2, 3)
    values[~inside] = np.nan
    return values[..., 0], values[..., 1:]


def frames_by_pattern(mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row (N,) of a mask (F, N), after the frames that share it."""
    groups: dict[bytes, list[int]] = {}
    for frame, row in enumerate(np.packbits(mask, axis=1)):
        groups.setdefault(row.tobytes(), []).append(frame)
    return [(np.array(frames), mask[frames[0]]) for frames in groups.values()]
