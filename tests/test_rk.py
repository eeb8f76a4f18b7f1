import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

import pgs_jax as pgs
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing, surrounded
from pgs_jax.rk.resample import resample
from tests.smoothing.fields import grid, wavy


def cloud(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(size=(40, 2)), grid(7, 7, 1 / 6) + rng.uniform(-0.05, 0.05, size=(49, 2))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_polynomials_and_their_gradients_are_reproduced(x64, order, seed):
    points, nodes = cloud(seed)
    with jax.numpy_rank_promotion("raise"):
        values, gradients = map(np.asarray, pgs.shape_functions(points, nodes, 0.55, order))
    x, y = points.T
    for a, b in [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]:
        at_nodes = nodes[:, 0] ** a * nodes[:, 1] ** b
        np.testing.assert_allclose(values @ at_nodes, x**a * y**b, atol=1e-10)
        np.testing.assert_allclose(gradients[..., 0] @ at_nodes, a * x ** (a - 1) * y**b, atol=1e-10)
        np.testing.assert_allclose(gradients[..., 1] @ at_nodes, b * x**a * y ** (b - 1), atol=1e-10)


def test_gradients_match_finite_differences_also_on_a_node(x64):
    points, nodes = cloud(0)
    points[0] = nodes[10]
    gradients = pgs.shape_functions(points, nodes, 0.55, 1).gradients
    for axis, step in enumerate(1e-6 * np.eye(2)):
        ahead, behind = (pgs.shape_functions(points + sign * step, nodes, 0.55, 1).values for sign in (1, -1))
        np.testing.assert_allclose((ahead - behind) / 2e-6, gradients[..., axis], atol=1e-6)


def test_the_radius_can_be_differentiated(x64):
    points, nodes = cloud(1)

    def energy(radius):
        return (pgs.shape_functions(points, nodes, radius).values ** 2).sum()

    expected = (energy(0.55 + 1e-6) - energy(0.55 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(energy))(0.55) == pytest.approx(float(expected), rel=1e-6)


def test_a_point_with_too_few_nodes_is_nan_not_a_number_that_looks_right(x64):
    points, nodes = cloud(0)
    assert np.isnan(pgs.shape_functions(points, nodes, 0.05, 1).values).all()


def test_the_tensor_basis_is_scipys_cubic_b_splines():
    points = np.random.default_rng(0).uniform([1, 2], [4, 4], size=(50, 2))
    basis = Basis.around(points, nodes=(7, 5), support=2, order=1, window="tensor")
    shapes = basis.at(points)
    x, y = np.moveaxis((points[:, None] - basis.positions) / basis.spacing, 2, 0)
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    np.testing.assert_allclose(
        shapes.matrix(basis.size).toarray(), np.nan_to_num(spline(x) * spline(y)), atol=1e-12
    )
    slope = np.nan_to_num(spline(x) * spline(y, nu=1)) / basis.spacing[1]
    np.testing.assert_allclose(
        shapes.matrix(basis.size, shapes.gradients[..., 1]).toarray(), slope, atol=1e-11
    )


def test_resampling_follows_the_field_and_leaves_holes_empty():
    points, targets = grid(), grid(16, 16, 0.4)
    values = wavy(points, [1, 0.5])[0]
    values[1, np.hypot(*(points - 3).T) < 1.3] = np.nan
    moved, _ = resample(points, values, targets)
    np.testing.assert_allclose(moved[0], wavy(targets, [1])[0][0], atol=2e-5)
    distance = np.hypot(*(targets - 3).T)
    assert np.isnan(moved[1, distance < 1]).all()
    np.testing.assert_allclose(
        moved[1, distance > 1.6], wavy(targets, [0.5])[0][0, distance > 1.6], atol=5e-5
    )


def test_spacing_and_surroundings_of_grids_and_random_points():
    assert point_spacing(grid() * [1, 4]) == pytest.approx(0.6)
    assert point_spacing(np.random.default_rng(0).uniform(0, 50, size=(2500, 2))) == pytest.approx(
        1, rel=0.15
    )
    assert surrounded(grid(), np.array([[0.1, 0], [-0.2, 3], [3.1, 3.1]]), 0.75).tolist() == [
        True,
        False,
        True,
    ]
