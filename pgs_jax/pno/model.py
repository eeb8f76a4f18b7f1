"""A trained model: the material, and all that gives its numbers a meaning."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from pgs_jax.pno.bonds import Body, make_body
from pgs_jax.pno.config import TrainConfig
from pgs_jax.pno.grid import Grid
from pgs_jax.pno.material import PNO, Architecture, Scale, directional_stiffness, on_device
from pgs_jax.pno.split import Split

HISTORY = {"step": int, "epoch": int, "train_loss": float, "validation_loss": float, "failed_solves": int}
LEAST_CONTRAST = 1.1
"""A fibre direction is claimed only if it is this many times as stiff as the direction across it."""
_DIRECTIONS = np.radians(np.arange(180))


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A learnt material law and fibre field.

    Attributes:
        material: the networks, in horizons and `stress_scale`.
        config: the settings it was trained with.
        grid: the training grid, in the data's coordinates.
        horizon: in `length_unit`.
        stress_scale: in `stress_unit`.
        spring_modulus: the baseline's one constant, fitted to the training frames' stress.
        strain_range: (2, 2) lowest and highest of the major, then the minor, principal strain in training.
        split: the frames of the training data in each role.
        history: named (R,) arrays, one entry a round: `step`, `epoch` (0 in the warm start), `train_loss`,
            `validation_loss`, `failed_solves` and `best` (the round that was kept).
        point_order: (G,) the training data's point at each node, if its points were the grid's nodes.
        source: where the training data came from.
    """

    material: PNO = field(repr=False)
    config: TrainConfig
    grid: Grid
    horizon: float
    stress_scale: float
    spring_modulus: float
    strain_range: np.ndarray = field(repr=False)
    split: Split = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)
    length_unit: str | None = None
    stress_unit: str | None = None
    y_down: bool | None = None
    source: str | None = None
    point_order: np.ndarray | None = field(default=None, repr=False)

    @property
    def pno(self) -> PNO:
        """A copy of the learnt operator in the data's units and coordinates, for `pgs_jax.core`."""
        pno = copy.deepcopy(self.material)
        pno.stress_scale = Scale(np.asarray(self.stress_scale))
        pno.centre = Scale(np.add(self.grid.lower, self.grid.upper) / 2)
        pno.half_side = Scale(np.asarray(self.grid.size.min() / 2))
        return pno

    @cached_property
    def body(self) -> Body:
        """The body that it was trained on. Its `points` are the data's, in order, if they fill a grid."""
        return make_body(self.grid, self.horizon, order=self.point_order)

    def stiffness(self, directions: np.ndarray, *, strain: float | None = None) -> np.ndarray:
        """Tangent stiffness dS_nn / dE_nn in `stress_unit`, for directions in radians from the stiffest.

        It is taken about an equibiaxial Green strain, by default half the training frames' typical one.
        """
        return self._stiffness(np.asarray(directions, dtype=float) + self._stiffest, strain)

    @cached_property
    def anisotropy(self) -> float:
        """How much stiffer the stiffest direction is than the softest; 0.05 is 5%."""
        least, most = self._profile.min(), self._profile.max()
        return float(most / least - 1) if least > 0 else np.inf

    def fibre_angle(self, points: np.ndarray) -> np.ndarray:
        """(N,) the stiffest direction at points (N, 2), in radians from +x towards +y, in [0, pi).

        It is NaN for a nearly isotropic material, and for a fibre field outside the region that was learnt.
        """
        points = np.asarray(points, dtype=float)
        angle = _angle(*on_device((self.material, self.grid.unit_positions(points)), np.float32))
        known = (self.grid.depth(points) >= 0.7 * self.horizon).all(axis=-1) | (not self.config.fibres)
        known &= self._profile.max() >= LEAST_CONTRAST * self._profile[self._profile.argmax() - 90]
        return np.where(known, (np.asarray(angle, dtype=float) + self._stiffest) % np.pi, np.nan)

    def kernel(self, bonds: np.ndarray) -> np.ndarray:
        """The kernel, up to a factor, at bonds (..., 2) in `length_unit` along and across the fibre."""
        turned = (bonds @ (1, 1j)) * np.exp(1j * self._stiffest) / self.horizon
        turned = np.stack([turned.real, turned.imag], axis=-1)
        values = np.asarray(_kernel(*on_device((self.material, turned), np.float32)), float)
        return values.reshape(-1, *turned.shape[:-1])[-1]

    def summary(self) -> dict[str, str]:
        """The main facts by name, as `pgs train` prints them."""
        angle = self.fibre_angle(self.grid.nodes)
        angle = angle[np.isfinite(angle)]
        direction = "none claimed: the data shows no stiffer direction"
        if len(angle):
            mean = np.angle(np.exp(2j * angle).mean()) / 2
            spread = np.degrees(np.abs(np.angle(np.exp(2j * (angle - mean)))).max() / 2)
            direction = f"{np.degrees(mean):.0f} degrees from +x towards +y"
            direction += f", varying by up to {spread:.0f}" if self.config.fibres else ""
        return {
            "grid": " x ".join(map(str, self.grid.counts)),
            "horizon": f"{self.horizon:.4g} {self.length_unit or ''}".strip(),
            "anisotropy": f"the stiffest direction is {1 + self.anisotropy:.2f} times the softest",
            "fibre direction": direction,
        }

    @cached_property
    def _profile(self) -> np.ndarray:
        return self._stiffness(_DIRECTIONS, None)

    @cached_property
    def _stiffest(self) -> float:
        """The stiffest direction in the kernel's own frame. The networks are free to turn that frame."""
        return float(_DIRECTIONS[self._profile.argmax()])

    def _stiffness(self, directions: np.ndarray, strain: float | None) -> np.ndarray:
        strain = float(self.material.strain_scale[...]) / 2 if strain is None else float(strain)
        values = _directional_stiffness(*on_device((self.material, directions.ravel(), strain), np.float32))
        return self.stress_scale * np.asarray(values, dtype=float).reshape(directions.shape)


def architecture_of(config: TrainConfig, grid: Grid) -> Architecture:
    along_x, along_y = np.round(grid.size / grid.size.min(), 2).tolist()
    return Architecture(preset=config.preset, fibres=config.fibres, extent=(along_x, along_y))


_directional_stiffness = jax.jit(directional_stiffness)
_angle = jax.jit(lambda material, positions: material.angle(positions))
_kernel = jax.jit(lambda material, bonds: material.kernel(bonds))
