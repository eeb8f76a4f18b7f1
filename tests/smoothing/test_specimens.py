"""Holes, cracks, necks and preloads: never worse than a strain window, and never confidently wrong."""

import dataclasses
import runpy

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import erf

import pgs_jax as pgs
from experiments.accuracy_specimens import errors, situation, specimen
from pgs_jax.cli.main import main
from pgs_jax.specimen.cuts import find_slots
from tests.smoothing.fields import NOISE, dented, error, grid, measured, wavy

POINTS = np.mgrid[-5:5:30j, -5:5:30j].reshape(2, -1).T
LOADS = np.linspace(0, 1, 20)[:, None, None]


def test_every_situation(shared):
    recipes = runpy.run_path(str(shared("data/situations.py")))
    cases = [(name, 0, 1) for name in recipes["SITUATIONS"]]
    for case in [*cases, ("strong_neck", 33, 2), ("tear_in_last_frame", 45, 1), ("centre_crack", 60, 0.5)]:
        found = errors(*situation(recipes, *case), sizes=(3, 5, 9, 21))
        assert found.over_window <= 1 and found.confidently_wrong <= 1e-3 and found.missing <= 0.06, case


@pytest.mark.parametrize("name", ["plate", "cruciform"])
def test_holes_and_fillets(shared, name):
    found = errors(*specimen(shared("data/specimens"), name), sizes=(3, 5))
    assert found.over_window <= 0.8 and 0.85 <= found.coverage <= 0.99 and found.missing == 0


def test_the_measured_crack_has_no_band_of_false_strain(shared):
    data = pgs.read(shared("data/crack/Tortuous_Crack_Data.dat"))
    result = pgs.smooth(data)
    across = np.abs(result.strain[0, :, 1])
    assert (across[KDTree(data.points).query([(1605, 885), (1805, 905)])[1]] < 0.03).all()
    distance = KDTree(result.discontinuities[:, 0]).query(data.points)[0]
    flanks = across[(distance < 50) & (data.points[:, 0] > 1450)]
    assert np.nanquantile(flanks, 0.95) < 0.05 and np.isnan(across).mean() < 0.04


