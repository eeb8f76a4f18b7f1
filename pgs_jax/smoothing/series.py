"""A series of frames that may stay on disk, and one cheap pass over it. Host code."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.geometry import spread_out
from pgs_jax.kinematics import along_surface, green_lagrange, tangent_frame
from pgs_jax.rk.cloud import check_spread, spans_plane

_SURVEY_VALUES = 2**18
_SURVEY_POINTS = 512


class Series(NamedTuple):
    points: np.ndarray
    """(N, 2)"""
    displacement: Any
    """(F, N, 2): an array, or anything that gives one when indexed by frames, such as an HDF5 dataset."""
    protocol: np.ndarray | None
    """(F,)"""
    load_ratio: np.ndarray | None
    """(F, 2)"""
    length_unit: str | None
    stress: np.ndarray | None = None
    """(F, 2)"""
    z: np.ndarray | None = None
    """(N,)"""
    w: Any = None
    """(F, N), indexed as the displacement is."""
    subset: float | None = None
    verified: bool = False
    """Whether each value was kept only for a good correlation, so that a clear dip in strain is real."""
    drift: Any = None
    """(F, N), indexed as the displacement is."""

    def read(self, frames: np.ndarray) -> np.ndarray:
        """Displacements (f, N, C) of increasing frames (f,), with any w.

        NaN in a component spreads to all. The result may be a view of the series.
        """
        contiguous = frames[-1] - frames[0] + 1 == len(frames)
        rows = slice(frames[0], frames[-1] + 1) if contiguous else frames
        values = np.asarray(self.displacement[rows], float)
        if self.z is not None:
            values = np.concatenate([values, (self.w[rows] + 0 * self.z)[..., None]], axis=2)
        if not np.isfinite(values).all():
            if np.isinf(values).any():
                frame, point, _ = np.argwhere(np.isinf(values))[0]
                raise PgsError(
                    f"displacement is infinite at frame {frames[frame]}, point {point}. "
                    "Mark lost points with NaN."
                )
            missing = np.moveaxis(np.isnan(values), 2, 0)
            if any((part != missing[0]).any() for part in missing[1:]):
                values = np.where(missing.any(axis=0)[..., None], np.nan, values)
        return values

    def read_drift(self, frames: np.ndarray) -> np.ndarray | None:
        """The drift (f, N) of increasing frames (f,), NaN where it is unknown. None if they have none."""
        if self.drift is None:
            return None
        values = np.asarray(self.drift[frames], float)
        if (wrong := np.isinf(values) | (values < 0)).any():
            frame, point = np.argwhere(wrong)[0]
            raise PgsError(
                f"drift is {values[frame, point]:g} at frame {frames[frame]}, point {point}, but it is a "
                "standard deviation. Give zero or more, and NaN at lost points."
            )
        return values if (values > 0).any() else None

    def protocols(self) -> list[np.ndarray]:
        """The frames of each protocol: those with one label or, without labels, with one load ratio."""
        if self.protocol is not None:
            numbers = np.unique(self.protocol, return_inverse=True)[1]
        elif self.load_ratio is not None:
            numbers = np.unique(np.nan_to_num(self.load_ratio, nan=-1).round(2), axis=0, return_inverse=True)[
                1
            ]
        else:
            numbers = np.zeros(len(self.displacement), int)
        return sorted((np.flatnonzero(numbers == n) for n in range(numbers.max() + 1)), key=lambda f: f[0])


class Survey(NamedTuple):
    tracked: np.ndarray
    """(N,) points with a displacement in some frame."""
    usable: np.ndarray
    """(F,) frames whose tracked points span a plane."""
    mean_strain: np.ndarray
    """(F, 3) of the best affine motion."""
    unevenness: np.ndarray
    """(F,) typical distance from that motion."""


def survey(series: Series) -> Survey:
    n_frames, n_points = series.displacement.shape[:2]
    tracked, usable = np.zeros(n_points, bool), np.zeros(n_frames, bool)
    gradient, unevenness = np.zeros((n_frames, 2 if series.z is None else 4, 2)), np.zeros(n_frames)
    order = canonical_order(series.points)
    for frames in split(np.arange(n_frames), max(1, _SURVEY_VALUES // n_points)):
        values = series.read(frames)
        seen = ~np.isnan(values[..., 0])
        tracked |= seen.any(axis=0)
        samples = np.zeros((len(frames), min(n_points, _SURVEY_POINTS)), int)
        for row, frame in enumerate(frames):
            if row == 0 or not np.array_equal(seen[row], seen[row - 1]):
                index = order[seen[row, order]]
                sample = np.resize(spread_out(index, samples.shape[1]), samples.shape[1]) if len(index) else 0
                few = len(index) <= _SURVEY_POINTS
                spans = (not few and spans_plane(series.points[sample])) or spans_plane(series.points[index])
            usable[frame], samples[row] = spans, sample
        rows = np.flatnonzero(usable[frames])
        fields = values[rows[:, None], samples[rows]]
        if series.z is not None:
            fields = np.concatenate([fields, series.z[samples[rows], None]], axis=2)
        gradient[frames[rows]], unevenness[frames[rows]] = _robust_affine(
            series.points[samples[rows]], fields
        )
    if not usable.any():
        check_spread(series.points[tracked])
        raise PgsError("too few points are tracked in every frame, or they are collinear. Check the export.")
    if series.z is not None:
        normal = np.column_stack([-gradient[:, 3], np.ones(n_frames)])
        gradient = along_surface(gradient[:, :3], tangent_frame(normal))
    return Survey(tracked, usable, green_lagrange(gradient), unevenness)


def is_reference(displacement: np.ndarray) -> np.ndarray:
    """(f,) the frames of (f, n, C) that are exactly zero: a reference's, which is set and not measured."""
    return ~(np.abs(displacement) > 0).any(axis=(1, 2))


