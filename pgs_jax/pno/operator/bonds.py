"""Bonds, their quadrature and the collar. Host code; lengths in the results are in horizons.

The ball is integrated by one polar Gauss rule, whatever the grid, and the far end of a bond moves with the
bilinear interpolant of the nodes around it. So every grid keeps the same moments of the ball, and a uniform
deformation gives the same stress on all of them.

Sizes: G nodes, of which A are sites (nodes with a whole family of bonds) and M are free; B bonds a site;
S nodes in a site's stencil; R nodes in the edge strip, too near the edge to count as whole sites.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import roots_sh_jacobi

from pgs_jax.errors import PgsError
from pgs_jax.materials.tensors import Array, namespace
from pgs_jax.pno.operator.grid import Grid

RINGS, DIRECTIONS = 2, 16
_MOST_ASSEMBLED = 900
"""Free nodes. The cost of a dense tangent grows with their cube, so a larger body has none."""
_ROUNDING = 1e-3  # of a cell; exported coordinates are rounded


def _ball_rule() -> tuple[np.ndarray, np.ndarray]:
    radii, ring_weights = roots_sh_jacobi(RINGS, 2, 2)
    angles = (np.arange(DIRECTIONS) + np.arange(RINGS)[:, None] / 2) * 2 * np.pi / DIRECTIONS
    bonds = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return bonds.reshape(-1, 2), np.repeat(ring_weights / ring_weights.sum(), DIRECTIONS) / DIRECTIONS


BONDS, WEIGHTS = _ball_rule()
"""(B, 2) bonds in the unit ball, and (B,) weights that average over it."""
LENGTHS = np.linalg.norm(BONDS, axis=-1)
DUAL_BONDS = 2 * WEIGHTS[:, None] * BONDS / (WEIGHTS @ LENGTHS**2)
"""(B, 2) whose sum of outer products with the bonds is the identity."""
SPRINGS = 2 * WEIGHTS * LENGTHS**2 / (WEIGHTS @ LENGTHS**2)
"""(B,) the stiffness of equal springs, scaled so that an equibiaxial strain e gives the stress e."""


class Assembly(NamedTuple):
    """Where per-bond derivatives go in the tangent. P pairs of stencil nodes share a bond."""

    pair_weights: Any  # (B, P)
    source: Any  # (E,) into (site, pair)
    target: Any  # (E,) into (free node, free node)
    slot: Any  # (A, M) a free node's place in a site's stencil; S where it has none


class EdgeStrip(NamedTuple):
    """The strip along the edge. Its bonds would leave the window, but it carries part of the stress."""

    nodes: Any  # (R,) counted in the grid's order
    positions: Any  # (R, 2)
    share: Any  # (R,)
    slopes: Any  # two square matrices that differentiate a row and a column of nodes


class SineModes(NamedTuple):
    """Of the free nodes' X columns and Y rows. They nearly diagonalise the stiffness of equal springs."""

    place: Any  # (Y, X) among the free nodes
    along_x: Any  # (X, X)
    along_y: Any  # (Y, Y)
    compliance: Any  # (Y, X, 2)


class Body(NamedTuple):
    """A discretised specimen, as a pytree of arrays. `points`, `horizon` and `free` are public."""

    points: Any  # (G, 2) the nodes, in the caller's order
    horizon: Any  # ()
    order: Any  # (G,) the point at each node of the grid, x running fastest
    positions: Any  # (A, 2) of the sites
    stencil: Any  # (A, S) nodes
    difference: Any  # (B, S) takes the stencil's displacements to each bond's relative displacement
    share: Any  # (A,) each site's weight in the mean stress
    free: Any  # (M,) nodes solved for; the rest are the collar
    assembly: Assembly | None
    modes: SineModes
    edge: EdgeStrip
    mesh: Any = None  # the same points as triangles, for a material that has no bonds

    @property
    def shares(self) -> Array:
        """(A + R,) of the area: the sites', then the edge strip's."""
        return namespace(self.share).concatenate([self.share, self.edge.share])

    def precondition(self, forces: Array) -> Array:
        """(M, 2) about the displacements that forces (M, 2) on the free nodes would give equal springs."""
        xp, (place, along_x, along_y, compliance) = namespace(forces), self.modes

        def transformed(values: Array) -> Array:
            return xp.einsum("ab,bxi->axi", along_y, xp.einsum("ab,ybi->yai", along_x, values))

        return transformed(compliance * transformed(forces[place])).reshape(-1, 2)[xp.argsort(place.ravel())]


