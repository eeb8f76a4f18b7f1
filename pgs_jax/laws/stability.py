"""Whether a law is stable in Drucker's sense: its energy is convex in the logarithmic stretches."""

import numpy as np

from pgs_jax.laws.constitutive import constitutive
from pgs_jax.laws.energies import Energy

_MODES = {"uniaxial tension": -0.5, "pure shear": 0.0, "equibiaxial tension": 1.0}
"""The second logarithmic stretch over the first."""
_BEYOND = 1.25


def first_instability(energy: Energy, values: np.ndarray, most_stretch: float) -> str | None:
    """Where it first fails, up to a quarter beyond the strain that was seen, in any direction."""
    strains, angles = (
        np.log1p(np.linspace(0.02, _BEYOND, 40) * (most_stretch - 1)),
        np.radians(range(0, 180, 15)),
    )
    strain, ratio, angle = np.meshgrid(strains, list(_MODES.values()), angles, indexing="ij")
    states = np.stack([strain, ratio * strain], axis=-1).reshape(-1, 2)

    def true_stress(strains: np.ndarray) -> np.ndarray:
        stress = constitutive(energy).stress(np.exp(strains)[..., None] * np.eye(2), angle.ravel(), values)
        return np.exp(strains) * stress.diagonal(axis1=1, axis2=2)

    with np.errstate(over="ignore", invalid="ignore"):
        changes = [true_stress(states + step) - true_stress(states - step) for step in 1e-5 * np.eye(2)]
    least, most = np.linalg.eigvalsh(np.nan_to_num(np.stack(changes, axis=-1), posinf=0, neginf=0)).T
    failing = np.argwhere((least < -1e-6 * np.abs(most)).reshape(strain.shape))
    if not len(failing):
        return None
    return f"{list(_MODES)[failing[0, 1]]} from a stretch of {np.exp(strains[failing[0, 0]]):.2f}"
