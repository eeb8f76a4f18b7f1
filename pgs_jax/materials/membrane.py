"""Static equilibrium of a membrane of finite elements, by Newton's method on a sparse tangent. Host code.

The simulator, the model of the rakes and prediction on any outline all use it. There are N nodes, and E
elements of A nodes and G integration points each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pgs_jax.materials.tensors import determinant

Stress = Callable[[np.ndarray], np.ndarray]
"""From F (2, 2, E, G) to first Piola-Kirchhoff stress of that shape."""

_STEPS_PER_LOAD, _MOST_STEPS, _SMALLEST_INCREMENT = 25, 100, 1 / 32
_CORNERS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
_GAUSS = _CORNERS / np.sqrt(3)


class Elements(NamedTuple):
    nodes: np.ndarray
    """(E, A)"""
    slopes: np.ndarray
    """(E, G, A, 2) of each node's shape function."""
    weights: np.ndarray
    """(E, G) areas."""


class Equilibrium(NamedTuple):
    displacement: np.ndarray
    """(N, 2)"""
    found: bool
    steps: int


def quadrilaterals(grid: np.ndarray) -> tuple[Elements, np.ndarray]:
    """Bilinear elements on rows of nodes (rows, columns, 2), and their integration points (E, 4, 2)."""
    columns = grid.shape[1]
    first = np.arange(grid[..., 0].size).reshape(-1, columns)[:-1, :-1].reshape(-1, 1)
    nodes = first + np.array([0, 1, columns, columns + 1])
    corners, factors = grid.reshape(-1, 2)[nodes], (1 + _GAUSS[:, None] * _CORNERS) / 2
    in_square = _CORNERS / 2 * factors[..., ::-1]
    jacobian = np.einsum("eai,gaj->egij", corners, in_square)
    elements = Elements(nodes, in_square @ np.linalg.inv(jacobian), np.linalg.det(jacobian))
    return elements, factors.prod(axis=-1) @ corners


def numbered(held: np.ndarray) -> np.ndarray:
    """(N, 2) an unknown for each displacement component that is not `held` (N, 2), and else -1."""
    return np.where(held, -1, np.cumsum(~held).reshape(held.shape) - 1)