def sliding(degrees=25):
    """Two uniformly stretched halves that start to slide and part at half load."""
    normal = np.array([-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    side = np.sign(POINTS @ normal - 0.1)[:, None]
    return normal, measured(
        POINTS, LOADS * POINTS * [0.1, -0.04] + np.maximum(2 * LOADS - 1, 0) * side * [0.04, 0.03]
    )


def test_a_slip_line_is_found_stored_and_not_reached_over(tmp_path, capsys):
    normal, data = sliding()
    pgs.save(data, tmp_path / "in.h5")
    assert main(["smooth", str(tmp_path / "in.h5"), "-o", str(tmp_path / "out.h5")]) == 0
    assert "1 crack or slip line; from (" in capsys.readouterr().out
    result = pgs.load(tmp_path / "out.h5")
    assert np.abs(result.strain[-1] - [0.105, -0.0392, 0]).max() < 1e-3 and not result.outlier.any()
    assert np.abs(result.discontinuities @ normal - 0.1).max() < 0.25
    assert np.ptp(result.discontinuities[..., 0]) > 9.5
    np.testing.assert_allclose(np.median(result.opening[[5, -1]], axis=1), [0, 0.1], atol=2e-3)
    np.testing.assert_allclose(pgs.evaluate(result, POINTS).strain, result.strain, atol=1e-9)
    beside = pgs.evaluate(result, np.outer([-0.2, 0.4], normal))
    np.testing.assert_allclose(beside.strain[-1, :, 0], 0.105, atol=1e-3)
    bridged = pgs.smooth(data, pgs.SmoothConfig(discontinuities=False))
    assert bridged.discontinuities is None and np.abs(bridged.strain[-1, :, 1] + 0.0392).max() > 0.03


def test_cuts_do_not_depend_on_the_unit_or_the_order_of_points():
    data, order = sliding()[1], np.random.default_rng(0).permutation(900)
    other = pgs.Measurement(points=50 * POINTS[order] + 300, displacement=50 * data.displacement[:, order])
    np.testing.assert_allclose(pgs.smooth(other).strain, pgs.smooth(data).strain[:, order], atol=1e-6)


def test_the_fit_does_not_reach_over_a_slot():
    x, y = POINTS.T
    stretch = np.where(y > 0, 0.01, -0.01) * np.maximum(x + 1, 0) ** 2 / 6  # its two banks part ways gently
    field = np.stack([0.1 * x + stretch * 0.3, 0 * y], axis=-1)
    kept = ~((np.abs(y - 0.17) < 0.1) & (x > -2))
    result = pgs.smooth(measured(POINTS, LOADS * field).select(points=kept), pgs.SmoothConfig(length=3.0))
    slope = 0.1 + 0.3 * np.where(y > 0, 0.01, -0.01) * np.maximum(x + 1, 0) / 3
    banks = (np.abs(y) < 0.6) & (x > 1) & (x < 4)
    assert result.settings["slots"] == 1 and np.abs(result.strain[-1, banks[kept], 2]).mean() < 2e-3
    assert np.abs(result.deformation_gradient[-1, banks[kept], 0, 0] - 1 - slope[banks & kept]).mean() < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_points_lost_to_glare_are_no_slot(seed):
    rng, kept = np.random.default_rng(seed), np.ones(len(POINTS), bool)
    for centre in rng.uniform(-4, 4, (6, 2)):
        kept &= ~np.all(np.abs(POINTS - centre) < rng.permutation([0.25, 1.2]), axis=1)
    assert find_slots(POINTS[kept], 10 / 29, 2.0, [])
    values, truth = wavy(POINTS[kept], LOADS.ravel(), ripple=0.1)
    result = pgs.smooth(measured(POINTS[kept], values, seed=seed))
    assert result.settings["slots"] == 0 and error(result.strain, truth) < 2e-3


def test_a_neck_keeps_its_peak_while_wild_points_go():
    x, y = POINTS.T
    data = measured(
        POINTS, LOADS * np.stack([0.05 * x + 0.1 * erf(x / 0.3), -0.02 * y], axis=-1), noise=0.002
    )
    wild = np.random.default_rng(0).uniform(size=(20, 900)) < 0.01
    data.displacement[wild] += 0.3
    result = pgs.smooth(data)
    peak = 0.05 + 0.1 * 2 / np.sqrt(np.pi) / 0.3 * np.exp(-((5 / 29 / 0.3) ** 2))
    assert np.median(result.strain[-1, np.abs(x) < 0.2, 0]) == pytest.approx(peak + peak**2 / 2, rel=0.05)
    assert result.outlier[wild].mean() > 0.95 and result.outlier[~wild].mean() < 1e-3
    assert result.discontinuities is None
    assert (
        result.strain_std[-1, np.abs(x) < 0.6, 0].mean() > 10 * result.strain_std[-1, np.abs(x) > 3, 0].mean()
    )


def test_a_frame_that_is_shorter_all_over_or_pushed_is_not_constrained():
    stretch = np.array([-0.01, -0.002, 0.05, 0.2])
    result = pgs.smooth(measured(grid(), stretch[:, None, None] * grid() * [1, -0.4]))
    assert result.diagnostics["constrained_x"].tolist() == [False, False, True, True]
    np.testing.assert_allclose(result.strain[..., 0].mean(axis=1), stretch + stretch**2 / 2, atol=3e-4)
    pushed = pgs.smooth(dented(stress=[[-5, 5], [10, 10], [20, 20], [100, 100]]))
    assert pushed.diagnostics["constrained_x"].tolist() == [False, True, True, True]
    assert pushed.diagnostics["constrained_y"].all() and pushed.strain[0, :, 0].min() < -0.03


def test_a_dip_that_grows_with_the_load_is_kept():
    values, truth = wavy(grid(), np.linspace(0.05, 1, 12), mean=(0.1, -0.04), ripple=0.115)
    result = pgs.smooth(measured(grid(), values))
    assert 0 < np.mean(truth[-1, :, 0] < 0) < 0.1 and not result.diagnostics["constrained_x"].any()


def test_the_constraint_owns_up_to_what_it_moved():
    data = dented()
    with pytest.warns(
        pgs.PgsWarning, match=r"of 4 frames \(0.*moved by the constraint by more than their noise"
    ):
        result = pgs.smooth(data)
    free = pgs.smooth(data, pgs.SmoothConfig(constrain="none"))
    assert result.diagnostics["moved"][0] > NOISE
    np.testing.assert_allclose(
        result.strain_std, np.hypot(free.strain_std, result.strain - free.strain), rtol=0.1
    )


def test_a_length_finer_than_the_nodes_is_clamped():
    values, truth = wavy(grid(), [1])
    data = measured(grid(), values)
    with pytest.warns(pgs.PgsWarning, match="finer than the nodes"):
        result = pgs.smooth(data, pgs.SmoothConfig(length=0.01))
    asked = pgs.smooth(data, pgs.SmoothConfig(length=result.diagnostics["gauge_length"][0]))
    np.testing.assert_allclose(result.strain, asked.strain, atol=1e-9)
    assert error(result.strain, truth) < 0.03


def test_a_reference_frame_takes_out_a_preload(tmp_path):
    stretches = np.array([1.0, 1.1, 1.21, 1.32])[:, None, None]
    data = pgs.Measurement(points=grid(), displacement=(stretches - 1) * grid() * [1, 0])
    data.displacement[1, 7] = np.nan
    pgs.save(data, tmp_path / "in.npz")
    with pytest.warns(pgs.PgsWarning, match="1 points are lost in frame 1"):
        moved = pgs.read(tmp_path / "in.npz", pgs.ReadOptions(reference_frame=1, frames="2,3"))
    result = pgs.smooth(moved)
    np.testing.assert_allclose(result.strain[..., 0].mean(axis=1), [0.105, 0.22], atol=1e-9)
    assert np.ptp(moved.points[:, 0]) == pytest.approx(6.6)
    last = pgs.read(tmp_path / "in.npz", pgs.ReadOptions(reference_frame=-1))
    np.testing.assert_allclose(last.points + last.displacement[0], grid(), atol=1e-12)
    pgs.save(dataclasses.replace(result), tmp_path / "out.npz")
    for name, frame, cause in (("in.npz", 4, "count from 0 to 3"), ("out.npz", 0, "it is a result")):
        with pytest.raises(pgs.PgsError, match=cause):
            pgs.read(tmp_path / name, pgs.ReadOptions(reference_frame=frame))
