"""Equilibrium on a mesh body with a sparse tangent, so that tens of thousands of points are no trouble.

JAX gives each triangle's forces and stiffness, and SciPy solves on the host. Lengths are in horizons.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pgs_jax.pno.continuum.mesh import MeshSolid

_STEPS_PER_LOAD, _MOST_STEPS, _SMALLEST_INCREMENT = 15, 60, 1 / 32
_pulls, _blocks = jax.jit(MeshSolid.pulls), jax.jit(MeshSolid.blocks)


def spring_stress(displacement_gradient: Any) -> Any:
    """(..., 2, 2) of equal linear springs, whose Poisson's ratio is a third. Equal strains e give the stress
    e.
    """
    trace = displacement_gradient[..., :1, :1] + displacement_gradient[..., 1:, 1:]
    return (displacement_gradient + displacement_gradient.swapaxes(-1, -2) + trace * np.eye(2)) / 4


class Springs(NamedTuple):
    """The no-learning baseline, as a material of unit modulus."""

    def uniform_stress(self, gradient: jax.Array, angle: jax.Array) -> jax.Array:
        return spring_stress(gradient - np.eye(2))


class SparseSolver:
    """For one solid, and one set (N,) of points to solve for."""

    def __init__(self, solid: MeshSolid, free: np.ndarray) -> None:
        self.solid, self.free, self.corners = solid, free, np.asarray(solid.body.corners)
        number = np.where(free, np.cumsum(free) - 1, -1)[self.corners]
        unknown = np.where(number[..., None] >= 0, 2 * number[..., None] + np.arange(2), -1).reshape(-1, 6)
        rows, columns = np.broadcast_arrays(unknown[:, :, None], unknown[:, None])
        self.inside = (rows >= 0) & (columns >= 0)
        self.places, self.volume = (
            (rows[self.inside], columns[self.inside]),
            np.asarray(solid.body.volume)[free, None],
        )
        springs = solid._replace(material=Springs(), stiffness=jax.numpy.ones(len(self.corners)))
        self._springs = springs, self._factorise(springs, np.zeros((len(free), 2)))

    def springs(self, field: np.ndarray, body_force: np.ndarray) -> np.ndarray:
        """Their equilibrium (N, 2). Only the prescribed points of the field are read."""
        (springs, solve), result = self._springs, np.where(self.free[:, None], 0, field)
        result[self.free] = solve(self._imbalance(springs, result, body_force)[0].ravel()).reshape(-1, 2)
        return result

    def solve(
        self, start: np.ndarray, body_force: np.ndarray, hint: np.ndarray
    ) -> tuple[np.ndarray, bool, int]:
        """The equilibrium (N, 2), whether it was found, and the Newton steps taken.

        It tries the whole load from `start` plus a `hint`, and then from `start` alone in ever smaller parts.
        """
        field, found, steps = self._newton(start + hint, body_force)
        reached, settled, increment = 0.0, np.zeros_like(start), 0.5
        while not found and steps < _MOST_STEPS and increment >= _SMALLEST_INCREMENT:
            load = min(reached + increment, 1)
            field, balanced, more = self._newton(
                settled * load / reached if reached else load * start, load * body_force
            )
            reached, settled, increment = (
                (load, field, increment) if balanced else (reached, settled, increment / 2)
            )
            found, steps = reached == 1, steps + more
        return field, found, steps

    def _newton(self, field: np.ndarray, body_force: np.ndarray) -> tuple[np.ndarray, bool, int]:
        imbalance, carried = self._imbalance(self.solid, field, body_force)
        for step in range(_STEPS_PER_LOAD):
            if not np.isfinite(before := np.linalg.norm(imbalance)):
                break
            if before <= 1e-8 * carried + 1e-13 * (1 + np.abs(field).max()):
                return field, True, step
            try:
                direction = self._factorise(self.solid, field)(imbalance.ravel()).reshape(-1, 2)
            except RuntimeError:  # a singular tangent
                break
            for length in 0.5 ** np.arange(7):
                trial = field.copy()
                trial[self.free] += length * direction
                imbalance, carried = self._imbalance(self.solid, trial, body_force)
                if np.linalg.norm(imbalance) < before:
                    break
            else:
                break
            field = trial
        return field, False, step + 1

    def _imbalance(
        self, solid: MeshSolid, field: np.ndarray, body_force: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """(M, 2) the net force on the free points, and the size of the forces that make it up."""
        pulls = np.asarray(_pulls(solid, field)).reshape(-1, 2)
        net = np.stack([np.bincount(self.corners.ravel(), part, len(field)) for part in pulls.T], axis=1)
        return net[self.free] + self.volume * body_force[self.free], float(np.linalg.norm(pulls))

    def _factorise(self, solid: MeshSolid, field: np.ndarray) -> Any:
        entries, size = (
            np.asarray(_blocks(solid, field)).reshape(-1, 6, 6)[self.inside],
            2 * int(self.free.sum()),
        )
        matrix = scipy.sparse.csc_array((entries, self.places), (size, size))
        return scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        ).solve
