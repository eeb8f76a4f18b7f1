"""Prediction with the bond operator on a rectangular window, by way of a grid of its own."""

from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.data import Measurement, Progress
from pgs_jax.errors import PgsError
from pgs_jax.learning.model import Model
from pgs_jax.learning.solution import Solved
from pgs_jax.pno.networks.material import PNO, on_device
from pgs_jax.pno.networks.tables import PREDICTION_DEGREES, tabulated
from pgs_jax.pno.operator.bonds import Body, make_body
from pgs_jax.pno.operator.grid import Grid
from pgs_jax.pno.operator.sampling import node_of, onto_nodes, regrid, tracked_window
from pgs_jax.pno.operator.solver import Solution
from pgs_jax.pno.operator.springs import make_springs
from pgs_jax.pno.operator.statics import internal_force, mean_stress, solve_static
from pgs_jax.pno.training.dataset import (
    LEAST_MEASURED,
    nodal_gradient,
    without_drift,
)
from pgs_jax.programs import Program
from pgs_jax.threads import in_order, spare_threads

_BATCH = 4
_MOST_OWN_NODES = 1700


def solve_on_window(
    model: Model,
    data: Measurement,
    body_force: np.ndarray | None,
    resolution: int | None,
    progress: Progress | None,
) -> Solved:
    grid = _solve_grid(model, data, resolution)
    body = make_body(grid, model.horizon)
    collar = np.delete(np.arange(len(grid.nodes)), body.free)
    inner = grid.depth(grid.nodes[body.free]).min(axis=0)
    free = (grid.depth(data.points) > inner - grid.spacing / 2).all(axis=-1)

    # Free points are dropped before anything is interpolated, so none of them can reach the solve.
    field = np.zeros((data.n_frames, len(grid.nodes), 2))
    field[:, collar], measured = onto_nodes(data.points[~free], data.displacement[:, ~free], grid, collar)
    posed = measured.mean(axis=1) >= LEAST_MEASURED
    field, drift = without_drift(np.where(posed[:, None, None], field, 0), body)
    force = np.zeros_like(field)
    if body_force is not None:
        force[:, body.free] = onto_nodes(data.points, body_force, grid, body.free)[0]

    springs = make_springs(body, len(grid.nodes))
    baseline = springs.solve(
        field / model.horizon, force[:, body.free] * model.horizon / model.spring_modulus
    )
    solution, stress = _solve_frames(model, body, baseline * model.horizon, force, progress)
    converged = solution.converged & posed
    solved = np.asarray(solution.displacement) + drift
    displacement, gradient = _at_points(grid, solved, data, free)
    spring_field = _at_points(grid, baseline * model.horizon + drift, data, free)[0]
    spring_stress = model.spring_modulus * springs.mean_stress(baseline)
    settings = {"grid": list(grid.counts), "horizon": model.horizon, "loads": "mean"}
    return Solved(
        displacement,
        gradient,
        nodal_gradient(grid, solved),
        stress,
        (spring_field, spring_stress),
        free,
        posed,
        converged,
        np.asarray(solution.steps),
        settings,
    )


@Program
def _solve_batch(material: PNO, body: Body, guess: jax.Array, force: jax.Array) -> tuple[Solution, jax.Array]:
    def solve(u: jax.Array, b: jax.Array) -> tuple[Solution, jax.Array]:
        solution = solve_static(material, body, u, b, start=u)
        return solution, jnp.diagonal(mean_stress(material, body, solution.displacement))

    if len(guess) == 1:  # quicker to trace and to run
        return jax.tree.map(lambda leaf: leaf[None], solve(guess[0], force[0]))
    return jax.vmap(solve)(guess, force)


@Program
def _solve_batch_on_tables(
    material: PNO, body: Body, guess: jax.Array, force: jax.Array, extension_range: jax.Array
) -> tuple[tuple[Solution, jax.Array], jax.Array]:
    """The same on interpolants of the paper's networks, and whether the networks bear the result out."""
    table = tabulated(material, extension_range, PREDICTION_DEGREES)
    solution, _ = _solve_batch.function(table, body, guess, force)
    exact, rough, stress = (
        jax.vmap(function, (None, None, 0))(pno, body, solution.displacement)
        for function, pno in ((internal_force, material), (internal_force, table), (mean_stress, material))
    )
    close = (
        jnp.abs(exact - rough).max(axis=(1, 2))
        <= 1e-4 * jnp.abs(exact).max(axis=(1, 2)) + 1e-12 * jnp.abs(exact).max()
    )
    return (solution, jnp.diagonal(stress, axis1=1, axis2=2)), (close & solution.converged).all()


def _solve_frames(
    model: Model, body: Body, guess: np.ndarray, force: np.ndarray, progress: Progress | None
) -> tuple[Solution, np.ndarray]:
    results, count = [], len(guess)
    on_tables = model.config.preset == "paper" and not model.config.exact_networks
    # A CPU's cores each take a frame of their own. Tables are made for each batch, so they need larger ones.
    size = 1 if jax.default_backend() == "cpu" and not on_tables else _BATCH
    with jax.enable_x64(True):
        fixed = on_device((model.pno, body), np.float64)
    stretches = np.sqrt(np.maximum(1 + 2 * np.array([model.strain_range.min(), model.strain_range.max()]), 0))
    extension_range = (stretches - 1) / float(model.material.strain_scale[...])

    def solve(first: int) -> tuple[Solution, np.ndarray]:
        batch = np.minimum(first + np.arange(size), count - 1)
        start, close = guess[batch], False
        with jax.enable_x64(True):
            if on_tables:
                result, close = _solve_batch_on_tables(*fixed, start, force[batch], extension_range)
                start = np.where(result[0].converged[:, None, None], result[0].displacement, start)
            return jax.device_get(result if close else _solve_batch(*fixed, start, force[batch]))

    with closing(in_order(solve, range(0, count, size), spare_threads() if size == 1 else 1)) as solved:
        for result in solved:
            results.append(result)
            if progress:
                progress(min(len(results) * size, count), count)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _solve_grid(model: Model, data: Measurement, resolution: int | None) -> Grid:
    window, regular = tracked_window(data)
    if resolution is None:
        fine = window.spacing.max() <= model.horizon / 1.45
        if regular and fine and window.counts[0] * window.counts[1] <= _MOST_OWN_NODES:
            return window
        return regrid(window, max(round(window.size.min() / model.grid.spacing.max()) + 1, 9))
    if resolution < 9:
        raise PgsError(f"resolution is {resolution}, but must be at least 9.")
    return regrid(window, resolution)


def _at_points(
    grid: Grid, field: np.ndarray, data: Measurement, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A nodal field and its gradient at the data's points. Prescribed points keep their measured values."""
    displacement = np.full(data.displacement.shape, np.nan)
    gradient = np.full((*displacement.shape, 2), np.nan)
    node = node_of(grid, data.points)
    points = np.where(node[:, None] >= 0, grid.nodes[node], data.points)
    covered = (grid.depth(points) >= -1.01 * grid.spacing).all(axis=-1)
    displacement[:, covered], gradient[:, covered] = grid.interpolate(field, points[covered])
    return np.where((free | data.lost)[..., None], displacement, data.displacement), gradient