def digest_of(series: Series) -> str:
    """It changes whenever the data does."""
    digest = hashlib.sha256()
    for part in (series.points, series.protocol, series.load_ratio, series.stress, series.z):
        digest.update(b"" if part is None else part.tobytes())
    for frames in split(np.arange(len(series.displacement)), max(1, _SURVEY_VALUES // len(series.points))):
        digest.update(series.read(frames).tobytes())
        digest.update(b"" if (drift := series.read_drift(frames)) is None else drift.tobytes())
    digest.update(repr((series.subset, series.verified)).encode() if series.subset else b"")
    return digest.hexdigest()


def canonical_order(points: np.ndarray) -> np.ndarray:
    """An order (N,) of points (N, 2) by position alone, so that results do not depend on the file's order."""
    scaled = (points - points.min(axis=0)) / max(np.ptp(points, axis=0).max(), np.finfo(float).tiny)
    return np.lexsort(np.floor(scaled * 1_000_003 + 0.317).T)


def split(frames: np.ndarray, most: int) -> list[np.ndarray]:
    """Frames in nearly equal chunks of at most `most`."""
    return np.array_split(frames, -(-len(frames) // most))


def _robust_affine(points: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gradients (F, C, 2) and RMS residuals (F,) of fields (F, n, C) on points (F, n, 2), wild ones aside."""
    # With the points last, NumPy's loops are long.
    centred, fields = points.mT.copy(), fields.mT.copy()
    centred -= centred.mean(axis=2, keepdims=True)
    scale = np.abs(centred).max(axis=(1, 2), keepdims=True)
    design = np.concatenate([centred / scale, np.ones_like(centred[:, :1])], axis=1)
    residual, before = fields - np.median(fields, axis=2, keepdims=True), None
    for _ in range(3):
        distance = np.sqrt(np.sum(residual[:, :3] ** 2, axis=1, keepdims=True))
        kept = distance <= 6 * np.median(distance, axis=2, keepdims=True)
        if before is not None and np.array_equal(kept, before):
            break
        weighted, before = design * (kept + 1e-12), kept
        slopes = np.linalg.solve(weighted @ design.mT + 1e-12 * np.eye(3), weighted @ fields.mT).mT
        residual = fields - slopes @ design
    return slopes[..., :2] / scale, np.sqrt(np.mean(kept * residual[:, :3] ** 2, axis=(1, 2)))
