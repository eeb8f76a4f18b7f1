"""The tracker's drift widens the strain's intervals, and the reference frame counts in no summary."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.report.page import strain_summary, strain_verdict
from pgs_jax.smoothing.running.summary import summary
from tests.smoothing.fields import grid, measured, wavy
from tests.smoothing.subsets import SUBSET, correlated, coverage, random_walk

CONFIGS = {
    "auto": pgs.SmoothConfig(constrain="none"),
    "fixed length": pgs.SmoothConfig(constrain="none", length=50.0),
    "paper": pgs.SmoothConfig(constrain="none", preset="paper"),
}


def drifting():
    """Tracks whose right half gathers 0.04 px a frame, while the left is matched to the first image."""
    data, truth = correlated(1, ripple=0.5)
    share = np.clip((data.points[:, 0] - 100) / 60, 0, 1)
    error, drift = random_walk(np.tile(0.04 * share, (data.n_frames, 1)), order=1)
    return replace(data, displacement=data.displacement + error, drift=drift, subset=SUBSET), truth, share


@pytest.mark.parametrize("name", CONFIGS)
def test_intervals_hold_under_a_drift_of_known_size(name):
    data, truth, share = drifting()
    told, untold = (pgs.smooth(each, CONFIGS[name]) for each in (data, replace(data, drift=None)))
    late_and_drifting = np.s_[-6:, share == 1]
    assert (
        coverage(untold, truth, late_and_drifting) < 0.85 < coverage(told, truth, late_and_drifting) < 0.995
    )
    np.testing.assert_array_equal(told.strain, untold.strain)
    far = data.points[:, 0] < 70
    np.testing.assert_allclose(told.strain_std[:, far], untold.strain_std[:, far], rtol=1e-9)
    expected = 0.04 * np.sqrt(np.arange(1, 13) * np.mean(share**2))
    np.testing.assert_allclose(told.diagnostics["drift"], expected)
    assert "drift" in told.settings["method"] and "drift" not in untold.diagnostics


@pytest.mark.parametrize("name", ["auto", "paper"])
def test_a_streamed_run_carries_drift_as_one_in_memory_does(name, tmp_path):
    data = drifting()[0]
    data.displacement[3:, 700], data.drift[3:, 700] = np.nan, np.nan
    pgs.save(data, tmp_path / "in.h5")
    rows = pgs.smooth_files(tmp_path / "in.h5", tmp_path / "out.h5", CONFIGS[name])
    streamed, whole = pgs.load(tmp_path / "out.h5"), pgs.smooth(data, CONFIGS[name])
    np.testing.assert_allclose(streamed.strain_std, whole.strain_std, rtol=1e-9)
    assert np.isfinite(streamed.strain_std[~data.lost]).all()
    assert rows["drift"].startswith(f"{np.sqrt(np.nanmean(data.drift[-1] ** 2)):.3g} ")


@pytest.mark.parametrize(
    ("drift", "cause"), [(np.full((2, 441), -1.0), "drift is -1 at frame 0"), (np.ones(3), "drift")]
)
def test_a_drift_that_is_no_standard_deviation_is_refused(drift, cause, tmp_path):
    pgs.save(measured(grid(), wavy(grid(), [0.5, 1])[0]), tmp_path / "in.h5")
    with h5py.File(tmp_path / "in.h5", "a") as file:
        file["drift"] = drift
    with pytest.raises(pgs.PgsError, match=cause):
        pgs.smooth_files(tmp_path / "in.h5", tmp_path / "out.h5", CONFIGS["paper"])


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_the_reference_frame_counts_in_no_summary(preset):
    alone = measured(grid(), wavy(grid(), [1])[0])
    both = replace(alone, displacement=np.concatenate([0 * alone.displacement, alone.displacement]))
    one, two = (pgs.smooth(data, pgs.SmoothConfig(preset=preset)) for data in (alone, both))
    assert two.diagnostics["reference"].tolist() == [True, False]
    rows = [summary(result.settings, result.diagnostics, "mm") for result in (one, two)]
    assert rows[1] == rows[0] | {"stopped": "1 reference, 1 clean"}
    assert two.settings["method"] == one.settings["method"] and strain_verdict(two) == strain_verdict(one)
    assert strain_summary(both, two) == strain_summary(alone, one) | {"Data": "2 frames of 441 points"}
