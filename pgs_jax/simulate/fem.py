"""Static plane-stress equilibrium on a rectangle of bilinear quadrilaterals.

JAX differentiates the energy, element by element; the banded Newton system is solved on the host.
Nodes and elements are numbered along x first. There are D degrees of freedom and C elements.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio, deformation_gradient
from pgs_jax.simulate.material import Material, energy_density

_CORNERS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
_GAUSS = _CORNERS / np.sqrt(3)


@dataclass(frozen=True)
class Mesh:
    """`cells` x `cells` elements on [0, size[0]] x [0, size[1]]."""

    size: tuple[float, float]
    cells: int

    @property
    def axes(self) -> list[np.ndarray]:
        """The nodes' x and y coordinates, each (cells + 1,)."""
        return [np.linspace(0, length, self.cells + 1) for length in self.size]

    @property
    def spacing(self) -> np.ndarray:
        return np.array(self.size) / self.cells

    @cached_property
    def nodes(self) -> np.ndarray:
        """(D / 2, 2)."""
        return np.stack(np.meshgrid(*self.axes), axis=-1).reshape(-1, 2)

    @cached_property
    def elements(self) -> np.ndarray:
        """(C, 4) node numbers."""
        row = self.cells + 1
        first = np.arange(row * row).reshape(row, row)[:-1, :-1].reshape(-1, 1)
        return first + np.array([0, 1, row, row + 1])

    @property
    def centres(self) -> np.ndarray:
        """(C, 2)."""
        return self.nodes[self.elements].mean(axis=1)

    @property
    def gauss_points(self) -> np.ndarray:
        """(C, 4, 2)."""
        return self.centres[:, None] + _GAUSS * self.spacing / 2

    @property
    def shape_gradients(self) -> np.ndarray:
        """(Gauss point, corner, direction), alike in every element."""
        return _CORNERS * (1 + _GAUSS[:, None, ::-1] * _CORNERS[:, ::-1]) / (2 * self.spacing)


class Response(NamedTuple):
    """Of every element, per unit volume."""

    energy: np.ndarray  # (C,), infinite where the element is inverted
    force: np.ndarray  # (C, 8)
    stiffness: np.ndarray  # (C, 8, 8)
    stress: np.ndarray  # (C, 2, 2) first Piola-Kirchhoff


@jax.jit
def _element_response(
    corners: jax.Array, fibre_angle: jax.Array, shape_gradients: jax.Array, material: Material
) -> tuple[jax.Array, ...]:
    """The fields of `Response` from (C, 4, 2) corner displacements and (C, 4) fibre angles."""

    def at_point(gradient: jax.Array, angle: jax.Array) -> tuple[jax.Array, ...]:
        energy, stress = jax.value_and_grad(energy_density)(gradient, angle, material)
        tangent = jax.hessian(energy_density)(gradient, angle, material)
        return jnp.where(area_ratio(gradient) > 0, energy, jnp.inf), stress, tangent

    strain_operator = jnp.einsum("qaj,ik->qijak", shape_gradients, jnp.eye(2)).reshape(4, 4, 8)
    gradient = deformation_gradient(jnp.einsum("cai,qaj->cqij", corners, shape_gradients))
    energy, stress, tangent = jax.vmap(jax.vmap(at_point))(gradient, fibre_angle)
    force = stress.reshape(-1, 16) @ strain_operator.reshape(16, 8) / 4
    pairs = jnp.einsum("qma,qnb->qmnab", strain_operator, strain_operator).reshape(64, 64)
    stiffness = (tangent.reshape(-1, 64) @ pairs).reshape(-1, 8, 8) / 4
    return energy.mean(axis=1), force, stiffness, stress.mean(axis=1)


