"""Which measured values are mistracked, as against noise or a real feature."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.smoothing.batching import side_by_side
from pgs_jax.smoothing.neighbours import Neighbours
from pgs_jax.smoothing.series import split

CUT = 5.5
"""In standard deviations. Gaussian noise passes it at 3 points in 10 million."""
_LOCAL_CUT, _BEND_CUT = 4.5, 3.0
_GROSS_CUT, _GROSS_STRAIN = 15.0, 0.04
"""So many deviations, and such a share of the point spacing, is too far from the fit amid failed tracking."""
_CLOSE, _SHARED = 8, 0.25
"""A point has company if two of so many neighbours miss the fit its way, by this share of its own miss."""
_MEDIAN_LENGTH = {2: 1.1774, 3: 1.5382}
"""Of a vector of unit Gaussian noise, by its components."""
_SEVERAL = 3
_VALUES_AT_ONCE = 30_000
_LEAST_NOISE = 1e-5
"""In point spacings."""
_FOLD = 0.5
"""In point spacings. A point this far out of line has all but passed its neighbour."""


class Verdict(NamedTuple):
    trusted: np.ndarray
    """(f, N) the values that are kept."""
    disordered: np.ndarray
    """(f, N) those amid failed tracking."""


@dataclass(frozen=True, eq=False)
class Screen:
    neighbours: Neighbours
    spacing: float
    flanks: np.ndarray
    """(N,) points beside a crack."""
    blurred: np.ndarray
    """(N,) those beside a crack that subsets straddle, so that their values mix its two sides."""
    robust: bool

    def judge(self, measured: np.ndarray, fitted: np.ndarray, before: Verdict, cut: float) -> Verdict:
        """On measured values (f, N, C), given their fit and the verdict so far."""
        parts = split(np.arange(len(measured)), max(_VALUES_AT_ONCE // measured.shape[1], 1))

        def of_part(number: int) -> Verdict:
            rows = parts[number]
            so_far = Verdict(before.trusted[rows], before.disordered[rows])
            return self._judged(measured[rows], fitted[rows], so_far, cut)

        return Verdict(*map(np.concatenate, zip(*side_by_side(of_part, range(len(parts))), strict=True)))

    def straddled(self, outlier: np.ndarray) -> np.ndarray:
        """(f, B) those of the blurred points that border on an outlier (f, N), or on the crack near one."""
        around, near = self.neighbours.nearest[self.blurred], self.neighbours.near[self.blurred]
        on_face = ~near[:, :_CLOSE].all(axis=1)
        return outlier[:, around[:, :4]].any(axis=2) | (on_face & outlier[:, around].any(axis=2))

    def _judged(self, measured: np.ndarray, fitted: np.ndarray, before: Verdict, cut: float) -> Verdict:
        """Drops the values that lie over `cut` deviations from the fit, and are no real feature.

        A neck, a tear or a hole's edge may be too sharp for the fit. But it bends the fit by more than it
        misses it, its points miss it in company, and each lies in line with its neighbours.
        """
        kept, unit = ~np.isnan(measured[..., 0]), _MEDIAN_LENGTH[measured.shape[2]]
        # NumPy is slow along a short last axis, so from here on the components come first.
        measured, fitted = (np.ascontiguousarray(np.moveaxis(each, 2, 0)) for each in (measured, fitted))
        residual = measured - fitted
        distance = np.sqrt(np.sum(residual**2, axis=0))
        scales = np.maximum([_typical(row) / unit for row in distance], _LEAST_NOISE * self.spacing)
        frames, suspects = own = np.nonzero(distance > cut * scales[:, None])
        if not len(suspects):
            return Verdict(kept, before.disordered)
        miss, scale = distance[own], scales[frames]
        nearest, near = self.neighbours.nearest[suspects], self.neighbours.near[suspects]
        places = nearest + kept.shape[1] * frames[:, None]

        def around(values: np.ndarray, count: int | None = None) -> np.ndarray:
            """From (..., f, N) to (..., S, K), or to the closest `count` neighbours."""
            return values.reshape(*values.shape[:-2], -1).take(places[:, :count], axis=-1)

        points, reliable = self.neighbours.points, around(before.trusted) & near
        offsets = points.T.take(nearest, axis=1) - points.T[:, suspects, None]
        slope, bend = _plane(offsets, around(fitted), near)
        # The fit's own slope is too steep beside a sharp feature, and the frame's mean slope too flat within
        # one.
        some = slice(None, None, 1 + len(points) // 500)
        usual = np.tensordot(
            np.linalg.pinv(points[some] - points[some].mean(axis=0)), fitted[..., some], (1, 2)
        )
        steps = around(measured) - measured[:, *own, None]
        gaps = [_median(steps - _along(offsets, each), reliable) for each in (slope, usual[..., frames])]
        out_of_line = np.linalg.norm(gaps, axis=1).min(axis=0)
        shared = np.sum(around(residual, _CLOSE) * (residual[:, *own] / miss**2)[..., None], axis=0)
        company = np.sum((shared > np.maximum(_SHARED, 3 * scale / miss)[:, None]) & near[:, :_CLOSE], axis=1)
        local = np.nan_to_num(_median(around(distance), reliable)) / unit
        gross = miss > np.maximum(_GROSS_CUT * scale, _GROSS_STRAIN * self.spacing)

        stands_out = miss > np.maximum(_LOCAL_CUT * local, _BEND_CUT * bend)
        folds = gross & (np.minimum(miss, out_of_line) > _FOLD * self.spacing)
        lone = (company < 2) & (miss > np.maximum(_BEND_CUT / 2 * bend, _GROSS_CUT * scale))
        failed = folds | lone | (gross & before.disordered[own])
        disordered = before.disordered | self._amid(places[failed], kept.shape)
        spike = stands_out & (company < 2)
        in_line = out_of_line < 0.5 * miss
        # Where tracking fails often it also fails in company, so there nothing far from the fit is spared.
        kept[own] = ~np.where(
            disordered[own],
            stands_out | gross,
            np.where(in_line, spike & ~gross & ~self.flanks[suspects], spike | folds),
        )
        return Verdict(kept, disordered)

    def _amid(self, beside_failed: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(f, N) the points in and beside neighbourhoods where several have failed.

        `beside_failed` (S, K) are the flat places of the failed ones' neighbours.
        """
        result = np.zeros(shape, bool)
        counts = np.bincount(beside_failed.ravel(), minlength=result.size).reshape(shape)
        frames, crowded = np.nonzero(counts >= _SEVERAL)
        result[frames[:, None], self.neighbours.nearest[crowded]] = True
        return result


