"""Which narrow gaps between the points are slots in the specimen. Host code.

Glare or a smudge leaves a gap in the points too, but the material under it holds its two banks together.
So a gap counts as a slot only where the displacement steps from one bank to the other.
"""

import numpy as np

from pgs_jax.geometry import beside, crossings, segments_of
from pgs_jax.specimen.cuts import Cut, find_slots
from pgs_jax.specimen.mesh import Mesh

_AROUND, _ON_EACH_BANK = 60, 10
"""How many points a step is measured on, and the fewest of them that each bank needs."""
_CLEAR = 6.5
"""In standard errors. Points taken at random out of intact fields give steps of 3, and seldom of 5."""
_LEAST_MISFIT = 2e-4
"""In point spacings, so that exact data does not make every trifle clear."""


def with_slots(
    known: list[Cut], mesh: Mesh, fields: list[np.ndarray], spacing: float, widest: float
) -> list[Cut]:
    """The `known` cuts, and one along each narrow gap whose banks part in one of the fields (N, C).

    NaN marks lost points. Gaps wider than `widest` need no cut, as no shape function reaches over them.
    """
    gaps = find_slots(mesh.points, spacing, widest, known, mesh)[len(known) :] if fields else []
    return known + [gap for gap in gaps if _parting(gap, mesh, fields, spacing) > _CLEAR]


def _parting(gap: Cut, mesh: Mesh, fields: list[np.ndarray], spacing: float) -> float:
    """The clearest step that a quarter of a gap's length reaches in one field."""
    points, segments, barrier = mesh.points, segments_of([gap.path]), segments_of([gap.extended])
    steps = np.zeros((len(segments), len(fields)))
    for row, on_one_bank in zip(steps, beside(segments)[0], strict=True):
        around = mesh.tree.query(on_one_bank, min(_AROUND, len(points)))[1]
        crossed = crossings(np.tile(on_one_bank, (len(around), 1)), points[around], barrier)[0]
        on_far_bank = np.bincount(crossed, minlength=len(around)) % 2 == 1
        offsets = (points[around] - on_one_bank) / spacing
        row[:] = [_step(offsets, on_far_bank, field[around] / spacing) for field in fields]
    return float(np.quantile(steps, 0.75, axis=0).max(initial=0))


def _step(offsets: np.ndarray, on_far_bank: np.ndarray, values: np.ndarray) -> float:
    """Fit a cubic and a step to values (n, C) at offsets (n, 2): the step, in its standard errors."""
    tracked = ~np.isnan(values).any(axis=1)
    (x, y), on_far_bank, values = offsets[tracked].T, on_far_bank[tracked], values[tracked]
    if min(on_far_bank.sum(), (~on_far_bank).sum()) < _ON_EACH_BANK:
        return 0.0
    cubic = np.column_stack([x**i * y**j for i in range(4) for j in range(4 - i)])
    stepped = np.column_stack([cubic, on_far_bank])
    without_step, with_step = (
        np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2) for design in (cubic, stepped)
    )
    variance = with_step / ((len(values) - stepped.shape[1]) * values.shape[1])
    return float(np.sqrt(max(without_step - with_step, 0) / max(variance, _LEAST_MISFIT**2)))