def equilibrium_path(
    mesh: Mesh,
    material: Material,
    fibre_angle: np.ndarray,
    held: np.ndarray,
    travel: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve at L rising load levels, the first of them 0.

    Args:
        fibre_angle: (C, 4) at the Gauss points.
        held: (D / 2, 2) which displacement components are prescribed.
        travel: (D / 2, 2) their values at level 1.
        weights: (C,) factors on each element's energy; 0 is empty.

    Returns:
        Nodal displacements (L, D / 2, 2) and element stresses (L, C, 2, 2).
    """
    system = _System(mesh, held.ravel())
    shape_gradients = mesh.shape_gradients
    weights = np.ones(len(mesh.elements)) if weights is None else weights
    empty = weights == 0
    # Far too soft to matter, it carries the field smoothly through a hole, and may turn inside out.
    filler = np.kron(np.einsum("qaj,qbj->ab", shape_gradients, shape_gradients), np.eye(2))
    filler *= 1e-7 * material.shear_modulus

    def respond(displacement: np.ndarray) -> Response:
        corners = displacement[system.dofs].reshape(-1, 4, 2)
        with jax.enable_x64(True):
            parts = _element_response(corners * ~empty[:, None, None], fibre_angle, shape_gradients, material)
        energy, force, stiffness, stress = (
            np.asarray(part) * np.expand_dims(weights, tuple(range(1, part.ndim))) for part in parts
        )
        adrift = corners[empty].reshape(-1, 8)
        force[empty], stiffness[empty] = adrift @ filler, filler
        energy[empty] = np.sum(force[empty] * adrift, axis=1) / 2
        return Response(energy, force, stiffness, stress)

    pull = np.where(held, travel, 0.0).ravel()
    rest = respond(np.zeros_like(pull))
    linear_force = system.gather(np.einsum("cab,cb->ca", rest.stiffness, pull[system.dofs]))
    path, stresses = [np.zeros_like(pull)], [rest.stress]
    slope = pull - system.solve(rest.stiffness, linear_force)
    for step in np.diff(levels):
        displacement, response = _newton(respond, system, path[-1] + step * slope, 1e-7 * mesh.spacing.min())
        slope = (displacement - path[-1]) / step
        path.append(displacement)
        stresses.append(response.stress)
    return np.reshape(path, (len(levels), -1, 2)), np.array(stresses)


class _System:
    """Assembly into a symmetric band matrix whose held rows and columns are those of the identity."""

    def __init__(self, mesh: Mesh, held: np.ndarray) -> None:
        self.held = held
        self.dofs = (2 * mesh.elements[:, :, None] + np.arange(2)).reshape(-1, 8)
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None, :])
        self.kept = np.flatnonzero((rows >= columns) & ~held[rows] & ~held[columns])
        self.bands = int((rows - columns).max()) + 1
        self.slots = (columns * self.bands + rows - columns).ravel()[self.kept]

    def gather(self, force: np.ndarray) -> np.ndarray:
        """(C, 8) element forces to (D,) out-of-balance forces."""
        return np.where(self.held, 0.0, np.bincount(self.dofs.ravel(), force.ravel()))

    def solve(self, stiffness: np.ndarray, force: np.ndarray) -> np.ndarray:
        """K^-1 force, with K shifted until it is positive definite, so that the step goes downhill."""
        size = self.held.size
        band = np.bincount(self.slots, stiffness.ravel()[self.kept], size * self.bands).reshape(size, -1).T
        diagonal = np.where(self.held, 1.0, np.abs(band[0]))
        for shift in (0.0, *np.logspace(-4, 2, 7)):
            band[0] = diagonal * (1 + shift)
            try:
                return scipy.linalg.solveh_banded(band, force, lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
        raise _no_equilibrium()


def _newton(
    respond: Callable[[np.ndarray], Response], system: _System, displacement: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Response]:
    response = respond(displacement)
    for _ in range(100):
        if not np.isfinite(energy := response.energy.sum()):
            break
        step = system.solve(response.stiffness, system.gather(response.force))
        for length in 0.5 ** np.arange(30):
            response = respond(trial := displacement - length * step)
            if response.energy.sum() <= energy * (1 + 1e-9):
                break
        displacement = trial
        # Convergence is quadratic: a full step this short leaves an error near the tolerance.
        if length == 1 and np.abs(step).max() < 1e3 * tolerance:
            return displacement, response
    raise _no_equilibrium()


def _no_equilibrium() -> PgsError:
    return PgsError("the simulated specimen found no equilibrium. Lower `travel`, or raise `load_levels`.")