def has_suspects(residual: jax.Array, cut: jax.Array, spacing: jax.Array) -> jax.Array:
    """Whether `Screen.judge` may find anything in a frame with this residual (N, C), NaN at lost points.

    It counts in place of sorting, so that the devices can spare the host all the other frames.
    """
    squared = sum(part**2 for part in residual.T)
    worst = jnp.max(jnp.where(jnp.isnan(squared), 0, squared)) / cut**2
    # The margin is for the host's median, which is of a sample.
    quiet = jnp.sum(squared <= worst * (1.05 * _MEDIAN_LENGTH[residual.shape[1]]) ** 2)
    return (2 * quiet >= jnp.sum(~jnp.isnan(squared))) & (worst > (_LEAST_NOISE * spacing) ** 2)


def _typical(distance: np.ndarray) -> float:
    """The median of one frame's (N,), from a sample of those that are known."""
    sample = distance[~np.isnan(distance)]
    sample = sample[:: 1 + 2 * (len(sample) // 8000)]
    return np.partition(sample, len(sample) // 2)[len(sample) // 2]


def _median(values: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """(..., S) of values (..., S, K) over the neighbours that are asked (S, K); NaN if none is."""
    ranked = np.sort(np.where(asked, values, np.nan), axis=-1)
    return ranked[..., np.arange(len(asked)), asked.sum(axis=1) // 2]


def _along(offsets: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """(C, S, K) the rise of planes with slopes (2, C, S) over offsets (2, S, K)."""
    return offsets[0] * slope[0, ..., None] + offsets[1] * slope[1, ..., None]


def _plane(offsets: np.ndarray, values: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (2, C, S) of the plane through the near (S, K) values (C, S, K), and their RMS misfit (S,)."""
    weight = near / np.maximum(near.sum(axis=1, keepdims=True), 1)
    offsets, values = (each - np.einsum("sk,csk->cs", weight, each)[..., None] for each in (offsets, values))
    weighted = weight * offsets
    (xx, xy), (_, yy) = np.einsum("isk,jsk->ijs", weighted, offsets)
    ridge = 1e-9 * (xx + yy) + 1e-150
    (xx, yy), (along_x, along_y) = (xx + ridge, yy + ridge), np.einsum("isk,csk->ics", weighted, values)
    slope = np.stack([yy * along_x - xy * along_y, xx * along_y - xy * along_x]) / (xx * yy - xy**2)
    return slope, np.sqrt(np.einsum("sk,csk->s", weight, (values - _along(offsets, slope)) ** 2))
