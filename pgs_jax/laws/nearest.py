"""The named law that lies nearest to another material, over some deformations. Host code."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from pgs_jax.fitting.candidate import Candidate, Unknown
from pgs_jax.fitting.search import starting_constants
from pgs_jax.materials.energies import Energy
from pgs_jax.materials.stability import first_instability
from pgs_jax.materials.stress import linearised_stress
from pgs_jax.materials.tensors import indices_first
from pgs_jax.specimen.loops import AS_GOOD
from pgs_jax.specimen.pull import log_strain, strain_size

_CLOSE = 0.002
"""Errors that differ by less are alike."""
_DIRECTIONS = np.radians([5, 50, 95, 140])


def nearest_law(energies: list[Energy], gradient: np.ndarray, stress: np.ndarray) -> Candidate:
    """To stresses P (K, 2, 2) under F (K, 2, 2). Its `loss` is its error, as a share of their norm.

    Of those that are about as near, it is a stable one with the fewest parameters.
    """
    fits = [min(_fits(energy, gradient, stress), key=lambda fit: fit.loss) for energy in energies]
    least, most_stretch = min(fit.loss for fit in fits), np.linalg.svd(gradient, compute_uv=False).max()
    stable = [fit for fit in fits if not first_instability(fit.energy, fit.constants, most_stretch)]
    fits = [fit for fit in stable if fit.loss <= 2 * least + _CLOSE] or fits
    near = [fit for fit in fits if fit.loss <= AS_GOOD * min(fit.loss for fit in fits) + _CLOSE]
    return min(near, key=lambda fit: (len(fit.constants) + fit.has_angle, fit.loss))


def _fits(energy: Energy, gradient: np.ndarray, stress: np.ndarray) -> Iterator[Candidate]:
    """By least squares, from each of its starts."""
    unknowns = [Unknown("constants", k, *energy.limits(name)) for k, name in enumerate(energy.names)]
    unknowns += [Unknown("angle", 0)] * (not energy.isotropic)
    bounds = np.transpose([(each.low, each.high) for each in unknowns])
    size, F = np.linalg.norm(stress), indices_first(gradient)
    wanted, moduli = indices_first(stress).ravel() / size, slice(len(energy.moduli))
    blank = Candidate(energy, np.zeros(len(energy.names)))
    changes = [blank.change(each, 0) for each in unknowns]

    def response(values: np.ndarray, derivatives: bool = False) -> np.ndarray:
        """(4 K, 1 + U), or without the derivatives (4 K, 1). A stress that overflows is only large."""
        fit = blank.with_values(unknowns, values)
        found = linearised_stress(fit.material, changes * derivatives, F, fit.angle[0]) / size
        return np.nan_to_num(found.reshape(len(found), -1).T, nan=1e6).clip(-1e6, 1e6)

    for constants in starting_constants(energy, strain_size(log_strain(gradient)).max()):
        starts = [constants] if energy.isotropic else [np.r_[constants, angle] for angle in _DIRECTIONS]
        for start in starts:
            each_alone = response(start, derivatives=True)[:, 1:][:, moduli]
            scaled = scipy.optimize.nnls(each_alone, wanted, maxiter=1000)[0]
            start[moduli] = np.maximum(scaled, 1e-3 * scaled.max())
        found = scipy.optimize.least_squares(
            lambda values: response(values)[:, 0] - wanted,
            min(starts, key=lambda start: float(np.linalg.norm(response(start)[:, 0] - wanted))),
            lambda values: response(values, derivatives=True)[:, 1:],
            bounds,
            x_scale="jac",
            ftol=1e-4,
            max_nfev=60,
        )
        yield blank.with_values(unknowns, found.x)._replace(loss=float(np.linalg.norm(found.fun)))