class Membrane:
    """`unknowns` (N, 2) numbers the displacement components: -1 if prescribed, and alike if tied together."""

    def __init__(self, elements: Elements, unknowns: np.ndarray) -> None:
        self.elements, self.unknowns, self.count = elements, unknowns, unknowns.max() + 1
        own = unknowns[elements.nodes].reshape(len(elements.nodes), -1)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None])
        self._inside = (rows >= 0) & (columns >= 0)
        keys, self._slots = np.unique(columns[self._inside] * self.count + rows[self._inside], False, True)
        self._pattern = keys % self.count, np.searchsorted(keys, np.arange(self.count + 1) * self.count)
        # (E, G, 4, 2 A) takes an element's displacements to the four components of its gradient.
        self._to_gradient = np.einsum("egaj,ik->egijak", elements.slopes, np.eye(2)).reshape(
            *elements.weights.shape, 4, -1
        )
        self._to_forces = (
            (elements.weights[..., None, None] * self._to_gradient).reshape(len(own), -1, own.shape[1]).mT
        )

    def gradient(self, displacement: np.ndarray) -> np.ndarray:
        """F (2, 2, E, G) under displacements (N, 2)."""
        own = displacement[self.elements.nodes].reshape(len(self.elements.nodes), 1, -1, 1)
        components = np.moveaxis((self._to_gradient @ own)[..., 0] + [1, 0, 0, 1], -1, 0)
        return components.reshape(2, 2, *self.elements.weights.shape)

    def reactions(self, stress: np.ndarray) -> np.ndarray:
        """(N, 2) the outside forces that would hold a stress (2, 2, E, G) in balance."""
        nodes = self.elements.nodes
        own = self._to_forces @ np.moveaxis(stress, (0, 1), (2, 3)).reshape(len(nodes), -1, 1)
        places = 2 * nodes[..., None] + np.arange(2)
        return np.bincount(places.ravel(), own.ravel(), self.unknowns.size).reshape(-1, 2)

    def linearised(self, stress_of: Stress, about: np.ndarray) -> Callable[..., np.ndarray]:
        """From prescribed displacements and forces, each (N, 2), to the equilibrium under one tangent.

        The forces are those beyond what holds the state `about` (N, 2).
        """
        blocks = self._blocks(stress_of, self.gradient(about))
        solve, nodes = self._factorised(blocks, 0.0), self.elements.nodes

        def equilibrium(prescribed: np.ndarray, forces: np.ndarray) -> np.ndarray:
            start = np.where(self.unknowns < 0, prescribed, about)
            own = blocks @ (start - about)[nodes].reshape(len(nodes), -1, 1)
            return self._moved(start, solve(self._summed(forces) - self._summed(own, self.unknowns[nodes])))

        return equilibrium

    def solve(
        self, stress_of: Stress, guess: np.ndarray, forces: np.ndarray, settled: Equilibrium | None = None
    ) -> Equilibrium:
        """Under outside forces (N, 2). The `guess` (N, 2) holds the prescribed displacements too.

        If the whole load fails, it is applied in ever smaller parts, from rest or a `settled` state.
        """
        last = np.zeros_like(guess) if settled is None else settled.displacement
        change, reached, increment, steps = guess - last, 0.0, 1.0, 0
        first_forces = self.reactions(stress_of(self.gradient(last)))
        while steps < _MOST_STEPS and increment >= _SMALLEST_INCREMENT:
            share = min(reached + increment, 1)
            start = last + (share - reached) * change
            state = self._newton(stress_of, start, share * forces + (1 - share) * first_forces)
            steps += state.steps
            if state.found and share == 1:
                return state._replace(steps=steps)
            if state.found:
                change = (state.displacement - last) / (share - reached)
                reached, last = share, state.displacement
            else:
                increment /= 2
        return Equilibrium(last, False, steps)

    def _newton(self, stress_of: Stress, displacement: np.ndarray, forces: np.ndarray) -> Equilibrium:
        def imbalance_at(displacement: np.ndarray) -> tuple[np.ndarray, float]:
            gradient = self.gradient(displacement)
            with np.errstate(over="ignore", invalid="ignore"):
                stress = np.where(determinant(gradient) > 0, stress_of(gradient), np.nan)
                carried = np.linalg.norm(stress * np.sqrt(self.elements.weights))
                return self._summed(forces - self.reactions(stress)), float(carried)

        imbalance, carried = imbalance_at(displacement)
        for step in range(_STEPS_PER_LOAD):
            if not np.isfinite(carried):
                break
            if np.linalg.norm(imbalance) <= 1e-8 * carried:
                return Equilibrium(displacement, True, step)
            direction = self._downhill(self._blocks(stress_of, self.gradient(displacement)), imbalance)
            if direction is None:
                break
            if np.abs(direction).max() <= 1e-13 * (1 + np.abs(displacement).max()):  # a rigid motion
                return Equilibrium(displacement, True, step)
            # The imbalance along the direction is the energy's slope. It must not have swung far back.
            slope = direction @ imbalance
            for length in 0.5 ** np.arange(20):
                imbalance, carried = imbalance_at(trial := self._moved(displacement, length * direction))
                if np.isfinite(carried) and direction @ imbalance >= -0.8 * slope:
                    break
            displacement = trial
        return Equilibrium(displacement, False, step + 1)

    def _downhill(self, blocks: np.ndarray, imbalance: np.ndarray) -> np.ndarray | None:
        """Newton's direction. Where the membrane would buckle, the tangent is stiffened until it descends."""
        for shift in (0.0, *np.logspace(-4, 1, 6)):
            try:
                direction = self._factorised(blocks, shift)(imbalance)
            except RuntimeError:  # a singular tangent
                continue
            if direction @ imbalance > 0:
                return direction
        return None

    def _blocks(self, stress_of: Stress, gradient: np.ndarray) -> np.ndarray:
        """(E, 2 A, 2 A) each element's stiffness. Differences serve any material, with nothing to compile."""
        step, here = 1e-7, stress_of(gradient)
        changes = [stress_of(gradient + step * unit) - here for unit in np.eye(4).reshape(4, 2, 2, 1, 1)]
        moduli = np.reshape(changes, (4, 4, *gradient.shape[2:])).transpose(2, 3, 1, 0) / step
        return self._to_forces @ (moduli @ self._to_gradient).reshape(self._to_forces.mT.shape)

    def _factorised(self, blocks: np.ndarray, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        entries = np.bincount(self._slots, blocks[self._inside])
        matrix = scipy.sparse.csc_array((entries, *self._pattern), (self.count, self.count))
        if shift:
            matrix = (matrix + scipy.sparse.diags_array(shift * np.abs(matrix.diagonal()))).tocsc()
        return symmetric_solver(matrix, pivot=0.01)

    def _summed(self, forces: np.ndarray, unknowns: np.ndarray | None = None) -> np.ndarray:
        unknowns = self.unknowns if unknowns is None else unknowns
        return np.bincount(unknowns.ravel() + 1, forces.ravel(), self.count + 1)[1:]

    def _moved(self, displacement: np.ndarray, step: np.ndarray) -> np.ndarray:
        return displacement + np.append(step, 0)[self.unknowns]


def symmetric_solver(matrix: scipy.sparse.csc_array, pivot: float) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise a sparse matrix with a symmetric pattern. `pivot` may be 0 if it is positive definite."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=pivot, options=options).solve
