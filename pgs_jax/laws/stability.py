"""Whether a law is stable in Drucker's sense: its energy is convex in the logarithmic stretches."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    hessians = np.nan_to_num(
        np.asarray(_curvature(energy)(states, angle.ravel(), values)), posinf=0, neginf=0
    )
    least, most = np.linalg.eigvalsh(hessians).T
    failing = np.argwhere((least < -1e-9 * np.abs(most)).reshape(strain.shape))
    if not len(failing):
        return None
    return f"{list(_MODES)[failing[0, 1]]} from a stretch of {np.exp(strains[failing[0, 0]]):.2f}"


@cache
def _curvature(energy: Energy) -> Any:
    def density(strains: jax.Array, angle: jax.Array, values: jax.Array) -> jax.Array:
        return energy.density(jnp.diag(jnp.exp(strains)), angle, values)

    return jax.jit(jax.vmap(jax.hessian(density), (0, 0, None)))
