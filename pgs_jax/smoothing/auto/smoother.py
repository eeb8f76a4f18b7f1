"""Penalised fits on a sparse basis at a range of smoothing lengths, the levels, with one factorisation each.

A level of length l minimises |Phi c - u|^2 + lambda c' P c. P integrates the squared third derivatives, plus
a little of the second so that the stiffest levels tend to uniform strain. lambda is set so that waves of
wavenumber 1 / l are halved: the response is close to 1 / (1 + (k l)^6).
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from pgs_jax.errors import PgsError
from pgs_jax.rk.basis import Basis, SparseShapes, accumulate, differentiate, interpolate
from pgs_jax.rk.roughness import roughness, ties
from pgs_jax.smoothing.auto import banded
from pgs_jax.smoothing.batching import batch_size, map_frames, replicate

GAUGE_PER_LENGTH = 5.0
"""A linear strain window this many smoothing lengths wide halves the same wave."""
_SECOND_ORDER_WAVES = 6.0
"""Below this wavenumber, in radians across the specimen, the second derivatives take over the penalty."""
_SHORTEST, _LONGEST = 2.0**-2.5, 2.0**5.5
"""In node spacings. Longer levels would cost float64 too many digits."""


class System(NamedTuple):
    """What all frames share. Lengths in `shapes` are in node spacings."""

    shapes: SparseShapes
    cells: banded.Cells
    gram: Any
    """Banded Phi' Phi, with the ties."""
    ties: Any
    """Banded. They hold a piece of the specimen that has no data to the other side of its cut."""
    penalty: Any
    """Banded P."""

    @property
    def size(self) -> int:
        """The number of nodes with their padding."""
        return self.gram.shape[0] * self.gram.shape[1]


