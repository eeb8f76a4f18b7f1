"""Where a simulated specimen has material, how stiff it is there, and where it is gripped."""

from dataclasses import dataclass

import numpy as np

from pgs_jax.simulate.config import SimulationConfig

# As fractions of an edge, or of the shorter one.
_TINES = np.linspace(0.15, 0.85, 5)
_TINE_HALF_WIDTH = 0.0375
_HOLE, _PATCH, _ARM, _FILLET = 0.17, 0.15, 0.5, 0.12


@dataclass(frozen=True)
class Mesh:
    """`cells` x `cells` elements on [0, size[0]] x [0, size[1]], numbered along x first."""

    size: tuple[float, float]
    cells: int

    @property
    def axes(self) -> list[np.ndarray]:
        """The nodes' x and y coordinates, each (cells + 1,)."""
        return [np.linspace(0, length, self.cells + 1) for length in self.size]

    @property
    def spacing(self) -> np.ndarray:
        return np.array(self.size) / self.cells

    @property
    def grid(self) -> np.ndarray:
        """(rows, columns, 2) the nodes."""
        return np.stack(np.meshgrid(*self.axes), axis=-1)

    @property
    def nodes(self) -> np.ndarray:
        return self.grid.reshape(-1, 2)

    @property
    def centres(self) -> np.ndarray:
        """(C, 2)"""
        return self.grid[:-1, :-1].reshape(-1, 2) + self.spacing / 2


def inside(config: SimulationConfig, points: np.ndarray) -> np.ndarray:
    """(...) how far points (..., 2) lie from the hole or the cut-out corners; negative within them."""
    offset, side = np.abs(points - np.divide(config.size, 2)), min(config.size)
    if config.shape == "plate":
        return np.linalg.norm(offset, axis=-1) - _HOLE * side
    if config.shape == "cruciform":
        to_fillet = (section_widths(config)[::-1] / 2 + _FILLET * side - offset).clip(min=0)
        return np.linalg.norm(to_fillet, axis=-1) - _FILLET * side
    return np.full(points.shape[:-1], np.inf)


def section_widths(config: SimulationConfig) -> np.ndarray:
    """(2,) across the grips that pull along x, and along y."""
    return np.array(config.size[::-1]) * (_ARM if config.shape == "cruciform" else 1)


def stiffness_scale(config: SimulationConfig, points: np.ndarray) -> np.ndarray:
    """(...) at points (..., 2). The patch is a disc beside the centre."""
    distance = np.linalg.norm(points - np.multiply(config.size, (0.55, 0.47)), axis=-1)
    return np.where(distance < _PATCH * min(config.size), config.patch_stiffness, 1.0)


def element_weights(config: SimulationConfig, mesh: Mesh) -> np.ndarray:
    """(C,) each element's share of material, times its stiffness. A sliver counts as empty."""
    steps = (np.arange(8) + 0.5) / 8 - 0.5
    samples = mesh.centres[:, None] + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) * mesh.spacing
    filled = inside(config, samples) > 0
    return (filled * stiffness_scale(config, samples)).mean(axis=1) * (filled.mean(axis=1) > 0.15)


def held_components(mesh: Mesh, grip: str) -> np.ndarray:
    """(nodes, 2) true where a grip sets the displacement. Rollers slide along their edge; tines do not."""
    position = mesh.nodes / mesh.size
    on_edge = np.isclose(np.abs(position - 0.5), 0.5)
    if grip == "rollers":
        return on_edge
    if grip == "clamps":
        return on_edge[:, [0, 0]]
    to_tine = np.abs(position[:, ::-1, None] - _TINES).min(axis=-1)
    pinned = on_edge & (to_tine <= max(_TINE_HALF_WIDTH, 0.5 / mesh.cells) + 1e-9)
    return pinned | pinned[:, ::-1]
