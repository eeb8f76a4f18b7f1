"""Whether a law is stable in Drucker's sense: its energy is convex in the logarithmic stretches."""

import numpy as np

from pgs_jax.materials.energies import Energy
from pgs_jax.materials.stress import relaxed_stress

MODES = {"uniaxial tension": -0.5, "pure shear": 0.0, "equibiaxial tension": 1.0}
"""The second logarithmic stretch over the first."""
_BEYOND = 1.25
"""Of the strain that was seen. A solver's iterates overshoot the load that they are given."""


def first_instability(energy: Energy, constants: np.ndarray, most_stretch: float) -> str | None:
    """Where it first fails, up to a quarter beyond the strain that was seen, in any direction."""
    strains = np.log1p(np.linspace(0.02, _BEYOND, 40) * (most_stretch - 1))
    angles = np.radians([0] if energy.isotropic else range(0, 180, 15))
    strain, ratio, angle = np.meshgrid(strains, list(MODES.values()), angles, indexing="ij")
    states, material = np.stack([strain, ratio * strain]), energy.material(constants)

    def true_stress(step: np.ndarray) -> np.ndarray:
        stretches = np.exp(states + step[:, None, None, None])
        stress = relaxed_stress(material, np.einsum("ij,i...->ij...", np.eye(2), stretches), angle)
        return stretches * np.einsum("ii...->i...", stress)

    with np.errstate(over="ignore", invalid="ignore"):
        (xx, xy), (_, yy) = (true_stress(step) - true_stress(-step) for step in 1e-5 * np.eye(2))
        mean, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        failing = np.argwhere(mean - radius < -1e-6 * np.abs(mean + radius))
    if not len(failing):
        return None
    return f"{list(MODES)[failing[0, 1]]} from a stretch of {np.exp(strains[failing[0, 0]]):.2f}"
