import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.kinematics import green_lagrange
from tests.smoothing.fields import dented, error, grid


def test_rough_is_numpys_central_difference_inside_a_grid():
    data = dented()
    along_y, along_x = np.gradient(data.displacement.reshape(-1, 21, 21, 2), 0.3, axis=(1, 2))
    expected = green_lagrange(np.stack([along_x, along_y], axis=-1))
    found = pgs.rough(data).strain.reshape(expected.shape)
    np.testing.assert_allclose(found[:, 1:-1, 1:-1], expected[:, 1:-1, 1:-1], atol=1e-12)


@pytest.mark.parametrize("points", [grid() * [1, 3], np.random.default_rng(0).uniform(size=(60_000, 2))])
def test_uniform_strain_is_exact_on_grids_and_dense_scatter(points):
    gradient = np.array([[0.1, 0.02], [-0.03, 0.2]])
    data = pgs.Measurement(points=points, displacement=[points @ gradient.T])
    strain = pgs.rough(data).strain
    assert np.isfinite(strain).mean() > 0.99
    assert error(strain, green_lagrange(gradient)) < 1e-9


def test_a_quadratic_window_is_exact_for_a_quadratic_beside_lost_points():
    x, y = grid().T
    values = np.stack([0.01 * x * x, 0.02 * x * y], axis=1)
    values[100] = np.nan
    result = pgs.strain_window(pgs.Measurement(points=grid(), displacement=[values]), size=5, order=2)
    expected = green_lagrange(0.02 * np.stack([x, 0 * x, y, x], axis=1).reshape(-1, 2, 2))
    expected[100] = np.nan
    np.testing.assert_allclose(result.strain[0], expected, atol=1e-12)


@pytest.mark.parametrize(("name", "expected"), [("sheet", 3.01e-3), ("leaflet", 11.70e-3)])
def test_the_window_gives_the_reference_error(shared, name, expected):
    result = pgs.strain_window(pgs.load(shared(f"data/fe/{name}_noise_only.npz")))
    assert error(result.strain, np.load(shared(f"data/fe/{name}_truth.npz"))["strain"]) == pytest.approx(
        expected, rel=0.002
    )
