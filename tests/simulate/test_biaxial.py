import json
from dataclasses import replace

import numpy as np
import pytest

from pgs_jax.errors import PgsError
from pgs_jax.simulate.biaxial import simulate_test
from pgs_jax.simulate.config import GLOVE_TWIN, LEAFLET_TWIN, SimulationConfig

CLEAN = SimulationConfig(cells=16, frames=140, noise=0, artefacts=0)


def faults(config):
    simulation = simulate_test(config)
    error = simulation.measurement.displacement - simulation.truth.displacement
    return error.reshape(config.frames, *config.grid[::-1], 2)


def test_protocols_and_cycles():
    simulation = simulate_test(replace(CLEAN, cycles=2))
    data = simulation.measurement
    assert list(data.protocol[::20]) == ["1:1", "1:0.75", "1:0.5", "1:0.25", "0.75:1", "0.5:1", "0.25:1"]
    assert data.load_ratio[60].tolist() == [1, 0.25]
    assert data.time[5] == 1
    assert "simulated" in data.source
    np.testing.assert_allclose(simulation.truth.diagnostics["load"][:10], np.r_[1:6, 4:-1:-1] / 5)
    np.testing.assert_allclose(data.displacement[:10], data.displacement[10:20], atol=1e-12)
    np.testing.assert_allclose(data.stress[9], 0, atol=1e-12)
    np.testing.assert_array_equal(data.displacement, simulation.truth.displacement)
    assert json.loads(json.dumps(simulation.truth.settings)) == simulation.truth.settings


def test_another_grid_samples_the_same_test():
    coarse, fine = (simulate_test(replace(CLEAN, artefacts=1, grid=(side, side))) for side in (16, 31))
    common = np.arange(31 * 31).reshape(31, 31)[::2, ::2].ravel()
    np.testing.assert_allclose(
        fine.measurement.displacement[:, common], coarse.measurement.displacement, atol=1e-12
    )
    np.testing.assert_allclose(fine.truth.strain[:, common], coarse.truth.strain, atol=1e-12)
    np.testing.assert_array_equal(fine.truth.stress, coarse.truth.stress)


@pytest.mark.parametrize(("length", "correlation"), [(0, 0), (0.55, np.exp(-1))])
def test_noise_has_the_stated_size_and_correlation(length, correlation):
    noise = faults(replace(CLEAN, noise=0.01, noise_length=length, grid=(21, 11))) / 0.01
    assert noise.std() == pytest.approx(1, abs=0.02)
    assert np.mean(noise[:, :, 2:] * noise[:, :, :-2]) == pytest.approx(correlation, abs=0.03)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) == pytest.approx(correlation, abs=0.03)
    assert np.mean(noise[1:] * noise[:-1]) == pytest.approx(0, abs=0.03)


def test_the_seed_fixes_the_faults():
    config = replace(CLEAN, noise=0.01, artefacts=1)
    np.testing.assert_array_equal(faults(config), faults(config))
    assert np.std(faults(config) - faults(replace(config, seed=1))) > 0.01


def test_artefacts_compress_the_dominant_axis_and_fade():
    patches = faults(replace(CLEAN, artefacts=1, grid=(81, 81)))
    assert not patches[:80, ..., 1].any()
    assert not patches[80:, ..., 0].any()
    depth = -0.15 * np.exp(-0.05 / 0.25)
    assert np.gradient(patches[0, ..., 0], 5.5 / 80, axis=1).min() == pytest.approx(depth, rel=0.03)
    assert np.gradient(patches[80, ..., 1], 5.5 / 80, axis=0).min() == pytest.approx(depth, rel=0.03)
    assert np.abs(patches[19]).max() < 0.03 * np.abs(patches[0]).max()


@pytest.mark.parametrize("pattern", ["fan", "wave", "random"])
def test_fibres_have_the_stated_mean_and_variation(pattern):
    fibres = {"fibre_mean_degrees": 100, "fibre_variation_degrees": 25, "fibre_pattern": pattern}
    angle = np.degrees(simulate_test(replace(CLEAN, protocols=[(1, 1)], **fibres)).fibre_angle)
    assert angle.mean() == pytest.approx(100, abs=1)
    assert np.abs(angle - 100).max() == pytest.approx(25, abs=1)


@pytest.mark.parametrize(("twin", "frames", "peak"), [(GLOVE_TWIN, 600, 1000), (LEAFLET_TWIN, 1926, 150)])
def test_twins_reach_the_papers_peak_stress(twin, frames, peak):
    simulation = simulate_test(replace(twin, protocols=[(1, 1)]))
    assert simulation.measurement.displacement.shape == (frames, 441, 2)
    assert simulation.measurement.stress.max() == pytest.approx(peak, rel=0.03)
    assert (simulation.fibre_angle is None) == (twin is GLOVE_TWIN)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("specimen", "glove"),
        ("grid", 21),
        ("grid", (21, 1)),
        ("frames", 3),
        ("frames", 70.5),
        ("cycles", 16),
        ("window", (9, 5)),
        ("noise", float("nan")),
        ("travel", 0),
        ("protocols", (1, 1)),
        ("protocols", ((0, 0),)),
        ("protocols", ()),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(PgsError, match=f"simulation's {name} is"):
        SimulationConfig(**{name: value})
