"""The static solver: G[u] + b = 0 on the free nodes, with the collar prescribed."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.pno.operator import forces
from pgs_jax.pno.operator.memory import RememberingSolid
from pgs_jax.pno.operator.triangles import MeshSolid

Solid = forces.Solid | MeshSolid | RememberingSolid

_STEPS_PER_LOAD = 15
_SHORTEST_STEP = 1 / 64
_MOST_ITERATIONS = 5000
_SMALLEST_INCREMENT = 1 / 128


class Solution(NamedTuple):
    """A solve's result. Unless `converged`, the displacement is no equilibrium and has no gradient."""

    displacement: jax.Array  # (G, 2)
    converged: jax.Array
    steps: jax.Array  # Newton steps, over all load increments


class _State(NamedTuple):
    reached: jax.Array  # fraction of the load that is in equilibrium
    settled: jax.Array  # (G, 2) that equilibrium
    increment: jax.Array
    current: jax.Array  # (G, 2) iterate at the load `reached + increment`
    attempts: jax.Array  # Newton steps at this load
    steps: jax.Array


def solve(
    solid: Solid, guess: jax.Array, body_force: jax.Array | None = None, *, max_steps: int = 100
) -> Solution:
    """Find one frame's equilibrium; `vmap` it over frames.

    Newton's method with a backtracking line search tries the whole load first, and halves the load increment
    whenever it stalls. Derivatives come from the implicit function theorem: du = K^-1 (dG + db).

    Args:
        solid: the material on its body.
        guess: (G, 2) the prescribed displacement in the collar, and a start on the free nodes.
        body_force: (M, 2) on the free nodes.
        max_steps: Newton steps allowed in all.
    """
    if body_force is None:
        body_force = jnp.zeros((len(solid.body.free), 2), guess.dtype)
    return _solve(solid, guess, body_force, max_steps)


def residual(solid: Solid, displacement: jax.Array, body_force: jax.Array) -> jax.Array:
    """(M, 2) G[u] + b."""
    return solid.force(displacement)[solid.body.free] + body_force


@jax.default_matmul_precision("highest")
def newton_direction(
    solid: Solid, displacement: jax.Array, imbalance: jax.Array, *, usable: Any = True, digits: float = 0.3
) -> jax.Array:
    """(M, 2) K^-1 times a force imbalance (M, 2); 0 unless the tangent K is `usable`.

    A small body's tangent is assembled. Any other is only applied, by automatic differentiation, in
    BiCGStab iterations that settle this share of the `digits`.
    """
    free, imbalance = solid.body.free, jnp.where(usable, imbalance, 0)
    if isinstance(solid, forces.Solid) and solid.body.assembly is not None:
        tangent = forces.stiffness(solid, displacement)
        tangent = jnp.where(usable, tangent, jnp.eye(len(tangent), dtype=tangent.dtype))
        return jnp.linalg.solve(tangent, imbalance.ravel()).reshape(-1, 2)

    def resistance(inside: jax.Array) -> jax.Array:
        return -solid.force(displacement.at[free].set(inside, unique_indices=True))[free]

    def iterate(applied: Any, load: jax.Array) -> jax.Array:
        tolerance, roughly = float(jnp.finfo(load.dtype).eps) ** digits, solid.body.precondition
        return jax.scipy.sparse.linalg.bicgstab(
            applied, load, tol=tolerance, maxiter=_MOST_ITERATIONS, M=roughly
        )[0]

    # JAX cannot transpose its own BiCGStab when the load is a derivative.
    return jax.lax.custom_linear_solve(
        jax.linearize(resistance, displacement[free])[1], imbalance, iterate, iterate
    )


