"""Simulated tests that tear, or whose rakes are not as stated. The material is neo-Hookean."""

import dataclasses

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.fitting import rakes
from pgs_jax.materials.solver import MembraneStatus
from pgs_jax.specimen.experiment import experiment_of
from pgs_jax.specimen.rupture import rupture_frame
from pgs_jax.specimen.signs import signs_of

C10 = 100.0
POINTS = np.mgrid[-3:3:9j, -3:3:9j].reshape(2, -1).T
RAMP = np.linspace(0, 1, 21)


def sheet(stretch, size=(8.0, 8.0), biaxial=True):
    stretches = stretch[:, None] ** np.array([1, 1 if biaxial else -0.5])
    stress = 2 * C10 * (stretches - 1 / stretches / stretches.prod(axis=1, keepdims=True) ** 2)
    stress[:, 1] *= 1 if biaxial else np.nan
    return pgs.Measurement(
        points=POINTS,
        displacement=POINTS * (stretches[:, None] - 1),
        force=stress * size[::-1] / 1e3,
        thickness=1.0,
        gauge_lengths=size,
        length_unit="mm",
        source="simulated",
    )


@pytest.mark.parametrize(("gap", "left"), [(2.5, [0, 0, 0]), (2.5, [0.8, 0.55, 0.4]), (0.0, [0.02, 0, 0])])
def test_frames_from_a_rupture_on_are_left_out(gap, left):
    data = sheet(1 + 0.3 * RAMP, biaxial=False)
    displacement, force = data.displacement.copy(), data.force.copy()
    displacement[-3:] = gap * (POINTS[:, :1] > 0.1) * [1, 0]
    force[-3:] = np.outer(left, force[-4])
    with pytest.warns(pgs.PgsWarning, match="frame 18, as at a rupture"):
        law = pgs.fit(dataclasses.replace(data, displacement=displacement, force=force), law="neo-hookean")
    assert law.parameters["C10"] == pytest.approx(C10, rel=1e-3)
    assert not law.verdict["doubts"]


@pytest.mark.parametrize(
    ("load", "strain"),
    [
        (np.r_[RAMP, RAMP[::-1]] ** 6, np.r_[RAMP, RAMP[::-1]]),  # a tissue unloads steeply
        (np.r_[RAMP, 0.2 + 0.3 * np.exp(-5 * RAMP)][::2], np.r_[RAMP, 1 + 0.02 * RAMP][::2]),  # it relaxes
        (np.r_[RAMP, RAMP[::-4]], np.r_[RAMP, 0.9 + 0.1 * RAMP[::-4]]),  # it keeps a set
        (np.r_[RAMP, 0.5 * RAMP], np.r_[RAMP, 1.2 * RAMP]),  # a second ramp is softer
        (np.r_[RAMP, 0.8 + 0 * RAMP], np.r_[RAMP, 1 + RAMP]),  # it yields
        (RAMP[::-1] ** 6, RAMP[::-1]),  # it is filmed as it unloads
    ],
)
def test_other_falls_of_the_load_are_no_rupture(load, strain):
    assert rupture_frame(load, strain, np.zeros(len(load))) is None


def test_a_window_that_is_wider_than_the_stated_size_is_doubted():
    config = pgs.FitConfig(law="neo-hookean", loads="mean")
    assert not pgs.fit(sheet(1 + 0.2 * RAMP, (6.0, 6.0)), config).verdict["doubts"]
    with pytest.warns(pgs.PgsWarning, match="window is 6 x 6 mm, which is wider than .* 4.5 x 8 mm"):
        assert pgs.fit(sheet(1 + 0.2 * RAMP, (4.5, 8.0)), config).verdict["doubts"]


@pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")
def test_a_raked_sheet_that_cannot_be_solved_is_done_without(monkeypatch):
    monkeypatch.setattr(
        rakes, "solve_on_host", lambda *_, start: start._replace(status=MembraneStatus.NO_EQUILIBRIUM)
    )
    law = pgs.fit(sheet(1 + 0.2 * RAMP), pgs.FitConfig(law="neo-hookean", tines=(5, 1.3)))
    assert "found no equilibrium" in " ".join(law.verdict["cautions"])
    assert law.parameters["C10"] == pytest.approx(C10, rel=1e-3)
    assert law.intervals["C10"][1] > 1.2 * C10


@pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")
def test_the_rake_factor_is_the_same_for_a_test_that_only_unloads():
    config = pgs.FitConfig(law="neo-hookean", tines=(5, 1.3))
    loading, unloading = (pgs.fit(sheet(1 + 0.05 * ramp), config) for ramp in (RAMP, RAMP[::-1]))
    np.testing.assert_allclose(unloading.mounting.rakes, loading.mounting.rakes, atol=0.01)


@pytest.mark.parametrize(("ratio", "suspected"), [(0.95, False), (0.5, True)])
def test_equal_loads_show_no_rotation_of_the_camera_in_an_uneven_field(ratio, suspected):
    data = sheet(1 + 0.2 * RAMP)
    uneven = RAMP[:, None, None] * (0.03 * POINTS[:, ::-1] + 0.1 * np.sin(POINTS))
    data = dataclasses.replace(data, displacement=data.displacement + uneven, force=data.force * [1, ratio])
    assert ("turn" in signs_of(experiment_of(data, pgs.FitConfig())).suspected) == suspected
