"""A membrane of finite elements: its set-up on the host, and its kinematics and forces as pure functions.

There are N nodes, and E elements of A nodes and G integration points each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pgs_jax.errors import PgsError
from pgs_jax.materials.tensors import Array, namespace

_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
_GAUSS_POINTS = _SQUARE / np.sqrt(3)


class Elements(NamedTuple):
    nodes: Any
    """(E, A)"""
    shape_gradients: Any
    """(E, G, A, 2) of each node's shape function."""
    weights: Any
    """(E, G) areas, or volumes."""

    def gradient(self, displacement: jax.Array) -> jax.Array:
        """F (E, G, 2, 2) under displacements (N, 2)."""
        change = jnp.einsum("eai,egaj->egij", displacement[self.nodes], self.shape_gradients)
        return change + jnp.eye(2, dtype=change.dtype)[None, None]

    def forces(self, stress: jax.Array) -> jax.Array:
        """(E, A, 2) the forces on each element's nodes that hold a stress (E, G, 2, 2) in equilibrium."""
        return jnp.einsum("egij,egaj->eai", self.weights[..., None, None] * stress, self.shape_gradients)

    def stiffness(self, moduli: Array) -> Array:
        """(E, 2 A, 2 A) from the moduli dP / dF (E, G, 2, 2, 2, 2)."""
        xp, gradients = namespace(moduli, self.weights), self.shape_gradients
        weighted = xp.einsum("egijkl,egaj->egaikl", moduli, self.weights[..., None, None] * gradients)
        size = 2 * self.nodes.shape[1]
        return xp.einsum("egaikl,egbl->eaibk", weighted, gradients).reshape(-1, size, size)


class Membrane(NamedTuple):
    """Elements, how their nodes are held, and how a material lies on them. It is a pytree."""

    elements: Elements
    unknowns: Any
    """(N, 2) numbers the displacement components: -1 if prescribed, and alike if tied together."""
    angle: Any = 0.0
    """(E, G) or one for all: the rotation of the material's axes, in radians."""
    stiffness: Any = 1.0
    """(E, G) or one for all: a factor on the material's stress."""

    @property
    def element_unknowns(self) -> Array:
        """(E, 2 A)"""
        return self.unknowns[self.elements.nodes].reshape(len(self.elements.nodes), -1)


def membrane_mesh(
    points: ArrayLike,
    cells: ArrayLike,
    held: ArrayLike,
    *,
    thickness: float = 1.0,
    angle: ArrayLike = 0.0,
    stiffness: ArrayLike = 1.0,
) -> Membrane:
    """Set up a flat membrane for `solve_membrane`. Host code.

    Args:
        points: (N, 2) the nodes, free of stress.
        cells: (E, 3) triangles, or (E, 4) quadrilaterals with their nodes in order round each.
        held: (N, 2) true for each displacement component that is prescribed.
        thickness: in the points' unit. Forces are then in the stress unit times that unit squared.
        angle: (E,) or one for all: how far the material's axes are rotated from +x towards +y, in radians.
        stiffness: (E,) or one for all: a factor on the material's stress.
    """
    nodes, corners, held = np.asarray(points, float), np.asarray(cells), np.asarray(held)
    if nodes.ndim != 2 or nodes.shape[1] != 2 or not np.isfinite(nodes).all():
        raise PgsError(f"points has shape {nodes.shape}, but must be (N, 2) finite numbers.")
    shaped = corners.shape[1:] in ((3,), (4,)) and corners.dtype.kind in "iu" and len(corners)
    if not shaped or corners.min() < 0 or corners.max() >= len(nodes):
        raise PgsError(f"cells must be (E, 3) or (E, 4) indices of the {len(nodes)} points, from 0.")
    if held.shape != nodes.shape or held.dtype != bool:
        raise PgsError(f"held must be {nodes.shape} booleans, but is {held.shape} of {held.dtype}.")
    if not 0 < thickness < np.inf:
        raise PgsError(f"thickness is {thickness}, but must be above 0.")
    for name, values in (("angle", angle), ("stiffness", stiffness)):
        if np.shape(values) not in ((), (len(corners),)):
            raise PgsError(
                f"{name} has shape {np.shape(values)}, but must be a number, or one for each cell."
            )
    elements = elements_of(nodes, corners)[0]
    in_no_cell = ~np.isin(np.arange(len(nodes)), corners)
    return Membrane(
        elements._replace(weights=thickness * elements.weights),
        numbered(held | in_no_cell[:, None]),
        np.reshape(np.asarray(angle, float), (-1, 1)),
        np.reshape(np.asarray(stiffness, float), (-1, 1)),
    )


def elements_of(points: np.ndarray, cells: np.ndarray) -> tuple[Elements, np.ndarray]:
    """Linear triangles or bilinear quadrilaterals, and their integration points (E, G, 2)."""
    if cells.shape[1] == 3:
        values, gradients, weight = np.full((1, 3), 1 / 3), np.array([[[-1, -1], [1, 0], [0, 1]]]), 0.5
    else:
        factors = (1 + _GAUSS_POINTS[:, None] * _SQUARE) / 2
        values, gradients, weight = factors.prod(axis=-1), _SQUARE / 2 * factors[..., ::-1], 1.0
    jacobian = np.einsum("eai,gaj->egij", points[cells], gradients)
    areas = weight * np.linalg.det(jacobian)
    if (folded := np.flatnonzero((areas * areas[:, :1] <= 0).any(axis=1))).size:
        raise PgsError(f"cell {folded[0]} has no area, or its nodes are not in order round it.")
    return Elements(cells, gradients @ np.linalg.inv(jacobian), np.abs(areas)), values @ points[cells]


def quadrilaterals(grid: np.ndarray) -> tuple[Elements, np.ndarray]:
    """The same on rows of nodes (rows, columns, 2)."""
    columns = grid.shape[1]
    first = np.arange(grid[..., 0].size).reshape(-1, columns)[:-1, :-1].reshape(-1, 1)
    return elements_of(grid.reshape(-1, 2), first + np.array([0, 1, columns + 1, columns]))


def numbered(held: np.ndarray) -> np.ndarray:
    """(N, 2) an unknown for each displacement component that is not `held` (N, 2), and else -1."""
    return np.where(held, -1, np.cumsum(~held).reshape(held.shape) - 1)
