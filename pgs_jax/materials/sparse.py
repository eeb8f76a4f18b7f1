"""Linear systems of a membrane's sparse stiffness. JAX has no sparse factorisation, so SciPy's serves.

A system is the elements' stiffness blocks (E, 2 A, 2 A) and their unknowns (E, 2 A), of which -1 is none.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pgs_jax.materials.membrane import Membrane

_SHIFTS = (0.0, *np.logspace(-4, 1, 6))
"""Shares of its own size by which the diagonal is raised in turn."""
_LARGE, _MOST_ITERATIONS, _RESIDUAL = 3000, 12, 1e-4
"""From so many unknowns, a factorisation costs over twice as much as these iterations. Newton's method
mends the share of the residual that they leave.
"""
_earlier: list[dict[int, Callable[[np.ndarray], np.ndarray]]] = []
"""Inside `reusing_factorisations`: the last one, by its size."""


@contextmanager
def reusing_factorisations() -> Iterator[None]:
    """In the block, Newton's steps try conjugate gradients first, preconditioned by the last factorisation.

    The stiffness changes little from step to step. The equilibria are the same, within their tolerance.
    """
    _earlier.append({})
    try:
        yield
    finally:
        _earlier.pop()


def solve_sparse(blocks: jax.Array, unknowns: jax.Array, load: jax.Array, *, descending: bool) -> jax.Array:
    """The solution for a load (U,), which may be longer than there are unknowns. It is NaN if there is none.

    If it must be `descending` and the membrane would buckle, the system is stiffened until it is.
    """
    dtype = load.dtype

    # A callback's thread may not have float64 switched on, so the numbers cross as their bytes.
    def on_host(blocks: np.ndarray, unknowns: np.ndarray, load: np.ndarray) -> np.ndarray:
        blocks, load = (
            np.asarray(np.ascontiguousarray(each).view(dtype)[..., 0], float) for each in (blocks, load)
        )
        return _solution(blocks, np.asarray(unknowns), load, descending).astype(dtype)[:, None].view(np.uint8)

    block_bytes, load_bytes = (jax.lax.bitcast_convert_type(each, np.uint8) for each in (blocks, load))
    result = jax.ShapeDtypeStruct(load_bytes.shape, np.uint8)
    found = jax.pure_callback(
        on_host, result, block_bytes, unknowns.astype(np.int32), load_bytes, vmap_method="sequential"
    )
    return jax.lax.bitcast_convert_type(found, dtype)


def linear_response(membrane: Membrane, moduli: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From prescribed displacements and forces, each (N, 2), to the displacements of a linear material.

    Its moduli dP / dF are (2, 2, 2, 2). The stiffness is factorised once, for any number of loads. Host code.
    """
    elements, unknowns, own = membrane.elements, membrane.unknowns, membrane.element_unknowns
    blocks = elements.stiffness(np.broadcast_to(moduli, (*elements.weights.shape, *moduli.shape)))
    solve = symmetric_solver(_assembled(blocks, own), pivot=0.01)

    def summed(forces: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(numbers.ravel() + 1, forces.ravel(), unknowns.max() + 2)[1:]

    def response(prescribed: np.ndarray, forces: np.ndarray) -> np.ndarray:
        start = np.where(unknowns < 0, prescribed, 0)
        reactions = blocks @ start[elements.nodes].reshape(len(own), -1, 1)
        return start + np.append(solve(summed(forces, unknowns) - summed(reactions, own)), 0)[unknowns]

    return response


def symmetric_solver(matrix: scipy.sparse.csc_array, pivot: float) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise a sparse matrix with a symmetric pattern. `pivot` may be 0 if it is positive definite."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=pivot, options=options).solve


def _solution(blocks: np.ndarray, unknowns: np.ndarray, load: np.ndarray, descending: bool) -> np.ndarray:
    count, solution = unknowns.max() + 1, np.zeros(len(load))
    if not load[:count].any():
        return solution
    if np.isfinite(blocks).all() and np.isfinite(load).all():
        kept = _earlier[-1] if _earlier and descending and count > _LARGE else {}
        if count in kept and (found := _iterated(blocks, unknowns, load[:count], kept[count])) is not None:
            return np.append(found, solution[count:])
        kept.clear()
        matrix = _assembled(blocks, unknowns)
        diagonal = scipy.sparse.diags_array(np.abs(matrix.diagonal()))
        for shift in _SHIFTS if descending else _SHIFTS[:1]:
            with suppress(RuntimeError), np.errstate(all="ignore"):  # the matrix may be singular
                shifted = (matrix + shift * diagonal).tocsc() if shift else matrix
                solve = kept[count] = symmetric_solver(shifted, pivot=0.01)
                solution[:count] = solve(load[:count])
                if not descending or solution @ load > 0:
                    return solution
    return np.full(len(load), np.nan)


def _iterated(
    blocks: np.ndarray, unknowns: np.ndarray, load: np.ndarray, roughly: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """By conjugate gradients; None unless they soon find a way down."""

    def resistance(move: np.ndarray) -> np.ndarray:
        forces = np.einsum("eab,eb->ea", blocks, np.append(move, 0)[unknowns])
        return np.bincount(unknowns.ravel() + 1, forces.ravel(), len(load) + 1)[1:]

    stiffness, inverse = (
        scipy.sparse.linalg.LinearOperator((len(load),) * 2, each, dtype=float)
        for each in (resistance, roughly)
    )
    with np.errstate(all="ignore"):
        found, unfinished = scipy.sparse.linalg.cg(
            stiffness, load, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS, M=inverse
        )
    return found if not unfinished and found @ load > 0 else None


def _assembled(blocks: np.ndarray, unknowns: np.ndarray) -> scipy.sparse.csc_array:
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    inside, count = (rows >= 0) & (columns >= 0), unknowns.max() + 1
    return scipy.sparse.csc_array((blocks[inside], (rows[inside], columns[inside])), (count, count))
