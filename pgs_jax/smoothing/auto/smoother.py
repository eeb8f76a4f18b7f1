"""Penalised fits on a sparse basis at a range of smoothing lengths, the levels, with one factorisation each.

A level of length l minimises |Phi c - u|^2 + lambda c' P c. P integrates the squared third derivatives, plus
a little of the second so that the stiffest levels tend to uniform strain. lambda is set so that waves of
wavenumber 1 / l are halved: the response is close to 1 / (1 + (k l)^6).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgs_jax.errors import PgsError
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.halving import can_halve, halved
from pgs_jax.rk.roughness import roughness, ties
from pgs_jax.smoothing.auto import banded
from pgs_jax.smoothing.auto.tiles import Tiles, accumulate, differentiate, interpolate, tiles_of
from pgs_jax.smoothing.batching import (
    Frames,
    hold,
    map_frames,
    point_batch,
    replicate,
    run_once,
    side_by_side,
    size_class,
)

GAUGE_PER_LENGTH = 5.0
"""A linear strain window this many smoothing lengths wide halves the same wave."""
_SECOND_ORDER_WAVES = 6.0
"""Below this wavenumber, in radians across the specimen, the second derivatives take over the penalty."""
_SHORTEST, _LONGEST = 2.0**-2.5, 2.0**5.5
"""In node spacings. Longer levels would cost float64 too many digits."""
_SOLVED_AT_ONCE, _FEW_AT_ONCE = 16, 2
_WORTH_A_THREAD, _LARGE = 300_000, 600_000
"""In entries of a banded matrix."""
_STIFF = 6
"""The first level that half the nodes can hold: its length is 0.7 of their spacing."""


class System(NamedTuple):
    """What all frames share. Lengths are in node spacings."""

    tiles: Tiles
    places: Any
    """(T, K, K) of the tiles' pairs of nodes, in a banded matrix."""
    planes: Any
    """(3, N) the affine fields, orthonormal."""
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
        self._points, self._spacing = points, spacing
        self.components, self.matrix = components, shapes.matrix(basis.size)
        self.mass = np.bincount(shapes.index.ravel(), np.abs(shapes.values).ravel(), basis.size)
        """(M,) how many points each node stands for."""
        used = self.mass > 1e-6
        self.density = len(points) / min(used.sum(), np.prod(np.array(basis.nodes) - 1))
        extent = np.ptp(points, axis=0).max() / self.unit
        self.crossover = _SECOND_ORDER_WAVES / extent
        penalty = roughness(basis, used, self.crossover**2)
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
        self.filling_level = min(self.screening_level, self.level_near(max(1.5 * spacing, 0.3 * self.unit)))
        """Where a cell has many points, gaps are filled and outliers found by a closer fit."""
        self.resolved_level = self.level_near(0.6 * spacing)
        """The levels before this one add waves at the very limit of what the points can show."""
        self.aliased_level = self.level_near(0.35 * spacing)
        """Those before this one add more of the waves that the points mistake for others than of true ones.
        """

        self._shapes, self.batch = shapes, point_batch(len(points))
        tiles = tiles_of(points, basis, shapes._replace(gradients=shapes.gradients * self.unit))
        self.length = len(tiles.places)
        """The number of points with their padding."""
        block = size_class(basis.band + 2 * basis.rings + 1, 72, 8)
        shape = (size_class(-(-basis.size // block), 8, 8), block)
        self.planes, self.quadratics, planes = self._polynomials(shape[0] * block)
        """Coefficients and projections (3, M) of 1, x and y, and of x^2, xy and y^2, all made orthonormal."""
        # Each tie is just strong enough to outlast the rounding errors of the term beside it.
        blocks = banded.from_sparse(penalty + 1e-12 * tied, shape, padding=1)
        weak = banded.from_sparse(1e-9 * tied, shape)
        system = replicate(System(tiles, banded.places_of(tiles.nodes, shape), planes, weak, weak, blocks))
        self.system = system._replace(gram=run_once(_gram, system, np.ones(self.length)))
        self._factors: dict[int, tuple[banded.Factor, jax.Array]] = {}
        self._covariances: dict[int, np.ndarray] = {}

    def stiffness(self, squared_wavenumber: np.ndarray) -> np.ndarray:
        """The spectrum of P."""
        return squared_wavenumber**2 * (squared_wavenumber + self.crossover**2)

    def level_near(self, length: float) -> int:
        return int(np.abs(np.log(self.lengths[: self.count] * self.unit / length)).argmin())

    def factor(self, level: int) -> banded.Factor:
        if level not in self._factors:
            self._factors[level] = run_once(_factorise, self.system, self.weights[level])
        return self._factors[level][0]

    @cached_property
    def halved(self) -> "Halved | None":
        """A smoother with half the nodes each way, whose factors cost a sixteenth, if these are large."""
        if self.system.gram.size < _WORTH_A_THREAD or not can_halve(self.basis):
            return None
        basis, refine = halved(self.basis)
        coarse = Smoother(self._points, basis, self._spacing, self.components)
        refine.resize((self.system.size, coarse.system.size))
        return Halved(coarse, refine)

    def _stand_in(self, level: int) -> "Halved | None":
        """The smoother that does a stiff level's work, as its own `level` - 2."""
        return self.halved if _STIFF <= level < self.count else None

    def volume(self, level: int) -> float:
        """log det (Phi' Phi + lambda P) - log det (lambda P), up to a constant that all levels share."""
        if level > _STIFF and (halved := self._stand_in(level)):
            return (
                self.volume(_STIFF) + halved.smoother.volume(level - 2) - halved.smoother.volume(_STIFF - 2)
            )
        self.factor(level)
        return float(self._factors[level][1]) - (self.system.size - self.free_motions) * np.log(
            self.weights[level]
        )

    @cached_property
    def complexity(self) -> np.ndarray:
        """(L,) the `volume` of each regular level."""
        self._for_each(self.volume, range(_STIFF + 1 if self.halved else self.count))
        return np.array([self.volume(level) for level in range(self.count)])

    def covariance(self, level: int) -> np.ndarray:
        """(n, 3) posterior covariance of a gradient under unit white noise. It allows for the bias too."""
        if halved := self._stand_in(level):
            return halved.smoother.covariance(level - 2)
        if level not in self._covariances:
            padded = np.asarray(run_once(_covariance, self.factor(level), self.system))
            self._covariances[level] = padded[: self.n_points] / self.unit**2
        return self._covariances[level]

    def covariances(self, levels: Sequence[int]) -> dict[int, np.ndarray]:
        found = self._for_each(lambda number: self.covariance(levels[number]), range(len(levels)))
        return dict(zip(levels, found, strict=True))

    @cached_property
    def bending_covariance(self) -> np.ndarray:
        """(n, 3) the same of a free fit by `quadratics`."""
        dx, dy = np.einsum("qnk,nkj->jnq", self.quadratics[0][:, self._shapes.index], self._shapes.gradients)
        return np.stack([dx * dx, dy * dy, dx * dy], axis=-1).sum(axis=1)

    def hold(self, values: np.ndarray | Frames, fill: float = 0) -> Frames:
        """(f, n, ...) on the devices."""
        return hold(values, self.batch, self.length, fill)

    def project(self, fields: np.ndarray | Frames, trusted: np.ndarray | Frames) -> np.ndarray:
        """Phi' u: (f, n, C) to (f, M, C), from the trusted points (f, n) alone."""
        return map_frames(_project, self.system, (self.hold(fields), self.hold(trusted)), batch=self.batch)

    def solve(self, level: int, projected: np.ndarray, trusted: np.ndarray | None = None) -> np.ndarray:
        """Coefficients (f, M, C) from Phi' u (f, M, C). A choice of `trusted` points (n,) costs a factor."""
        if trusted is None and (halved := self._stand_in(level)):
            return halved.refined(halved.smoother.solve(level - 2, halved.restricted(projected)))
        if trusted is None:
            factor = self.factor(level)
        else:
            weights = np.pad(trusted.astype(float), (0, self.length - self.n_points))
            system = self.system._replace(gram=run_once(_gram, self.system, weights))
            factor = run_once(_factorise, system, self.weights[level])[0]
        # A small system is not worth a second program, but a large one's padding would be most of the work.
        few = len(projected) <= 2 * _FEW_AT_ONCE and self.is_large
        return map_frames(banded.solve, factor, (projected,), batch=_FEW_AT_ONCE if few else _SOLVED_AT_ONCE)

    def solve_levels(self, projected: Sequence[np.ndarray], levels: Sequence[int]) -> list[np.ndarray]:
        """`solve` for several levels, each with its own projections."""
        return self._for_each(
            lambda number: self.solve(levels[number], projected[number]), range(len(levels))
        )

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """(f, M, C) to (f, n, C)."""
        return map_frames(interpolate, self.system.tiles, (coefficients,), batch=self.batch)[
            :, : self.n_points
        ]

    def gradients(self, coefficients: np.ndarray) -> np.ndarray:
        """(f, M, C) to (f, n, C, 2), in the data's unit."""
        padded = map_frames(differentiate, self.system.tiles, (coefficients / self.unit,), batch=self.batch)
        return padded[:, : self.n_points]

    @property
    def is_large(self) -> bool:
        return self.system.gram.size >= _LARGE

    @property
    def n_points(self) -> int:
        return self.matrix.shape[0]

    def _for_each(self, work: Callable[[int], Any], tasks: range) -> list[Any]:
        """A banded sweep keeps one core busy, so long ones go side by side."""
        if self.system.gram.size < _WORTH_A_THREAD:
            return list(map(work, tasks))
        _ = self.halved  # so that no two threads set it up
        return side_by_side(work, tasks)

    def _polynomials(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`planes` and `quadratics` (2, 3, size), and the planes' values (3, N)."""
        x, y = (self.basis.positions - np.add(self.basis.lower, self.basis.upper) / 2).T / self.unit
        monomials = np.stack([x**0, x, y, x * x, x * y, y * y], axis=1)
        fields, triangle = np.linalg.qr(self.matrix @ monomials)
        # A few markers cannot tell the quadratics apart.
        count = 6 if len(triangle) == 6 and np.abs(triangle.diagonal()).min() > 1e-6 else 3
        parts = np.zeros((2, 6, size))
        parts[:, :count, : self.basis.size] = (
            (monomials[:, :count] @ np.linalg.inv(triangle[:count, :count])).T,
            (self.matrix.T @ fields[:, :count]).T,
        )
        return parts[:, :3], parts[:, 3:], np.pad(fields[:, :3].T, [(0, 0), (0, self.length - self.n_points)])


class Halved(NamedTuple):
    smoother: Smoother
    refine: scipy.sparse.csr_array
    """(M, m) from its coefficients to those on all the nodes."""

    def refined(self, coefficients: np.ndarray) -> np.ndarray:
        """(f, m, C) to (f, M, C)."""
        return _times(self.refine, coefficients)

    def restricted(self, projected: np.ndarray) -> np.ndarray:
        """Projections (f, M, C) to (f, m, C)."""
        return _times(self.refine.T, projected)


def _times(matrix: Any, fields: np.ndarray) -> np.ndarray:
    columns = matrix @ fields.swapaxes(0, 1).reshape(fields.shape[1], -1)
    return columns.reshape(len(columns), len(fields), -1).swapaxes(0, 1)


def _gram(system: System, weights: jax.Array) -> jax.Array:
    return banded.add_products(system.ties, system.tiles, system.places, weights)


def _factorise(system: System, weight: jax.Array) -> tuple[banded.Factor, jax.Array]:
    factor = banded.cholesky(system.gram, system.penalty, weight)
    return factor, banded.log_determinant(factor)


def _covariance(factor: banded.Factor, system: System) -> jax.Array:
    return banded.gradient_covariance(banded.inverse_band(factor), system.tiles, system.places)


def _project(system: System, field: jax.Array, trusted: jax.Array) -> jax.Array:
    return accumulate(system.tiles, jnp.where(trusted[:, None], field, 0), system.size)
