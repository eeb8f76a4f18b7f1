"""The residuals of a stress in a sample: their weights, their Jacobians and their errors. Host code."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pgs_jax.fitting.residual import (
    FLOOR,
    Observed,
    Rows,
    by_frame,
    mapped_floor,
    parts,
    residuals,
    summed,
    under_fields,
    virtual_work,
)
from pgs_jax.materials.tensors import inner, size_of
from pgs_jax.specimen.sample import Sample

LOAD_WEIGHT, SIDE_WEIGHT = 0.3, 0.1
"""Beside 1 for the inner virtual fields. A load is measured, while a side is only taken to be free."""


class Errors(NamedTuple):
    """Shares of the stress; NaN for what the test does not show."""

    gap: float = np.nan
    """The equilibrium gap."""
    load: float = np.nan
    """Of each axis's mean over its cross-sections."""
    spread: float = np.nan
    """How far the cross-sections lie from that mean."""
    sideways: float = np.nan
    """On free sides, and shear on rakes."""
    noise: float = np.nan
    """The gap that the measured noise alone would cause. Only a verdict needs it."""

    @property
    def on_sections(self) -> float:
        return float(np.hypot(self.load, self.spread))


def joined(errors: list[Errors]) -> Errors:
    """The means over the samples that show each. A load that is not finite in one is so in all."""
    table = np.array(errors)
    shown = ~np.isnan(table)
    shown[:, 2] &= shown[:, 0] | ~shown[:, 0].any()  # only fields have cross-sections that can differ
    means = np.sum(table, axis=0, where=shown) / np.where(shown.any(axis=0), shown.sum(axis=0), np.nan)
    return Errors(*means.tolist())._replace(load=float(table[:, 1].mean()))


def row_weights(sample: Sample, with_sides: bool) -> np.ndarray:
    """(R,) of one frame."""
    rows, sections = Rows.of(sample.sums, sample.unloaded), len(sample.experiment.loads.axis)
    weights = np.zeros(rows.loads.stop)
    for part, total in ((rows.inner, sample.trust), (rows.sides, SIDE_WEIGHT * with_sides)):
        weights[part] = total / max(part.stop - part.start, 1)
    is_mean = np.arange(len(sample.section_axes)) >= sections
    shares = 1 / np.bincount(is_mean, sample.experiment.loaded[sample.section_axes])[is_mean.astype(int)]
    weights[rows.loads] = LOAD_WEIGHT * shares / (1 + is_mean.any())
    return weights


class EquilibriumGap:
    """Of a stress and its C derivatives (2, 2, n, 1 + C, T), which may include a `stiffness` map (n,)."""

    def __init__(
        self, sample: Sample, observed: Observed, stress: np.ndarray, stiffness: np.ndarray | None = None
    ) -> None:
        self.sample, self.observed, self.stiffness = sample, observed, stiffness
        self.stress, self.changes = stress[:, :, :, :1], stress[:, :, :, 1:]
        self.rows, self.target = observed.rows, observed.target[:, None]
        self.work = virtual_work(observed, self.stress, stiffness)
        self.sums, self.scale, self.around = self.work

    @property
    def residuals(self) -> np.ndarray:
        """(T R,) frame by frame."""
        return residuals(self.observed, self.work)

    @property
    def linear_form(self) -> tuple[np.ndarray, np.ndarray]:
        """(T R, C) and (T R,). For a weighted sum of the derivatives, the residuals are about A w - b."""
        scale = self.observed.scale.copy()
        scale[: len(self.around)] /= (1 + FLOOR) * self.sample.load
        return by_frame(summed(self.observed, self.changes) * scale[:, None]), by_frame(self.target)[:, 0]

    @property
    def jacobian(self) -> np.ndarray:
        """(T R, C) of the residuals."""
        sums, works = summed(self.observed, self.changes), len(self.around)
        if works:  # their scale is one over the stress around them
            growth = inner(self.stress, self.changes) / size_of(self.stress)
            if self.stiffness is not None:
                growth = growth + mapped_floor(self.observed, growth, self.stiffness)
            sums[:works] -= self.sums[:works] * self.scale[:works] * under_fields(self.observed, growth)
        return by_frame(sums * self.scale)

    def local_jacobians(self) -> Iterator[scipy.sparse.csr_array]:
        """Each frame's (R, n) by a field whose value at a point changes that point's stress alone.

        That change is the one derivative. If there is none, the field is the log stiffness.
        """
        change, size = self.changes, size_of(self.stress)
        if change.size:
            growth = inner(self.stress, change) / size
        elif self.stiffness is None:
            change, growth = self.stress, size
        else:
            change, growth = self.stress, size + mapped_floor(self.observed, size, self.stiffness)
        blocks = [(scipy.sparse.csr_array(matrix), values) for matrix, values in parts(self.observed, change)]
        reach = scipy.sparse.csr_array(self.sample.sums.reach)[self.observed.virtual_fields]
        reach.resize((len(self.sums), reach.shape[1]))
        for frame, (sums, scale) in enumerate(zip(self.sums[:, 0].T, self.scale[:, 0].T, strict=True)):
            own = scipy.sparse.vstack(
                [matrix @ _pointwise(values[..., 0, frame]) for matrix, values in blocks]
            )
            lessened = scipy.sparse.diags_array(sums * scale) @ reach @ _pointwise(growth[None, :, 0, frame])
            yield scipy.sparse.csr_array(scipy.sparse.diags_array(scale) @ (own - lessened))

    def errors(self, free_sides: bool) -> Errors:
        """A law cannot shrink these by being soft where it is checked."""
        sample, rows, works = self.sample, self.rows, len(self.around)
        # A frame counts by its load, but every curve counts alike.
        weight = np.ones(len(sample.load)) if not sample.experiment.curves else sample.shares / sample.load
        counted = (self.scale[:, 0] > 0) * weight
        sums, around = self.sums[:, 0] * counted, self.around[:, 0] * counted[:works]

        def work_share(part: slice) -> float:
            return _ratio(np.hypot(*np.split(sums[part], 2)).sum(), around[part].sum() / 2)

        axis = sample.experiment.loads.axis
        sections = slice(rows.loads.start, rows.loads.start + len(axis))
        missed = (self.sums[sections, 0] * self.scale[sections, 0] - self.target[sections, 0]) * sample.load
        alike = (axis[:, None] == axis)[..., None] * (self.scale[sections, 0] > 0)
        mean = np.sum(alike * missed, axis=1) / np.maximum(alike.sum(axis=1), 1)
        total = np.sum(np.abs(self.target[sections, 0]) * sample.load * weight)
        sideways = work_share(slice(rows.sides.start, works))
        if self.observed.unloaded:
            stray = (sums - self.target[:, 0] * sample.load * weight)[works : rows.sides.stop]
            sideways = _ratio(np.linalg.norm(stray, axis=0).sum(), total)
        load, spread = (
            _ratio(np.sum(np.abs(each) * counted[sections]), total) for each in (mean, missed - mean)
        )
        return Errors(work_share(rows.inner), load, spread, sideways if free_sides else np.nan)


def _pointwise(components: np.ndarray) -> scipy.sparse.csr_array:
    """(k n, n) that puts each point's components (k, n) in a column of its own."""
    count, size = components.shape[1], components.size
    return scipy.sparse.csr_array((components.ravel(), np.arange(size) % count, np.arange(size + 1)))


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan
