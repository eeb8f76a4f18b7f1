import dataclasses

import numpy as np
import pytest
import scipy.ndimage

import pgs_jax as pgs
from pgs_jax.kinematics import area_ratio
from tests.smoothing.fields import NOISE, best_window, dented, error, grid, measured, wavy

RAMP = np.linspace(0.05, 1, 24)


def smooth(data, **settings):
    return pgs.smooth(data, pgs.SmoothConfig(**settings))


@pytest.mark.parametrize("noise", [NOISE / 10, NOISE, NOISE * 10])
@pytest.mark.parametrize("loads", [RAMP, [1.0]], ids=["series", "one frame"])
def test_it_finds_the_noise_and_beats_the_best_window(noise, loads):
    values, truth = wavy(grid(), loads)
    data = measured(grid(), values, noise)
    result = smooth(data)
    assert error(result.strain, truth) < (0.7 if len(loads) > 1 else 1.1) * best_window(data, truth)
    assert np.median(result.diagnostics["noise"]) == pytest.approx(noise, rel=0.1 if len(loads) > 1 else 0.2)
    assert result.settings["noise_length"] == 0 and not result.outlier.any()
    assert np.mean(np.abs(result.strain - truth) < 1.96 * result.strain_std) > 0.85


@pytest.mark.parametrize(
    ("blur", "width", "subset"),
    [("uniform_filter", 4, 4), ("gaussian_filter", 1, 3.5), ("gaussian_filter", 2, 7)],
)
def test_correlated_noise_is_not_taken_for_signal(blur, width, subset):
    values, truth = wavy(grid(), RAMP)
    white = np.random.default_rng(0).normal(size=(len(RAMP), 31, 31, 2))
    noise = getattr(scipy.ndimage, blur)(white, width, axes=(1, 2))[:, 5:-5, 5:-5].reshape(values.shape)
    data = pgs.Measurement(points=grid(), displacement=values + NOISE * noise / noise.std())
    result = smooth(data)
    assert result.settings["noise_length"] == pytest.approx(0.3 * subset, rel=0.15)
    assert np.median(result.diagnostics["noise"]) == pytest.approx(NOISE, rel=0.2)
    assert error(result.strain, truth) < 0.7 * best_window(data, truth)
    assert error(result.strain, truth) < 0.7 * error(smooth(data, noise_length=0).strain, truth)


@pytest.mark.parametrize("loads", [RAMP, [1.0]], ids=["series", "one frame"])
@pytest.mark.parametrize("k", [1.2, 2.5])
def test_exact_smooth_fields_are_not_taken_for_noise(loads, k):
    values, truth = wavy(grid(), loads, k=k)
    result = smooth(pgs.Measurement(points=grid(), displacement=values))
    assert error(result.strain, truth) < 1e-3 and not result.outlier.any()


def test_noise_that_all_frames_share_is_smoothed_too():
    values, truth = wavy(grid(), RAMP)
    data = measured(grid(), values + NOISE * np.random.default_rng(5).normal(size=(441, 2)))
    result = smooth(data)
    assert error(result.strain, truth) < best_window(data, truth)
    assert np.median(result.diagnostics["noise"]) == pytest.approx(np.sqrt(2) * NOISE, rel=0.15)


def test_reversals_and_uneven_steps_keep_their_peaks():
    time = np.cumsum(np.random.default_rng(0).exponential(size=30))
    loads = 0.1 + 0.9 * np.abs((time / time[-1] * 4) % 2 - 1)
    loads[11] = 1.5
    values, truth = wavy(grid(), loads)
    data = measured(grid(), values, time=time)
    result, one_by_one = smooth(data), smooth(data, across_frames=False)
    assert error(result.strain, truth) < 0.6 * error(one_by_one.strain, truth)
    np.testing.assert_allclose(result.strain.mean(axis=1), truth.mean(axis=1), atol=5e-4)


def test_an_event_in_one_frame_survives():
    values, truth = wavy(grid(), RAMP)
    values[12], truth[12] = (part[0] for part in wavy(grid(), [0.5], k=2.0))
    data = measured(grid(), values)
    alone = smooth(data.select(frames=[12]))
    assert error(smooth(data).strain[12], truth[12]) < 1.1 * error(alone.strain, truth[12])


def test_protocols_share_nothing():
    values = np.concatenate([wavy(grid(), RAMP[::2])[0], wavy(grid(), RAMP[::2], k=2)[0]])
    data = measured(grid(), values, protocol=["a"] * 12 + ["b"] * 12)
    np.testing.assert_allclose(
        smooth(data).strain[:12], smooth(data.select(frames=slice(12))).strain, atol=1e-9
    )


def test_unrelated_frames_are_fitted_one_by_one():
    rng = np.random.default_rng(0)
    values = np.concatenate([wavy(grid() + rng.uniform(0, 9, 2), [1], k=k)[0] for k in rng.uniform(1, 2, 8)])
    data = measured(grid(), values, time=np.arange(8.0))
    result = smooth(data)
    assert not result.diagnostics["shared_patterns"].any()
    np.testing.assert_allclose(result.strain, smooth(data, across_frames=False).strain, atol=2e-4)


def test_lost_and_wild_points_cost_little_and_are_reported():
    values, truth = wavy(grid(), RAMP)
    clean, rng = measured(grid(), values), np.random.default_rng(1)
    draw = rng.uniform(size=values.shape[:2])
    lost, wild = draw < 0.1, draw > 0.99
    spoiled = clean.displacement.copy()
    spoiled[wild] += (
        NOISE * 10 ** rng.uniform(1, 4, size=(wild.sum(), 1)) * rng.choice([-1, 1], (wild.sum(), 2))
    )
    spoiled[lost] = np.nan
    data = dataclasses.replace(clean, displacement=spoiled)
    result, filled = smooth(data), smooth(data, fill_gaps=True)
    assert error(result.strain, truth) < 1.25 * error(smooth(clean).strain, truth)
    assert not result.outlier[~wild].any() and result.outlier[wild].mean() > 0.9
    np.testing.assert_array_equal(result.lost, lost)
    assert filled.lost.mean() < 0.01 and error(filled.strain, truth) < 1.1 * error(result.strain, truth)


def test_a_cruciform_with_a_growing_hole_and_a_stray_point():
    points = grid(41, 41, 0.15)
    points = np.vstack([points[np.abs(points - 3).min(axis=1) < 1.3], [[0, 0]]])
    values, truth = wavy(points, RAMP[::3])
    hole = np.hypot(*(points - 3).T) < np.linspace(0.3, 0.9, 8)[:, None]
    values[hole] = np.nan
    data = measured(points, values)
    result = smooth(data)
    np.testing.assert_array_equal(result.lost[:, :-1], hole[:, :-1])
    assert result.lost[:, -1].all()
    assert error(result.strain, truth) < best_window(data, truth)


def test_the_constraint_holds_on_the_result_and_lowers_the_error():
    loads = np.linspace(0, 1, 10)
    data, truth = dented(loads=loads), wavy(grid(), loads)[1]
    result, free, soft = smooth(data), smooth(data, constrain="none"), smooth(data, beta=1)
    assert result.diagnostics["constrained_x"].all() and result.diagnostics["constrained_y"].all()
    assert free.strain[..., :2].min() < soft.strain[..., :2].min() < -1e-4
    assert result.strain[..., :2].min() >= -1e-5 and result.converged.all()
    assert error(result.strain, truth) < 0.9 * error(free.strain, truth)
    np.testing.assert_allclose(pgs.evaluate(result, grid()).strain, result.strain, atol=1e-9)


@pytest.mark.parametrize(
    ("gradient", "ratio", "expected"),
    [
        ([[0.1, 0], [0, -0.04]], None, (True, False)),
        ([[-0.04, 0], [0, 0.1]], None, (False, True)),
        ([[0.1, 0], [0, 0.08]], None, (True, True)),
        ([[0.04, 0], [0, -0.1]], None, (False, False)),
        ([[0, 0.2], [0, 0]], None, (False, False)),
        ([[0, 0], [0, 0]], None, (False, False)),
        ([[0.1, 0], [0, -0.02]], (1, 0.25), (True, False)),
        ([[-0.02, 0], [0, 0.1]], (1, 1), (False, True)),
        ([[-0.02, 0], [0, 0.1]], (1, 0.75), (False, True)),
    ],
    ids=[
        "pull x",
        "pull y",
        "biaxial",
        "compression",
        "shear",
        "rest",
        "1:0.25",
        "stiff x",
        "stiff dominant x",
    ],
)
def test_only_axes_in_plain_tension_are_constrained(gradient, ratio, expected):
    values = np.array([0.5, 1])[:, None, None] * (grid() @ np.array(gradient).T)
    result = smooth(measured(grid(), values, load_ratio=ratio and [ratio] * 2))
    assert tuple(result.diagnostics[f"constrained_{axis}"].tolist() for axis in "xy") == tuple(
        [on] * 2 for on in expected
    )


def test_true_compression_is_kept_when_the_load_reverses_turns_or_is_local():
    pulls = [(0.1, -0.04), (-0.05, 0.02), (-0.02, 0.05)]
    result = smooth(measured(grid(), np.array([grid() * pull for pull in pulls])))
    np.testing.assert_allclose(
        result.strain[..., :2].mean(axis=1), np.add(pulls, np.square(pulls) / 2), atol=5e-4
    )
    values, truth = wavy(grid(), RAMP, mean=(0.1, 0.08), ripple=0.12)
    result = smooth(measured(grid(), values, load_ratio=np.ones((24, 2))))
    assert result.strain[-1, :, 0].min() == pytest.approx(truth[-1, :, 0].min(), abs=0.008)


def test_a_fixed_gauge_length_halves_the_wave_that_a_window_of_that_size_halves():
    points, k = grid(41, 41, 0.15), 2.5
    values = np.stack([1e-3 * np.sin(k * points[:, 0]), 0 * points[:, 0]], axis=1)
    data = pgs.Measurement(points=points, displacement=[values])
    middle = np.abs(points - 3).max(axis=1) < 1
    for result in (smooth(data, length=5 / k, constrain="none"), pgs.strain_window(data, size=13)):
        wave = 1e-3 * k * np.cos(k * points[middle, 0])
        assert result.strain[0, middle, 0] @ wave / (wave @ wave) == pytest.approx(0.5, abs=0.05)


def test_a_sweep_trades_uncertainty_for_misfit_and_overrides_are_used():
    data = measured(grid(), wavy(grid(), [0.2, 1])[0])
    table = pgs.sweep(data, [1, 2, 4])
    np.testing.assert_allclose(table["gauge_length"], [1, 2, 4])
    assert (np.diff(table["misfit"]) > 0).all() and (np.diff(table["strain_std"]) < 0).all()
    assert (table["frame"] == 1).all()
    np.testing.assert_allclose(smooth(data, noise=0.05).diagnostics["noise"], 0.05)


@pytest.mark.parametrize(("nx", "ny"), [(2, 2), (5, 4), (60, 3)])
def test_a_few_markers_give_their_mean_strain(nx, ny):
    points = grid(nx, ny, 1.0)
    result = smooth(measured(points, RAMP[::2, None, None] * points * [0.1, 0.06], noise=1e-4))
    np.testing.assert_allclose(result.strain[-1, :, 0], 0.1 * RAMP[-2] + (0.1 * RAMP[-2]) ** 2 / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("leaflet_noise_only", 0.55 * 9.11),
        ("sheet_noise_only", 0.75 * 2.43),
        ("leaflet", 0.7 * 9.88),
        ("sheet", 0.7 * 8.52),
    ],
)
def test_the_reference_targets(shared, name, most):
    result = smooth(pgs.load(shared(f"data/fe/{name}.npz")))
    truth = np.load(shared(f"data/fe/{name.split('_')[0]}_truth.npz"))["strain"]
    assert 1e3 * error(result.strain, truth) <= most
    if "noise_only" in name:
        assert 0.85 <= np.mean(np.abs(result.strain - truth) < 1.96 * result.strain_std) <= 0.99


def test_the_keloid_does_not_fold_and_stays_stiff(shared):
    data = pgs.load(shared("data/skin/keloid.npz")).select(frames=slice(7, None, 8))
    result = smooth(data)
    assert area_ratio(result.deformation_gradient).min() > 0
    assert result.strain[..., 0].min() > -1e-4, "dips amid failed tracking are no true compression"
    x, y = data.points.T
    along = result.strain[-1, :, 0]
    keloid, beside = ((np.abs(x - centre) < 25) & (np.abs(y - 560) < 70) for centre in (1125, 1200))
    assert along[keloid].mean() < 0.3 * along[beside].mean()


def test_the_hole_of_a_real_specimen_stays_empty(shared):
    data = pgs.read(shared("formats/opencorr/oht_cfrp_4_fftcc_icgn1_r16.csv"))
    result = smooth(data, constrain="none")
    assert data.lost.sum() == 850 and result.lost[data.lost].all()
    distance = np.hypot(*(data.points - data.points[data.lost[0]].mean(axis=0)).T)
    assert not result.lost[0, distance > 50].any()
    # Subsets that overlap the hole are mistracked; taken at their word they give strains above 1.
    assert np.nanmax(np.abs(result.strain)) < 0.15


def test_a_real_concentration_beside_a_hole_is_no_outlier(shared):
    result = smooth(pgs.read(shared("formats/dice/dic_challenge_12")), constrain="none")
    assert not result.outlier.any()


def test_a_small_true_dip_at_equal_loads_is_left_alone():
    test = pgs.simulate_test(pgs.SimulationConfig(protocols=((1, 1),), frames=24, artefacts=0))
    assert test.truth.strain[-1, :, 1].min() < -0.05
    assert smooth(test.measurement).strain[-1, :, 1].min() < -0.05


def test_detail_as_fine_as_the_points_gets_finer_nodes():
    config = pgs.SimulationConfig(
        protocols=((1, 1),), frames=24, artefacts=0, fibre_pattern="random", fibre_mean_degrees=80
    )
    test = pgs.simulate_test(config)
    data, truth = test.measurement, test.truth.strain
    assert error(smooth(data).strain, truth) < 0.6 * best_window(data, truth)
