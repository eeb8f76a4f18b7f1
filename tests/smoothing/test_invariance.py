"""What must hold under both presets."""

import dataclasses

import numpy as np
import pytest

import pgs_jax as pgs
from tests.smoothing.fields import dented, error, grid, measured, wavy

pytestmark = pytest.mark.parametrize("preset", ["paper", "auto"])


def smooth(data, preset, **settings):
    return pgs.smooth(data, pgs.SmoothConfig(preset=preset, **{"constrain": "x"} | settings))


def test_rest_and_rigid_rotation_give_no_strain(preset):
    turns = [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in (0, 0.3, 2.0)]
    values = [grid() @ turn - grid() + 7 * number for number, turn in enumerate(turns)]
    result = smooth(pgs.Measurement(points=grid(), displacement=values), preset)
    np.testing.assert_allclose(result.strain, 0, atol=1e-9)
    np.testing.assert_allclose(result.deformation_gradient[2] - turns[2].T, 0, atol=1e-9)
    assert result.converged.all() and np.isfinite(result.strain_std).all()


@pytest.mark.parametrize(("unit", "origin"), [(1e-3, 0.0), (37.3, 2000.0)])
def test_unit_origin_and_point_order_do_not_matter(preset, unit, origin):
    data, order = dented(loads=np.linspace(0.05, 1, 10)), np.random.default_rng(1).permutation(441)
    moved = pgs.Measurement(
        points=data.points[order] * unit + origin, displacement=data.displacement[:, order] * unit
    )
    result, expected = smooth(moved, preset), smooth(data, preset).select(points=order)
    np.testing.assert_array_equal(result.points, moved.points)
    np.testing.assert_allclose(result.strain, expected.strain, atol=1e-6)
    np.testing.assert_allclose(result.strain_std, expected.strain_std, rtol=1e-4)
    np.testing.assert_allclose(result.displacement / unit, expected.displacement, atol=1e-6)


def test_the_fit_can_be_evaluated_anywhere_inside(preset, tmp_path):
    pgs.save(smooth(measured(grid(), wavy(grid(), [1])[0], noise=1e-4), preset), tmp_path / "fit.h5")
    result = pgs.load(tmp_path / "fit.h5")
    np.testing.assert_allclose(pgs.evaluate(result, grid()).strain, result.strain, atol=1e-9)
    for side in (16, 31):
        points = grid(side, side, 6 / (side - 1))
        found, (displacement, strain) = pgs.evaluate(result, points), wavy(points, [1])
        np.testing.assert_allclose(found.displacement, displacement, atol=2e-3)
        assert np.isfinite(found.strain).all() and error(found.strain, strain) < 1e-3
    assert np.isnan(pgs.evaluate(result, np.array([[6.4, 3.0]])).strain).all()


def test_a_frame_with_no_points_is_nan_and_reported(preset):
    data = dented(time=np.arange(4.0), length_unit="mm")
    data.displacement[1, 2:] = np.nan
    with pytest.warns(pgs.PgsWarning, match=r"1 of 4 frames \(1\) have too few"):
        result = smooth(data, preset)
    assert np.isnan(result.strain[1]).all() and np.isfinite(result.strain[[0, 2, 3]]).all()
    assert result.converged.tolist() == [True, False, True, True]
    assert result.length_unit == "mm" and result.time.tolist() == [0, 1, 2, 3]


def test_forcing_a_constraint_against_poisson_contraction_warns(preset):
    data = measured(grid(), wavy(grid(), [0.5, 1], mean=(0.1, -0.05), ripple=0.01)[0])
    with pytest.warns(pgs.PgsWarning, match="contradicts the constraint on y"):
        smooth(data, preset, constrain="y")
    free = smooth(dataclasses.replace(data), preset, constrain="auto")
    assert free.diagnostics["constrained_x"].all() and not free.diagnostics["constrained_y"].any()
    assert free.strain[1, :, 1].mean() == pytest.approx(-0.049, abs=2e-3)