class Smoother:
    """It never changes; factorisations are only made when first needed."""

    def __init__(
        self, points: np.ndarray, basis: Basis, spacing: float, components: int, fixed: tuple[float, ...] = ()
    ) -> None:
        """For fields of so many components on points (n, 2) at this spacing.

        `fixed` lengths, in the data's unit, get levels after the regular ones.
        """
        self.basis, self.unit = basis, float(np.sqrt(basis.spacing.prod()))
        shapes = basis.at(points)
        if np.isnan(shapes.values).any():
            raise PgsError(
                f"the support {basis.support:g} is too small: points reach too few nodes for a basis of "
                f"order {basis.order}. Raise --support to 2 or more."
            )
        self.components, self.matrix = components, shapes.matrix(basis.size)
        self.mass = np.bincount(shapes.index.ravel(), np.abs(shapes.values).ravel(), basis.size)
        """(M,) how many points each node stands for."""
        used = self.mass > 1e-6
        self.density = len(points) / min(used.sum(), np.prod(np.array(basis.nodes) - 1))
        extent = np.ptp(points, axis=0).max() / self.unit
        self.crossover = _SECOND_ORDER_WAVES / extent
        penalty = roughness(basis, used, 3) + self.crossover**2 * roughness(basis, used, 2)
        pieces, tied = connected_components(penalty, directed=False)[1], ties(basis)
        self.free_motions = 3 * int(np.sum(np.bincount(pieces, self.mass) > 3))
        """The affine fields that cost nothing: three for each piece of the specimen."""

        steps = np.arange(2 * np.log2(_SHORTEST), 2 * np.log2(min(_LONGEST, 1.1 * extent)) + 0.01)
        self.count = len(steps)
        self.lengths = np.concatenate([2 ** (steps / 2), np.clip(np.array(fixed) / self.unit, 0.1, _LONGEST)])
        """(L,) in node spacings."""
        self.weights = self.density / self.stiffness(self.lengths**-2.0)
        """(L,) lambda."""
        self.screening_level = self.level_near(max(1.03 * spacing, 0.7 * self.unit))
        self.resolved_level = self.level_near(0.6 * spacing)
        """The levels before this one add waves at the very limit of what the points can show."""
        self.aliased_level = self.level_near(0.35 * spacing)
        """Those before this one add more of the waves that the points mistake for others than of true ones.
        """

        # Each tie is just strong enough to outlast the rounding errors of the term beside it.
        blocks = banded.from_sparse(penalty + 1e-12 * tied, basis.band)
        weak = 1e-9 * banded.from_sparse(tied, basis.band)
        scaled = shapes._replace(gradients=shapes.gradients * self.unit)
        system = replicate(
            System(scaled, banded.cells_of(shapes.index, len(blocks) * basis.band), weak, weak, blocks)
        )
        self.system = system._replace(gram=_gram(system))
        self.batch = batch_size(4 * len(points), 16)
        self.factor_batch = batch_size(blocks.size * 4 + shapes.index.size * 16, 4)
        self._factors: dict[int, jax.Array] = {}
        self._covariances: dict[int, np.ndarray] = {}

    def stiffness(self, squared_wavenumber: np.ndarray) -> np.ndarray:
        """The spectrum of P."""
        return squared_wavenumber**2 * (squared_wavenumber + self.crossover**2)

    def level_near(self, length: float) -> int:
        return int(np.abs(np.log(self.lengths[: self.count] * self.unit / length)).argmin())

    def factor(self, level: int) -> jax.Array:
        if level not in self._factors:
            self._factors[level] = _factorise(self.system, self.weights[level])
        return self._factors[level]

    @cached_property
    def complexity(self) -> np.ndarray:
        """(L,) log det (Phi' Phi + lambda P) - log det (lambda P) of the regular levels, up to a constant."""
        volumes = np.array([_log_determinant(self.factor(level)) for level in range(self.count)])
        return volumes - (self.system.size - self.free_motions) * np.log(self.weights[: self.count])

    @cached_property
    def quadratics(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and projections (3, M) of x^2, xy and y^2, made orthonormal and free of planes."""
        x, y = (self.basis.positions - np.add(self.basis.lower, self.basis.upper) / 2).T / self.unit
        monomials = np.stack([x**0, x, y, x * x, x * y, y * y], axis=1)
        fields, triangle = np.linalg.qr(self.matrix @ monomials)
        parts = np.zeros((2, 3, self.system.size))
        if len(triangle) == 6 and np.abs(triangle.diagonal()).min() > 1e-6:  # else a few markers cannot tell
            parts[..., : self.basis.size] = (
                (monomials @ np.linalg.inv(triangle)).T[3:],
                (self.matrix.T @ fields).T[3:],
            )
        return parts[0], parts[1]

    def covariance(self, level: int) -> np.ndarray:
        """(N, 3) posterior covariance of a gradient under unit white noise. It allows for the bias too."""
        if level not in self._covariances:
            self._covariances[level] = np.asarray(_covariance(self.factor(level), self.system)) / self.unit**2
        return self._covariances[level]

    def project(self, fields: np.ndarray) -> np.ndarray:
        """Phi' u: (f, N, C) to (f, M, C)."""
        return map_frames(_project, self.system, (fields,), batch=self.batch)

    def solve(self, level: int, projected: np.ndarray) -> np.ndarray:
        """Coefficients (f, M, C) from Phi' u (f, M, C)."""
        return map_frames(banded.solve, self.factor(level), (projected,), batch=16)

    def solve_levels(self, projected: np.ndarray, count: int) -> np.ndarray:
        """Coefficients (count, f, M, C) at the first levels."""
        return np.stack([self.solve(level, projected) for level in range(count)])

    def solve_weighted(self, levels: np.ndarray, fields: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """Coefficients (f, M, C) that fit fields (f, N, C) at levels (f,), on trusted points (f, N) alone."""
        frames = (fields, trusted, self.weights[levels])
        return map_frames(_solve_weighted, self.system, frames, batch=self.factor_batch)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """(f, M, C) to (f, N, C)."""
        return map_frames(interpolate, self.system.shapes, (coefficients,), batch=self.batch)

    def gradients(self, coefficients: np.ndarray) -> np.ndarray:
        """(f, M, C) to (f, N, C, 2), in the data's unit."""
        return map_frames(differentiate, self.system.shapes, (coefficients / self.unit,), batch=self.batch)


@jax.jit
def _gram(system: System) -> jax.Array:
    values = system.shapes.values
    return banded.add_products(system.ties, system.cells, values, jnp.ones_like(values[:, 0]))


@jax.jit
def _factorise(system: System, weight: jax.Array) -> jax.Array:
    return banded.cholesky(system.gram + weight * system.penalty)


@jax.jit
def _covariance(factor: jax.Array, system: System) -> jax.Array:
    return banded.gradient_covariance(banded.inverse_band(factor), system.cells, system.shapes.gradients)


_log_determinant = jax.jit(banded.log_determinant)


def _project(system: System, field: jax.Array) -> jax.Array:
    return accumulate(system.shapes, field, system.size)


def _solve_weighted(system: System, field: jax.Array, trusted: jax.Array, weight: jax.Array) -> jax.Array:
    shapes = system.shapes
    matrix = banded.add_products(
        weight * system.penalty + system.ties, system.cells, shapes.values, trusted.astype(field.dtype)
    )
    return banded.solve(banded.cholesky(matrix), _project(system, jnp.where(trusted[:, None], field, 0)))
