"""The paper's Algorithm 1 for one frame, as pure functions to `vmap` and `jit`.

It minimises loss_u + beta loss_E from the unconstrained fit, with beta = beta~ loss_u / loss_E at that fit.
(The paper's listing prints the inverse ratio, which depends on the length unit; its text has this one.)
Everything here is divided by that first loss_u, so the objective starts at 1 + beta~.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from pgs_jax.smoothing import penalty
from pgs_jax.smoothing.optimisers import GaussNewtonState, Line, gauss_newton


class Stop(enum.IntEnum):
    RUNNING = 0
    CLEAN = 1
    """No constrained strain was negative, so the optimiser was skipped."""
    TOLERANCE = 2
    """The paper's rule holds: loss_E fell by `tolerance_e` and loss_u rose by under `tolerance_u`."""
    MINIMUM = 3
    """The objective cannot fall further, though the paper's rule does not hold."""
    STEP_LIMIT = 4
    FAILED = 5
    """A step gave no finite objective; the last good one is kept."""
    NO_DATA = 6


CONVERGED = (Stop.CLEAN, Stop.TOLERANCE, Stop.MINIMUM)


class Frame(NamedTuple):
    """One frame's unconstrained fit."""

    gradient: jax.Array
    """(N, 2, 2) displacement gradient."""
    mask: jax.Array
    """(N, 2) whether E11 and E22 are constrained at each point."""
    loss_u: jax.Array
    """() positive."""
    beta: jax.Array
    """() the paper's beta~."""
    metric: Any
    """What the space needs to know of this frame."""


class Space(Protocol):
    """The corrections that may be added to a fit. A pytree that all frames share."""

    def zeros(self) -> jax.Array:
        """The parameters of no correction."""

    def misfit(self, frame: Frame, params: jax.Array) -> jax.Array:
        """The rise in loss_u: a quadratic form."""

    def gradient(self, frame: Frame, params: jax.Array) -> jax.Array:
        """The change (N, 2, 2) in displacement gradient: linear."""

    def newton(
        self, frame: Frame, params: jax.Array, rows: penalty.Rows, beta: jax.Array, capacity: int | None
    ) -> jax.Array:
        """The step that minimises misfit + beta |linearised rows|^2; at most `capacity` rows are active."""


@dataclass(frozen=True, kw_only=True)
class Solver:
    """An optimiser with its stopping rules."""

    optimiser: optax.GradientTransformation
    max_steps: int
    tolerance_e: float = 1e-5
    tolerance_u: float = 3.0
    patience: int = 5000
    """First-order optimisers are at the minimum when so many steps bring no gain."""
    polish: bool = False
    """Go on to the minimum even when the paper's rule holds, so that the result is free of the path."""

    @property
    def second_order(self) -> bool:
        return self.optimiser is gauss_newton()

    @property
    def rounding(self) -> float:
        return 2e-3 if self.second_order else 0.0


class State(NamedTuple):
    params: jax.Array
    optimiser: Any
    steps: jax.Array
    stop: jax.Array
    best: jax.Array
    idle: jax.Array
    """Steps since `best`, the lowest objective, last fell."""
    active: jax.Array
    """How many rows the next Gauss-Newton step has."""


def start(space: Space, frame: Frame, solver: Solver) -> State:
    """The state at the unconstrained fit; already stopped if no constrained strain is negative."""
    params = space.zeros()
    roundoff = max(1e-10, 10 * float(jnp.finfo(params.dtype).eps))
    clean = (penalty.compression(frame.gradient, frame.mask).max() <= roundoff) | (frame.beta == 0)
    return State(
        params=params,
        optimiser=solver.optimiser.init(params),
        steps=jnp.int32(0),
        stop=jnp.where(clean, Stop.CLEAN, Stop.RUNNING).astype(jnp.int32),
        best=frame.beta.astype(params.dtype),
        idle=jnp.int32(0),
        active=penalty.linearise(frame.gradient, frame.mask, solver.rounding).active.sum(dtype=jnp.int32),
    )


