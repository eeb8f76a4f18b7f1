import jax
import numpy as np
import pytest
from scipy.integrate import quad

from pgs_jax.pno.operator.bonds import BONDS, WEIGHTS, make_body
from pgs_jax.pno.operator.forces import internal_force, mean_stress, stiffness
from pgs_jax.pno.operator.grid import Grid
from pgs_jax.pno.operator.springs import make_springs
from tests.pno.laws import GRID, HORIZON, known_law, random_material, solid_of, wavy_fields

pytestmark = pytest.mark.usefixtures("x64")
force, stress = jax.jit(internal_force), jax.jit(mean_stress)
POSITIONS = GRID.nodes / HORIZON
FIELD = wavy_fields(2)[1] / HORIZON
TURN = np.array([[np.cos(1.1), -np.sin(1.1)], [np.sin(1.1), np.cos(1.1)]])


@pytest.fixture(scope="module", params=["fast", "paper"])
def solid(request):
    with jax.enable_x64(True):
        return solid_of(random_material(request.param))


def test_quadrature_keeps_the_moments_of_the_ball():
    x, y = BONDS.T
    moments = [WEIGHTS @ each for each in (x**0, x, x * x, x * y, y * y, x**4 / np.hypot(x, y))]
    np.testing.assert_allclose(moments, [1, 0, 1 / 4, 0, 1 / 4, 3 / 20], atol=1e-14)


def test_the_collar_is_two_horizons_wide():
    grid = Grid((0, 0), (5.5, 5.5), (21, 21))
    body = make_body(grid, 3 * 0.275)
    assert set(map(tuple, grid.indices[body.free])) == {(i, j) for i in range(6, 15) for j in range(6, 15)}


def test_rest_and_rigid_motion_carry_no_force(solid):
    for field in (np.zeros_like(FIELD), POSITIONS @ TURN.T - POSITIONS + (3, -2)):
        assert np.abs(force(solid, field)).max() < 1e-11


def test_momentum_is_conserved(solid):
    forces, (x, y) = np.asarray(force(solid, FIELD)), (POSITIONS + FIELD).T
    assert np.abs(forces).max() > 0.1
    np.testing.assert_allclose([*forces.sum(axis=0), x @ forces[:, 1] - y @ forces[:, 0]], 0, atol=1e-10)


def test_forces_turn_with_the_observer(solid):
    turned = force(solid, (POSITIONS + FIELD) @ TURN.T - POSITIONS)
    np.testing.assert_allclose(turned, np.asarray(force(solid, FIELD)) @ TURN.T, atol=1e-10)


def test_the_kernel_is_even_and_positive(solid):
    influence = np.asarray(solid.influence)
    opposite = np.linalg.norm(BONDS[:, None] + BONDS, axis=-1).argmin(axis=1)
    assert influence.min() > 0
    np.testing.assert_allclose(influence, influence[..., opposite], rtol=1e-10)


def test_the_assembled_tangent_matches_finite_differences(solid):
    tangent, free = np.asarray(jax.jit(stiffness)(solid, FIELD)), np.asarray(solid.body.free)
    for direction in np.random.default_rng(0).normal(size=(3, len(free), 2)):
        step = np.zeros_like(FIELD)
        step[free] = 1e-6 * direction
        change = np.subtract(force(solid, FIELD - step), force(solid, FIELD + step))[free] / 2e-6
        np.testing.assert_allclose(
            tangent @ direction.ravel(), change.ravel(), atol=1e-6 * np.abs(change).max()
        )


@pytest.mark.parametrize("counts", [(13, 13), (16, 31)])
def test_uniform_stress_is_the_integral_over_the_ball_on_any_grid(counts):
    grid, gradient = Grid(GRID.lower, GRID.upper, counts), np.array([[1.2, 0.1], [-0.05, 1.05]])

    def integrand(angle, i, j):
        bond = np.array([np.cos(angle), np.sin(angle)])
        deformed = gradient @ bond
        return (1 - 1 / np.linalg.norm(deformed)) * deformed[i] * bond[j] / (2 * np.pi)

    exact = [[quad(integrand, 0, 2 * np.pi, (i, j))[0] for j in range(2)] for i in range(2)]
    field = grid.nodes / HORIZON @ (gradient - np.eye(2)).T
    np.testing.assert_allclose(stress(solid_of(known_law(), grid), field), exact, atol=1e-8)


def test_the_baseline_is_linear_elasticity_with_poissons_ratio_a_third():
    grid = Grid((0, 0), (6, 5), (19, 23))
    body = make_body(grid, 0.8)
    springs, (x, y) = make_springs(body, len(grid.nodes)), grid.nodes.T / 0.8
    # With Lame constants of 1/4, div stress of u = (x^2, x y) is (2, 0).
    field = np.stack([x * x, x * y], axis=-1)[None]
    np.testing.assert_allclose(
        springs.solve(field, np.tile([-2.0, 0], (1, len(body.free), 1))), field, atol=1e-9
    )
    np.testing.assert_allclose(springs.mean_stress(np.stack([x, 0 * y], axis=-1)[None]), [[0.75, 0.25]])
