import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pgs_jax.pno.operator.forces import internal_force, make_solid
from pgs_jax.pno.operator.solver import solve
from tests.pno.laws import GRID, HORIZON, known_law, random_material, solid_of, wavy_fields

pytestmark = pytest.mark.usefixtures("x64")
solve_frames = jax.jit(jax.vmap(solve, (None, 0, 0)))
POSITIONS = (GRID.nodes - GRID.nodes.mean(axis=0)) / HORIZON


@pytest.fixture
def solid():
    return solid_of(known_law(stiffening=10.0))


def solve_three(solid, guesses, forces):
    forces = np.broadcast_to(forces, (3, len(solid.body.free), 2))
    return jax.device_get(solve_frames(solid, np.asarray(guesses), forces))


def test_a_manufactured_solution_of_navier_is_recovered(solid):
    # At small strain these springs have Lame constants of 1/8, so u = (x^2, x y) needs b = (-1, 0).
    (x, y), size = POSITIONS.T, np.array([1e-6, 2e-6, -1e-6])[:, None, None]
    exact = size * np.stack([x * x, x * y], axis=-1)
    guess = exact.copy()
    guess[:, solid.body.free] = 0
    solution = solve_three(solid, guess, size * (-1.0, 0.0))
    assert solution.converged.all()
    np.testing.assert_allclose(solution.displacement / size, exact / size, atol=1e-4)


def test_manufactured_finite_deformations_are_recovered(solid):
    exact, free = wavy_fields(3) / HORIZON, np.asarray(solid.body.free)
    forces = [-np.asarray(jax.jit(internal_force)(solid, field))[free] for field in exact]
    guess = exact.copy()
    guess[:, free] *= 0.5
    solution = solve_three(solid, guess, forces)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.displacement, exact, atol=1e-8)


def test_rest_and_rigid_motions_are_equilibria(solid):
    fields = [0 * POSITIONS, 0 * POSITIONS + 5, POSITIONS @ [[0, 1], [-1, 0]] - POSITIONS]
    solution = solve_three(solid, fields, 0.0)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.displacement, fields, atol=1e-10)


def test_load_stepping_rescues_a_bad_start_and_a_failure_stays_in_its_frame(solid):
    exact = 0.1 * POSITIONS
    collapsed, (first, second, *_) = exact.copy(), np.asarray(solid.body.free)
    collapsed[np.asarray(solid.body.free)] = -POSITIONS[np.asarray(solid.body.free)]
    broken = exact.copy()
    broken[[first - 1, second]] = np.nan
    solution = solve_three(solid, [exact, collapsed, broken], 0.0)
    assert solution.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(solution.displacement[:2], [exact, exact], atol=1e-8)


def test_gradients_match_finite_differences():
    material, body, *_ = solid_of(random_material("fast"))
    rng = np.random.default_rng(0)
    probe = rng.normal(size=POSITIONS.shape)

    @jax.jit
    @jax.value_and_grad
    def measure(inputs):
        material, guess, force = inputs
        return jnp.vdot(probe, solve(make_solid(material, body), guess, force).displacement)

    inputs = jax.device_get((material, wavy_fields(2)[1], 0.1 * rng.normal(size=(len(body.free), 2))))
    gradient = jax.device_get(measure(inputs)[1])
    for which in range(3):
        direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), inputs[which])
        if which == 0:
            for scale in (direction.strain_scale, direction.centre, direction.half_side):
                scale.set_value(0 * scale.get_value())

        def moved(step, which=which, direction=direction):
            shifted = jax.tree.map(lambda leaf, along: leaf + step * along, inputs[which], direction)
            return float(measure((*inputs[:which], shifted, *inputs[which + 1 :]))[0])

        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient[which], direction)))
        assert slope == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-4)
        assert abs(slope) > 1e-4


def test_a_body_with_no_assembled_tangent_has_the_same_equilibrium_and_gradient(solid):
    guess, probe = wavy_fields(2)[1] / HORIZON, np.random.default_rng(0).normal(size=POSITIONS.shape)

    @jax.jit
    @jax.value_and_grad
    def measure(guess, solid):
        return jnp.vdot(probe, solve(solid, guess).displacement)

    matrix_free = solid._replace(body=solid.body._replace(assembly=None))
    for assembled, applied in zip(measure(guess, solid), measure(guess, matrix_free), strict=True):
        np.testing.assert_allclose(applied, assembled, rtol=1e-6, atol=1e-8)