def make_body(grid: Grid, horizon: float, *, order: np.ndarray | None = None) -> Body:
    """Discretise `grid`. `order` (G,) numbers its nodes otherwise than with x running fastest."""
    order = np.arange(len(grid.nodes)) if order is None else order
    cells = horizon / grid.spacing
    reach = np.ceil(np.abs(BONDS * cells).max(axis=0))
    depth = np.minimum(grid.indices, np.array(grid.counts) - 1 - grid.indices)
    sites = np.flatnonzero((depth >= reach).all(axis=-1))
    free = np.flatnonzero((depth >= np.maximum(2 * reach, 2 * cells - _ROUNDING)).all(axis=-1))
    if not free.size:
        raise PgsError(
            f"a horizon of {horizon:.4g} leaves no free point on the {grid.counts[0]} x {grid.counts[1]} "
            f"grid of size {grid.size[0]:.4g} x {grid.size[1]:.4g}: the collar is two horizons wide. "
            "Use a larger window, a finer grid or a model with a smaller horizon."
        )
    if cells.min() < 1 - _ROUNDING:
        raise PgsError(
            f"a horizon of {horizon:.4g} is less than the grid spacing of {grid.spacing.max():.4g}. "
            "Give --horizon in the data's length unit, or raise --resolution."
        )
    offsets, difference = _bond_stencil(BONDS * cells)
    place = order[free].argsort().argsort().reshape(np.ptp(grid.indices[free], axis=0)[::-1] + 1)
    stencil, free = order[sites[:, None] + offsets @ (1, grid.counts[0])], np.sort(order[free])
    positions = grid.nodes

    # The edge strip covers the same strip on every grid, so a cell on its border is shared with the sites.
    share = np.clip(depth[sites] + 0.5 - cells * 5 / 6, 0, 1).prod(axis=-1)
    area = np.where(depth == 0, 0.5, 1).prod(axis=-1)
    total = area.sum()
    area[sites] -= share
    edge = np.flatnonzero(area > 1e-9)
    slopes = tuple(_slope(count, per_horizon) for count, per_horizon in zip(grid.counts, cells, strict=True))
    return Body(
        points=positions[np.argsort(order)],
        horizon=np.asarray(horizon, float),
        order=order,
        positions=positions[sites],
        stencil=stencil,
        difference=difference,
        share=share / total,
        free=free,
        assembly=_assembly(stencil, difference, free, len(depth)) if len(free) <= _MOST_ASSEMBLED else None,
        modes=_sine_modes(place, offsets, difference),
        edge=EdgeStrip(edge, positions[edge], area[edge] / total, slopes),
    )


def _sine_modes(place: np.ndarray, offsets: np.ndarray, difference: np.ndarray) -> SineModes:
    waves_y, waves_x = (np.pi * np.arange(1, count + 1) / (count + 1) for count in place.shape)
    along_x, along_y = (
        np.sqrt(2 / (len(waves) + 1)) * np.sin(np.outer(waves, np.arange(1, len(waves) + 1)))
        for waves in (waves_x, waves_y)
    )
    phases = waves_x[:, None] * offsets[:, 0] + waves_y[:, None, None] * offsets[:, 1]
    extension = np.abs(np.exp(1j * phases) @ difference.T) ** 2
    return SineModes(
        place, along_x, along_y, 1 / (extension * SPRINGS @ (BONDS / LENGTHS[:, None] ** 2) ** 2)
    )


def _slope(count: int, cells: float) -> np.ndarray:
    """(count, count) differences over a third of a horizon to each side, cut short at the edge."""
    spline = make_interp_spline(np.arange(count), np.eye(count))
    ahead, behind = (np.clip(np.arange(count) + side * cells / 3, 0, count - 1) for side in (1, -1))
    return (spline(ahead) - spline(behind)) * (cells / (ahead - behind))[:, None]


def _bond_stencil(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Node offsets (S, 2) and the difference matrix (B, S), for bond ends (B, 2) given in cells."""
    span = np.arange(-np.ceil(ends.max()), np.ceil(ends.max()) + 1, dtype=int)
    offsets = np.stack(np.meshgrid(span, span), axis=-1).reshape(-1, 2)
    hats = np.maximum(1 - np.abs(ends[:, None] - offsets), 0).prod(axis=-1)
    difference = np.where(hats > 1e-14, hats, 0) - (offsets == 0).all(axis=-1)
    used = difference.any(axis=0)
    return offsets[used], difference[:, used]


def _assembly(stencil: np.ndarray, difference: np.ndarray, free: np.ndarray, n_nodes: int) -> Assembly:
    number = np.full(n_nodes, -1)
    number[free] = np.arange(len(free))
    local = number[stencil]
    first, second = np.nonzero(np.abs(difference).T @ np.abs(difference))
    rows, columns = local[:, first].ravel(), local[:, second].ravel()
    source = np.flatnonzero((rows >= 0) & (columns >= 0))
    slot = np.full((len(stencil), len(free)), stencil.shape[1])
    site, place = np.nonzero(local >= 0)
    slot[site, local[site, place]] = place
    target = rows[source] * len(free) + columns[source]
    return Assembly(difference[:, first] * difference[:, second], source, target, slot)
