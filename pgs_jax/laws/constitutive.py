"""An energy's stress at many points, and its slopes. Call these with float64 switched on."""

from functools import cache

import jax
import numpy as np

from pgs_jax.laws.energies import Energy
from pgs_jax.specimen.fitting import Constitutive

_BATCH = 512


@cache
def constitutive(energy: Energy) -> Constitutive:
    """It compiles one program of one size. Exact slopes would take longer to compile than a whole fit."""
    compiled = jax.jit(jax.vmap(jax.grad(energy.density), (0, 0, None)))

    def stress(gradient: np.ndarray, angle: np.ndarray, values: np.ndarray) -> np.ndarray:
        batches = -(-len(angle) // _BATCH)
        padded = np.resize(gradient, (batches, _BATCH, 2, 2)), np.resize(angle, (batches, _BATCH))
        return np.concatenate([compiled(*batch, values) for batch in zip(*padded, strict=True)])[: len(angle)]

    def slopes(gradient: np.ndarray, angle: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, steps = stress(gradient, angle, values), 1e-7 * np.maximum(np.abs(values), 0.1)
        by_parameter = [
            (stress(gradient, angle, values + step) - here) / step.sum() for step in np.diag(steps)
        ]
        return np.stack(by_parameter, axis=-1), (stress(gradient, angle + 1e-7, values) - here) / 1e-7

    return Constitutive(stress, slopes, *np.array([energy.limits(name) for name in energy.names], float).T)
