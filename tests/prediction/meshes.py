"""Small meshes of a rectangle, in every kind of cell."""

import numpy as np

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES

LENGTH, WIDTH = 10.0, 4.0
RUBBER = pgs.Law(
    energy=ENERGIES["neo-hookean"],
    parameters={"C10": 150.0},
    stress_unit="kPa",
    stretch_range={"major": (1.0, 1.5), "minor": (0.8, 1.0)},
)
_PLACES = {
    3: [[(0, 0), (2, 0), (2, 2)], [(0, 0), (2, 2), (0, 2)]],
    6: [[(0, 0), (2, 0), (2, 2), (1, 0), (2, 1), (1, 1)], [(0, 0), (2, 2), (0, 2), (1, 1), (1, 2), (0, 1)]],
    9: [[(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]],
}
_PLACES |= {4: [_PLACES[9][0][:4]], 8: [_PLACES[9][0][:8]]}


def strip(*kinds, counts=(4, 2), skew=0.0):
    """Its columns of cells take the kinds in turn, by their number of nodes. `skew` bends the inner lines."""
    x, y = np.mgrid[0 : 1 : (2 * counts[0] + 1) * 1j, 0 : 1 : (2 * counts[1] + 1) * 1j]
    points = np.stack([LENGTH * (x + skew * x * (1 - x) * y), WIDTH * y], axis=-1).reshape(-1, 2)
    cells = {kind: [] for kind in kinds}
    for column, row in np.ndindex(counts):
        kind = kinds[column % len(kinds)]
        cells[kind] += [
            [(2 * column + i) * x.shape[1] + 2 * row + j for i, j in own] for own in _PLACES[kind]
        ]
    return pgs.Mesh(points=points, cells=list(map(np.array, cells.values())))


def on_rollers(travel):
    return {"Y_MIN": ("free", 0), "X_MIN": (0, None), "X_MAX": (travel, "free")}
