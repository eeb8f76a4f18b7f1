"""How far a stress is from balance and from the loads of a test: the one residual. Host code.

No solve is needed, as the deformation is measured. A frame's R rows are, in order:

    the virtual work under each of Q bumps, along x and then along y
    the same for S virtual displacements that reach the free sides
    the mean stresses that the grips cannot carry: none, the shear, or the shear and the sideways stress
    the stress on each of K cuts, less the measured load
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pgs_jax.materials.tensors import in_turned_axes, product, size_of
from pgs_jax.specimen.sample import Mounted, Sample

LOAD_WEIGHT, SIDE_WEIGHT = 0.3, 0.1
"""Beside 1 for the bumps. A load is measured, while a side is only taken to be free."""
_FLOOR = 0.2
"""Of a frame's load. Added to the stress round a bump, so that unloaded corners do not count for much."""


class Errors(NamedTuple):
    """Shares of the stress; NaN for what the test does not show."""

    imbalance: float
    load: float
    """Of each axis's mean over its cuts."""
    cuts: float
    """How far the cuts lie from that mean."""
    sideways: float
    """On free sides, and shear on rakes."""


class Rows(NamedTuple):
    """Where each kind lies among a frame's residuals."""

    bumps: slice
    sides: slice
    loads: slice

    @classmethod
    def of(cls, sample: Sample, unloaded: int) -> "Rows":
        bumps = 2 * sample.sums.bump_work.shape[0]
        sides = bumps + 2 * sample.sums.side_work.shape[0] + unloaded
        return cls(slice(0, bumps), slice(bumps, sides), slice(sides, sides + len(sample.cut_axes)))


def row_weights(sample: Sample, unloaded: int, with_sides: bool) -> np.ndarray:
    """(R,) of one frame."""
    rows, cuts = Rows.of(sample, unloaded), len(sample.experiment.loads.axis)
    weights = np.zeros(rows.loads.stop)
    for part, total in ((rows.bumps, sample.trust), (rows.sides, SIDE_WEIGHT * with_sides)):
        weights[part] = total / max(part.stop - part.start, 1)
    is_mean = np.arange(len(sample.cut_axes)) >= cuts
    shares = 1 / np.bincount(is_mean, sample.experiment.loaded[sample.cut_axes])[is_mean.astype(int)]
    weights[rows.loads] = LOAD_WEIGHT * shares / (1 + is_mean.any())
    return weights