def advance(
    space: Space, frame: Frame, state: State, solver: Solver, steps: int, capacity: int | None = None
) -> State:
    """Take up to `steps` optimiser steps. `capacity` bounds the active rows of a Gauss-Newton step."""
    first_loss_e = penalty.loss_e(penalty.compression(frame.gradient, frame.mask))
    first_loss_e = jnp.where(first_loss_e > 0, first_loss_e, 1)
    weight = frame.beta / first_loss_e
    precision = max(1e-10, 8 * float(jnp.finfo(first_loss_e.dtype).eps))
    optimiser = optax.with_extra_args_support(solver.optimiser)

    def objective(params: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        gradient = frame.gradient + space.gradient(frame, params)
        rise = space.misfit(frame, params) / frame.loss_u
        fall = penalty.loss_e(penalty.compression(gradient, frame.mask), solver.rounding) / first_loss_e
        rule_holds = (fall <= solver.tolerance_e) & (1 + rise <= solver.tolerance_u)
        return rise + frame.beta * fall, (gradient, rule_holds)

    def step(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, ((value, (gradient, _)), grads) = carry

        def newton_fn(_: jax.Array) -> jax.Array:
            rows = penalty.linearise(gradient, frame.mask, solver.rounding)
            return space.newton(frame, state.params, rows, weight * frame.loss_u, capacity)

        def line_fn(direction: jax.Array) -> Line:
            change = space.gradient(frame, direction)
            linear = jax.jvp(lambda p: space.misfit(frame, p), (state.params,), (direction,))[1]
            quadratic = space.misfit(frame, direction)

            def along(length: jax.Array) -> jax.Array:
                compressed = penalty.compression(gradient + length * change, frame.mask)
                rise = length * (linear + length * quadratic) / frame.loss_u
                return rise + weight * penalty.loss_e(compressed, solver.rounding)

            return along

        hooks = {"value_fn": lambda p: objective(p)[0], "newton_fn": newton_fn, "line_fn": line_fn}
        updates, memory = optimiser.update(
            grads, state.optimiser, state.params, value=value, grad=grads, **hooks
        )
        params = state.params + jnp.asarray(updates, state.params.dtype)
        evaluation = jax.value_and_grad(objective, has_aux=True)(params)
        (value, (_, rule_holds)), _ = evaluation

        gained = value < state.best - precision * state.best
        idle = jnp.where(gained, 0, state.idle + 1)
        if isinstance(memory, GaussNewtonState):
            at_minimum = (memory.decrement <= precision * value) | (idle >= 3)
        else:
            at_minimum = idle >= solver.patience
        finite = jnp.isfinite(value)
        met = rule_holds & (at_minimum | (not solver.polish))
        reasons = [~finite, met, at_minimum, state.steps + 1 >= solver.max_steps]
        stop = jnp.select(reasons, [Stop.FAILED, Stop.TOLERANCE, Stop.MINIMUM, Stop.STEP_LIMIT], Stop.RUNNING)
        state = state._replace(
            params=jnp.where(finite, params, state.params),
            optimiser=memory,
            steps=state.steps + 1,
            stop=stop.astype(jnp.int32),
            best=jnp.where(gained, value, state.best),
            idle=idle,
        )
        return state, evaluation

    last = state.steps + steps

    def running(carry: tuple[State, Any]) -> jax.Array:
        return (carry[0].stop == Stop.RUNNING) & (carry[0].steps < last)

    with jax.default_matmul_precision("highest"):
        first = jax.value_and_grad(objective, has_aux=True)(state.params)
        state, ((_, (gradient, _)), _) = jax.lax.while_loop(running, step, (state, first))
    rows = penalty.linearise(gradient, frame.mask, solver.rounding)
    return state._replace(active=rows.active.sum(dtype=jnp.int32))
