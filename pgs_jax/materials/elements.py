"""Isoparametric elements in the plane: their shape functions and Gauss points. Host code.

There are N nodes, and E elements of A nodes and G integration points each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pgs_jax.errors import PgsError
from pgs_jax.materials.tensors import Array, namespace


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


class _Kind(NamedTuple):
    """An element in its own coordinates."""

    nodes: np.ndarray
    """(A, 2)"""
    points: np.ndarray
    """(G, 2) of its Gauss rule."""
    weights: np.ndarray
    """(G,)"""

    @property
    def values(self) -> np.ndarray:
        """(G, A) of the shape functions."""
        return _interpolation(self.nodes, self.points)

    @property
    def gradients(self) -> np.ndarray:
        """(G, A, 2). A central difference is exact, as no power is above the second."""
        ahead, behind = (
            [_interpolation(self.nodes, self.points + sign * step) for step in np.eye(2)] for sign in (1, -1)
        )
        return np.moveaxis(np.subtract(ahead, behind) / 2, 0, -1)


_POWERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [0, 2], [2, 1], [1, 2], [2, 2]])
"""Of the two coordinates. An element of A nodes has the first A of these terms."""


def _interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(W, K) from values at points (K, 2) to those at others (W, 2)."""
    at_known, at_wanted = (
        np.prod(each[:, None] ** _POWERS[: len(known)], axis=-1) for each in (known, wanted)
    )
    return at_wanted @ np.linalg.inv(at_known)


def _square_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(order)
    return np.stack(np.meshgrid(places, places), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()


_TRIANGLE = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])
_SQUARE = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1], [0, -1], [1, 0], [0, 1], [-1, 0], [0, 0]])
KINDS = {
    3: _Kind(_TRIANGLE[:3], np.full((1, 2), 1 / 3), np.full(1, 1 / 2)),
    6: _Kind(_TRIANGLE, 1 / 6 + _TRIANGLE[:3] / 2, np.full(3, 1 / 6)),
    4: _Kind(_SQUARE[:4], *_square_rule(2)),
    8: _Kind(_SQUARE[:8], *_square_rule(3)),
    9: _Kind(_SQUARE, *_square_rule(3)),
}
"""By their number of nodes."""


def elements_of(points: np.ndarray, cells: np.ndarray) -> tuple[Elements, np.ndarray]:
    """Of cells (E, A) of one kind, with their integration points (E, G, 2)."""
    kind = KINDS[cells.shape[1]]
    jacobian = points[cells].mT[:, None] @ kind.gradients
    areas = kind.weights * np.linalg.det(jacobian)
    least = 1e-10 * np.abs(areas).mean()
    if (folded := np.flatnonzero((areas * np.sign(areas[:, :1]) <= least).any(axis=1))).size:
        x, y = points[cells[folded[0]]].mean(axis=0)
        raise PgsError(
            f"cell {folded[0]}, at ({x:.4g}, {y:.4g}), has no area, or its nodes are not in order round it."
        )
    return Elements(cells, kind.gradients @ np.linalg.inv(jacobian), np.abs(areas)), kind.values @ points[
        cells
    ]


def quadrilaterals(grid: np.ndarray) -> tuple[Elements, np.ndarray]:
    """The same on rows of nodes (rows, columns, 2)."""
    columns = grid.shape[1]
    first = np.arange(grid[..., 0].size).reshape(-1, columns)[:-1, :-1].reshape(-1, 1)
    return elements_of(grid.reshape(-1, 2), first + np.array([0, 1, columns + 1, columns]))


def mixed_elements(
    points: np.ndarray, blocks: Sequence[np.ndarray]
) -> tuple[Elements, scipy.sparse.csr_array]:
    """Of cells of several kinds, with the matrix (N, E G) that takes their Gauss points' values to the nodes.

    Smaller elements are filled up with nodes and points that count for nothing. A node gets the mean of what
    its elements extrapolate to it.
    """
    most_nodes = max(block.shape[1] for block in blocks)
    most_points = max(len(KINDS[block.shape[1]].weights) for block in blocks)
    parts, extrapolations = [], []
    for block in blocks:
        (nodes, gradients, weights), kind = elements_of(points, block)[0], KINDS[block.shape[1]]
        more_nodes, more_points = (0, most_nodes - len(kind.nodes)), (0, most_points - len(kind.points))
        gradients = np.pad(gradients, [(0, 0), more_points, more_nodes, (0, 0)])
        parts.append(
            (np.pad(nodes, [(0, 0), more_nodes], "edge"), gradients, np.pad(weights, [(0, 0), more_points]))
        )
        to_nodes = np.pad(_interpolation(kind.points, kind.nodes), [more_nodes, more_points])
        extrapolations.append(weights.sum(axis=1)[:, None, None] * to_nodes)
    elements = Elements(*map(np.concatenate, zip(*parts, strict=True)))
    places = np.arange(elements.weights.size).reshape(-1, 1, most_points)
    shares, rows, columns = np.broadcast_arrays(
        np.concatenate(extrapolations), elements.nodes[..., None], places
    )
    matrix = scipy.sparse.csr_array(
        (shares.ravel(), (rows.ravel(), columns.ravel())), (len(points), places.size)
    )
    total = matrix.sum(axis=1)
    return elements, scipy.sparse.diags_array(1 / np.where(total > 0, total, 1)) @ matrix