class Balance:
    """Of B stresses (2, 2, n, B, T), where `unloaded` mean stresses should vanish.

    Work is divided by the stress around it. Otherwise a fit would go soft wherever the noise is high. With a
    `stiffness` map (n,), the floor under that stress follows the map too. A fixed floor would reward a map
    that leaves all the load to a strip along a free edge, and makes the rest too soft to be out of balance.
    """

    def __init__(
        self,
        sample: Sample,
        mounted: Mounted,
        unloaded: int,
        stress: np.ndarray,
        stiffness: np.ndarray | None = None,
    ) -> None:
        self.sample, self.mounted, self.unloaded, self.stress = sample, mounted, unloaded, stress
        self.rows = Rows.of(sample, unloaded)
        self.sums = np.concatenate([_applied(*part) for part in self._parts(stress)])
        """(R, B, T) in the data's stress unit."""
        whole, covered = sample.tracked
        target = mounted.target[sample.cut_axes]
        measured = ~np.isnan(target) & (covered > 0.9)
        self.target = np.zeros((len(self.sums), 1, len(sample.load)))
        self.target[self.rows.loads, 0] = np.where(measured, target / sample.load, 0)
        self.scale = np.empty(self.sums.shape)
        self.scale[self.rows.loads] = (measured / (sample.load * covered.clip(0.9)))[:, None]
        works = self.rows.sides.stop - unloaded
        shear_known = (covered[0] > 0.9) & ~np.isnan(mounted.target[2])
        self.scale[works : self.rows.sides.stop] = shear_known / sample.load
        if unloaded:
            self.target[works, 0] = np.where(shear_known, mounted.target[2] / sample.load, 0)
        self.around = np.zeros((0, *stress.shape[3:]))
        """(2 Q + 2 S, B, T) the size of the stress under each virtual displacement."""
        self.floor = np.zeros((1, 1, 1))
        """(n, B, T) under a map."""
        if works:
            size, floor = size_of(stress), _FLOOR * sample.load
            self.around = _applied(sample.sums.reach, size[None])[self._owners]
            if stiffness is not None:
                unmapped = _applied(sample.sums.mean, (size / stiffness[:, None, None])[None])
                self.floor = _FLOOR * stiffness[:, None, None] * unmapped
                floor = _applied(sample.sums.reach, self.floor[None])[self._owners] + 1e-6 * floor
            self.scale[:works] = whole[self._owners, None] / (self.around + floor)

    @property
    def residuals(self) -> np.ndarray:
        """(T R, B) frame by frame."""
        return _by_frame(self.sums * self.scale - self.target)

    @property
    def linear_form(self) -> tuple[np.ndarray, np.ndarray]:
        """(T R, B) and (T R,) whose difference is nearly the residuals, and is linear in the stress."""
        scale, works = self.scale[:, :1].copy(), len(self.around)
        scale[:works] = self.sample.tracked[0][self._owners, None] / ((1 + _FLOOR) * self.sample.load)
        return _by_frame(self.sums * scale), _by_frame(self.target)[:, 0]

    def local_slopes(self, change: np.ndarray | None) -> Iterator[scipy.sparse.csr_array]:
        """Each frame's (R, n) by a field whose value at a point changes that one's stress (2, 2, n, 1, T).

        With no `change`, the field is the log stiffness.
        """
        if change is None:
            change, growth = self.stress, size_of(self.stress) + self.floor
        else:
            growth = np.einsum("ij...,ij...->...", self.stress, change) / (size_of(self.stress) + 1e-300)
        parts = [(scipy.sparse.csr_array(matrix), values) for matrix, values in self._parts(change)]
        reach = scipy.sparse.csr_array(self.sample.sums.reach)[self._owners]
        reach.resize((len(self.sums), reach.shape[1]))
        for frame, (sums, scale) in enumerate(zip(self.sums[:, 0].T, self.scale[:, 0].T, strict=True)):
            own = scipy.sparse.vstack(
                [matrix @ _pointwise(values[..., 0, frame]) for matrix, values in parts]
            )
            lessened = scipy.sparse.diags_array(sums * scale) @ reach @ _pointwise(growth[None, :, 0, frame])
            yield scipy.sparse.csr_array(scipy.sparse.diags_array(scale) @ (own - lessened))

    def errors(self) -> Errors:
        """Of the first stress. A law cannot shrink these by being soft where it is checked."""
        sample, rows, works = self.sample, self.rows, len(self.around)
        # A frame counts by its load, but every curve counts alike.
        weight = np.ones(len(sample.load)) if not sample.experiment.curves else sample.shares / sample.load
        counted = (self.scale[:, 0] > 0) * weight
        sums, around = self.sums[:, 0] * counted, self.around[:, 0] * counted[:works]

        def work_share(part: slice) -> float:
            return _ratio(np.hypot(*np.split(sums[part], 2)).sum(), around[part].sum() / 2)

        axis = sample.experiment.loads.axis
        cuts = slice(rows.loads.start, rows.loads.start + len(axis))
        missed = (self.sums[cuts, 0] * self.scale[cuts, 0] - self.target[cuts, 0]) * sample.load
        alike = (axis[:, None] == axis)[..., None] * (self.scale[cuts, 0] > 0)
        mean = np.sum(alike * missed, axis=1) / np.maximum(alike.sum(axis=1), 1)
        total = np.sum(np.abs(self.target[cuts, 0]) * sample.load * weight)
        sideways = work_share(slice(rows.sides.start, works))
        if self.unloaded:
            stray = (sums - self.target[:, 0] * sample.load * weight)[works : rows.sides.stop]
            sideways = _ratio(np.linalg.norm(stray, axis=0).sum(), total)
        load, spread = (_ratio(np.sum(np.abs(each) * counted[cuts]), total) for each in (mean, missed - mean))
        return Errors(work_share(rows.bumps), load, spread, sideways)

    @property
    def _owners(self) -> np.ndarray:
        """(2 Q + 2 S,) the virtual displacement of each row of work."""
        bumps, sides = np.split(np.arange(self.sample.sums.reach.shape[0]), [self.rows.bumps.stop // 2])
        return np.concatenate([bumps, bumps, sides, sides])

    def _parts(self, stress: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """The rows' matrices in order, each with the components (k, n, B, T) that it sums."""
        sums, (gradient, carry, _, turn) = self.sample.sums, self.mounted
        pulled = in_turned_axes(stress, turn)
        if sums.bump_work.shape[0]:
            carried = stress if carry is None else product(stress, carry[..., None])
            yield from ((sums.bump_work, row) for row in carried)
        if sums.side_work.shape[0]:
            yield from ((sums.side_work, row) for row in pulled)
        if self.unloaded:
            true = true_over_stretch(
                pulled, in_turned_axes(gradient[..., self.sample.compared], turn)[:, :, :, None]
            )
            across = int(self.sample.experiment.loaded.argmin())
            yield from (
                (sums.mean, each[None]) for each in (true[0, 1], true[across, across])[: self.unloaded]
            )
        yield sums.cuts, np.einsum("ii...->i...", pulled)


def true_over_stretch(stress: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Cauchy stress from P and F (2, 2, ...), over the larger stretch so as to compare with a load."""
    return product(stress, gradient.swapaxes(0, 1) / np.maximum(gradient[0, 0], gradient[1, 1]))


def _applied(matrix: Any, components: np.ndarray) -> np.ndarray:
    """(R, B, T) from (R, k n) and (k, n, B, T)."""
    return (matrix @ components.reshape(matrix.shape[1], -1)).reshape(-1, *components.shape[2:])


def _pointwise(components: np.ndarray) -> scipy.sparse.csr_array:
    """(k n, n) that puts each point's components (k, n) in a column of its own."""
    count, size = components.shape[1], components.size
    return scipy.sparse.csr_array((components.ravel(), np.arange(size) % count, np.arange(size + 1)))


def _by_frame(values: np.ndarray) -> np.ndarray:
    return values.transpose(2, 0, 1).reshape(-1, values.shape[1])


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan
