"""The loss of any material in a test, as a pure function for `jit`, `grad` and optax."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pgs_jax.errors import PgsError
from pgs_jax.fitting.problem import FreeSides, Problem
from pgs_jax.fitting.residual import Observed, residuals, robust_loss, virtual_work
from pgs_jax.materials.material import Material, floats_as, follow, free_width, in_precision
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sums


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _SparseMatrix:
    """By its entries, in the order of their rows."""

    rows: Any
    columns: Any
    values: Any
    shape: tuple[int, int] = field(metadata={"static": True})

    def __matmul__(self, dense: jax.Array) -> jax.Array:
        terms = self.values[:, None] * dense[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)


class _Recording(NamedTuple):
    """A field, some markers, or all the curves."""

    observed: Observed
    steps: Any
    """(H,) seconds since the frame before."""
    measured: Any
    """(n, T) where F is known."""
    free_width: Any
    """The frames among the H whose width was not seen."""
    rotation: Any
    """(2,) the cosine and sine of the material's rotation. Curves are in the loading axes of the field."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MechanicalTest:
    """All that is known of a test apart from its material, as a pytree of arrays."""

    recordings: tuple[_Recording, ...]
    weights: dict[bool, Any]
    """(rows,) of the residuals, by whether those of the free sides count."""
    knees: Any
    """(rows,)"""
    sides: FreeSides = field(metadata={"static": True})


def as_arrays(problem: Problem, mounting: Mounting, sides: FreeSides) -> MechanicalTest:
    """A problem of the fit, under one mounting. Host code."""
    recordings = []
    for sample in problem.samples:
        own, angle = problem.observed(sample, mounting), -mounting.turn * (sample is not problem.samples[0])
        own = replace(own, sums=Sums(*map(_as_pytree, own.sums)))
        rotation = np.array([np.cos(angle), np.sin(angle)])
        recordings.append(
            _Recording(own, sample.steps, sample.seen[1], np.flatnonzero(sample.free_width), rotation)
        )
    return MechanicalTest(tuple(recordings), problem.weights_by_sides, problem.knees, sides)


def equilibrium_loss(material: Material, test: MechanicalTest) -> jax.Array:
    """How far a material's stress is from equilibrium and from the measured loads: what `pgs fit` minimises.

    It is the virtual fields method, so nothing is solved. The residuals are shares of the stress. In a field
    those beyond 1% count by their size, so the loss is about the typical share.

    Args:
        material: such as `law.material`, or what `hyperelastic` gives, in the data's stress unit.
        test: from `mechanical_test`.
    """
    if not isinstance(test, MechanicalTest):
        raise PgsError(f"`test` is a {type(test).__name__}. Give `core.mechanical_test(data)`.")
    dtype = jnp.result_type(float)
    material, test = in_precision(material, dtype), floats_as(test, dtype)
    with jax.default_matmul_precision("highest"):
        rows = jnp.concatenate([_residuals(material, recording) for recording in test.recordings])
    return robust_loss(rows, test.weights[test.sides.count_for(material)], test.knees)


def _residuals(material: Material, recording: _Recording) -> jax.Array:
    """(T R,)"""
    test, rotated = recording.observed, material.rotated(*recording.rotation)
    gradient = test.gradient
    if len(recording.free_width) and not material.narrows_as_it_thins:
        widths = jax.vmap(lambda F: free_width(rotated, F), -1)(gradient[:, :, 0, recording.free_width])
        gradient = gradient.at[1, 1, 0, recording.free_width].set(widths)

    def along_history(F: jax.Array) -> jax.Array:
        """P (T, 2, 2) at one point, from its F (H, 2, 2)."""
        if not jax.tree.leaves(virgin := rotated.initial_state()):  # with no memory, the frames stand alone
            return jax.vmap(rotated.relaxed_stress)(F[test.compared])
        return follow(rotated, virgin, F, recording.steps)[0][test.compared]

    stress = jax.vmap(along_history)(gradient.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    stress = jnp.where(recording.measured[None, None], stress, 0)
    return residuals(test, virtual_work(test, stress[:, :, :, None]))[:, 0]


def _as_pytree(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    entries = matrix.tocoo()
    return _SparseMatrix(entries.row, entries.col, entries.data, entries.shape)