def small_strain_solution(solid: Solid, collar: jax.Array, body_force: jax.Array) -> jax.Array:
    """(M, 2) the equilibrium under the tangent at rest, for a field (G, 2) that is 0 on the free nodes."""
    rest = jnp.zeros_like(collar)
    pull = jax.jvp(lambda u: residual(solid, u, body_force), (rest,), (collar,))[1]
    inside = newton_direction(solid, rest, pull + body_force)
    return jnp.where(jnp.isfinite(inside).all(), inside, 0)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _solve(solid: Solid, guess: jax.Array, body_force: jax.Array, max_steps: int) -> Solution:
    def unfinished(state: _State) -> jax.Array:
        return (state.reached < 1) & (state.increment >= _SMALLEST_INCREMENT) & (state.steps < max_steps)

    def advance(state: _State) -> _State:
        load = state.reached + state.increment
        current, balanced, improved = _newton_step(solid, state.current, load * body_force)
        stalled = ~balanced & (~improved | (state.attempts + 1 >= _STEPS_PER_LOAD))
        reached = jnp.where(balanced, load, state.reached)
        settled = jnp.where(balanced, current, state.settled)
        factor = jnp.where(balanced, 2, jnp.where(stalled, 0.5, 1))
        increment = jnp.minimum(factor * state.increment, 1 - reached)
        restart = balanced | stalled
        current = jnp.where(restart, settled + increment * guess, current)
        attempts = jnp.where(restart, 0, state.attempts + 1)
        return _State(reached, settled, increment, current, attempts, state.steps + 1)

    zero, count = jnp.zeros((), guess.dtype), jnp.zeros((), jnp.int32)
    start = _State(zero, jnp.zeros_like(guess), zero + 1, guess, count, count)
    end = jax.lax.while_loop(unfinished, advance, start)
    return Solution(end.settled, end.reached >= 1, end.steps)


@_solve.defjvp
def _solve_jvp(max_steps: int, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solid, _, body_force = primals
    solid_dot, guess_dot, force_dot = tangents
    solution = _solve(*primals, max_steps)
    free = solid.body.free
    collar_dot = guess_dot.at[free].set(0, unique_indices=True)
    _, imbalance = jax.jvp(
        residual, (solid, solution.displacement, body_force), (solid_dot, collar_dot, force_dot)
    )
    # A failed solve may have a singular tangent, whose NaN would spread over the batch's gradient.
    inside = newton_direction(solid, solution.displacement, imbalance, usable=solution.converged, digits=0.7)
    moved = collar_dot.at[free].add(inside)
    none = jnp.zeros((), jax.dtypes.float0)
    return solution, Solution(jnp.where(solution.converged, moved, 0), none, none)


def _newton_step(
    solid: Solid, displacement: jax.Array, body_force: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next iterate, whether it is in equilibrium, and whether the line search made progress."""
    free = solid.body.free
    imbalance = residual(solid, displacement, body_force)
    direction = newton_direction(solid, displacement, imbalance)
    before = jnp.linalg.norm(imbalance)

    # Balance is judged against the forces that the bonds carry. A rigid motion has none, so a step lost in
    # the displacement's rounding also ends the search.
    rounding = float(jnp.finfo(displacement.dtype).eps)
    carried = solid.carried(displacement)
    tolerance = rounding**0.6 * (carried * len(free) ** 0.5 + jnp.linalg.norm(body_force))
    negligible = jnp.abs(direction).max() <= 20 * rounding * jnp.abs(displacement).max()

    def acceptable(length: jax.Array, after: jax.Array) -> jax.Array:
        return (after <= (1 - 1e-4 * length) * before) | (after <= tolerance)

    def shorten(trial: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length = trial[0] / 2
        moved = displacement.at[free].add(length * direction)
        return length, jnp.linalg.norm(residual(solid, moved, body_force))

    length, after = jax.lax.while_loop(
        lambda trial: ~acceptable(*trial) & (trial[0] > _SHORTEST_STEP),
        shorten,
        (jnp.full_like(before, 2), jnp.full_like(before, jnp.nan)),
    )
    improved = acceptable(length, after)
    moved = jnp.where(improved, displacement.at[free].add(length * direction), displacement)
    return moved, jnp.isfinite(before) & ((after <= tolerance) | negligible), improved
