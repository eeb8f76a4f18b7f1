"""One protocol of a gripped specimen, as a smooth function of position and load."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from pgs_jax.errors import PgsError
from pgs_jax.materials.elements import Elements, quadrilaterals
from pgs_jax.materials.membrane import Membrane, numbered
from pgs_jax.materials.solver import MembraneSolution, at_rest, solve_on_host
from pgs_jax.materials.sparse import linear_response
from pgs_jax.simulate.config import SimulationConfig
from pgs_jax.simulate.fibres import fibre_angle
from pgs_jax.simulate.shapes import Mesh, element_weights, held_components

_SAMPLING = ("frames", "cycles", "frame_rate", "grid")
_FAULTS = ("noise", "noise_length", "artefacts", "artefact_strain", "seed")


@dataclass(frozen=True, eq=False)
class LoadPath:
    """The solution at L load levels from 0 to 1. Cubic splines join the nodes, and the levels."""

    mesh: Mesh
    levels: np.ndarray  # (L,)
    displacement: np.ndarray  # (L, nodes, 2)
    stress: np.ndarray  # (L, elements, 2, 2)

    def field(self, x: np.ndarray, y: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Displacement (F, N, 2) and its exact gradient (F, N, 2, 2) on the grid of `x` and `y`."""
        side = self.mesh.cells + 1
        along_y = CubicSpline(self.mesh.axes[1], self.displacement.reshape(-1, side, side, 2), axis=1)

        def derivative(order_x: int, order_y: int) -> np.ndarray:
            on_grid = CubicSpline(self.mesh.axes[0], along_y(y, order_y), axis=2)(x, order_x)
            return CubicSpline(self.levels, on_grid)(load).reshape(len(load), -1, 2)

        return derivative(0, 0), np.stack([derivative(1, 0), derivative(0, 1)], axis=-1)

    def mean_stress(self, window: tuple[float, float], load: np.ndarray) -> np.ndarray:
        """(F, 2) P11 and P22, averaged over the area of a central window."""
        from_centre = np.abs(self.mesh.centres - np.divide(self.mesh.size, 2))
        overlap = ((np.divide(window, 2) - from_centre) / self.mesh.spacing + 0.5).clip(0, 1).prod(axis=1)
        return CubicSpline(self.levels, np.einsum("lcii,c->li", self.stress, overlap / overlap.sum()))(load)

    def line_forces(self, load: np.ndarray) -> np.ndarray:
        """(F, 2) the force through the first row of elements on each axis, over the thickness."""
        side = self.mesh.cells
        stress = self.stress.reshape(-1, side, side, 2, 2)
        rows = np.stack([stress[:, :, 0, 0, 0].sum(axis=1), stress[:, 0, :, 1, 1].sum(axis=1)], axis=-1)
        return CubicSpline(self.levels, rows * self.mesh.spacing[::-1])(load)


def load_path(config: SimulationConfig, ratio: tuple[float, float]) -> LoadPath:
    """Solve one protocol. Tests that differ only in how they are watched share the solve."""
    unwatched = {name: getattr(SimulationConfig, name) for name in (*_SAMPLING, *_FAULTS)}
    return _solved(dataclasses.replace(config, protocols=(ratio,), **unwatched))


@lru_cache(maxsize=32)
def _solved(config: SimulationConfig) -> LoadPath:
    mesh = Mesh(config.size, config.cells)
    # Closer together near rest, where fibres engage and a small error matters most.
    levels = np.linspace(0, 1, config.load_levels + 1) ** 1.3
    with threadpool_limits(1, user_api="blas"):
        return pulled(config, mesh, fibre_angle(config, quadrilaterals(mesh.grid)[1]), levels)


def pulled(config: SimulationConfig, mesh: Mesh, angle: np.ndarray, levels: np.ndarray) -> LoadPath:
    """The first protocol at rising levels (L,) from 0, with fibre angles (C, 4) at the integration points."""
    everywhere, weights = quadrilaterals(mesh.grid)[0], element_weights(config, mesh)
    solid = weights > 0
    in_hole = np.tile(~np.isin(np.arange(len(mesh.nodes)), everywhere.nodes[solid])[:, None], 2)
    held = held_components(mesh, {"plate": "clamps", "cruciform": "rollers"}.get(config.shape, config.grip))
    elements, material = Elements(*(each[solid] for each in everywhere)), config.material.hyperelastic
    membrane = Membrane(elements, numbered(held | in_hole), angle[solid], weights[solid, None])

    travel = (mesh.nodes - np.divide(config.size, 2)) * config.travel * config.protocols[0]
    states = [at_rest(material, membrane)]
    for level in levels[1:]:
        states.append(check_found(solve_on_host(material, membrane, level * travel, start=states[-1])))
    displacement, stress = [each.displacement for each in states], np.zeros((len(levels), len(solid), 2, 2))
    stress[:, solid] = [each.stress.mean(axis=1) for each in states]
    if (in_hole & ~held).any():  # the splines need a field that goes smoothly through a hole
        filler = Membrane(Elements(*(each[~solid] for each in everywhere)), numbered(held | ~in_hole))
        filled = linear_response(filler, np.eye(4).reshape(2, 2, 2, 2))
        displacement = [filled(each, 0 * each) for each in displacement]
    return LoadPath(mesh, levels, np.array(displacement), stress)


def check_found(state: MembraneSolution) -> MembraneSolution:
    if not state.converged:
        raise PgsError("the simulated specimen found no equilibrium. Lower `travel`, or raise `load_levels`.")
    return state
