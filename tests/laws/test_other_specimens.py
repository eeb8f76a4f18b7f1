"""A fibre field or a stiffness map warns on another specimen, even one that is tracked on the same points."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial import Delaunay

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.laws.law import Fields
from pgs_jax.materials.energies import ENERGIES

POINTS = np.mgrid[0:10:21j, 0:10:21j].reshape(2, -1).T
OTHER_SPECIMEN = "belongs to the specimen that it was found on"


def band(middle):
    """The stiffness along x of a sheet with a band across it, three times as stiff."""
    return lambda x: 1 + 2 * np.exp(-(((x - middle) / 1.5) ** 2))


def uniform(x):
    return np.ones_like(x)


def pulled(stiffness, points=POINTS, loads=(20, 160)):
    """Simulated: neo-Hookean with C10 = 50 kPa, held in y and pulled along x, so that P11 is uniform."""
    x, stretches = np.linspace(0, 10, 401), np.linspace(1, 4, 3001)
    displacement, stress = np.zeros((12, len(points), 2)), np.zeros((12, 2))
    for frame, load in enumerate(np.linspace(*loads, 12)):
        stretch = np.interp(load / stiffness(x), 100 * (stretches - stretches**-3), stretches)
        moved = np.r_[0, np.cumsum(np.diff(x) * ((stretch[1:] + stretch[:-1]) / 2 - 1))]
        displacement[frame, :, 0] = np.interp(points[:, 0], x, moved)
        stress[frame] = load, np.mean(100 * stiffness(x) * (1 - stretch**-2))
    return pgs.Measurement(
        points=points, displacement=displacement, stress=stress, length_unit="mm", stress_unit="kPa"
    )


def law_with(stiffness):
    fields = Fields(POINTS, Delaunay(POINTS).simplices, np.zeros(len(POINTS)), stiffness(POINTS[:, 0]))
    return pgs.Law(
        energy=ENERGIES["neo-hookean"],
        parameters={"C10": 50.0},
        fields=fields,
        stress_unit="kPa",
        length_unit="mm",
    )


@pytest.fixture(scope="module")
def model():
    settings = pgs.TrainConfig(stiffness_map=True, symmetry="isotropic", corrections=False)
    with pytest.warns(pgs.PgsWarning, match="not smoothed"):
        return pgs.train(pulled(band(3)), settings)


@pytest.mark.parametrize("points", [POINTS, np.mgrid[0:10:31j, 0.5:9.5:17j].reshape(2, -1).T])
def test_a_law_gives_the_load_of_another_test_of_its_own_specimen_in_silence(points):
    data = pulled(band(3), points, loads=(10, 90))
    np.testing.assert_allclose(law_with(band(3)).nominal_stress(data)[:, 0], data.stress[:, 0], rtol=0.04)


@pytest.mark.parametrize("other", [uniform, band(7), band(4.5)], ids=["uniform", "turned", "moved"])
def test_a_law_warns_on_another_specimen_with_the_same_points(other):
    with pytest.warns(pgs.PgsWarning, match=f"{OTHER_SPECIMEN}.*does not bear it out"):
        law_with(band(3)).nominal_stress(pulled(other))


def test_the_warning_says_how_much_the_map_changes_the_stress():
    factor = band(3)(POINTS[:, 0])
    with pytest.warns(pgs.PgsWarning, match=f"changes the stress by {np.sum(factor - 1) / factor.sum():.0%}"):
        law_with(band(3)).nominal_stress(pulled(uniform))


def test_a_fibre_field_warns_on_a_specimen_whose_fibres_are_straight():
    law = law_with(uniform)
    law = dataclasses.replace(
        law,
        energy=ENERGIES["holzapfel"],
        parameters={"C10": 20.0, "k1": 50.0, "k2": 0.5, "kappa": 0.0, "angle": 0.0},
        fields=law.fields._replace(degrees=12 * (POINTS[:, 1] - 5)),
    )
    with pytest.warns(pgs.PgsWarning, match=OTHER_SPECIMEN):
        law.nominal_stress(pulled(uniform))


def test_a_map_that_is_nearly_flat_suits_any_specimen():
    data = pulled(uniform)
    found = law_with(lambda x: 1 + 0.02 * np.sin(x)).nominal_stress(data)
    np.testing.assert_allclose(found, data.stress, rtol=0.01)


def test_markers_cannot_show_whose_specimen_they_are():
    with pytest.warns(pgs.PgsWarning, match="too few points"):
        law_with(band(3)).nominal_stress(pulled(band(3), np.array([[3, 3], [3, 7], [7, 3], [7, 7.0]])))


def test_a_map_is_not_used_in_another_unit_or_place():
    law, data = law_with(band(3)), pulled(band(3))
    with pytest.raises(pgs.PgsError, match="is in mm, but the data in cm"):
        law.nominal_stress(dataclasses.replace(data, length_unit="cm"))
    with pytest.raises(pgs.PgsError, match="most points lie off"):
        law.nominal_stress(dataclasses.replace(data, points=POINTS + 40))


def test_points_off_the_specimen_warn_unless_they_hold_no_material(model):
    points, F = np.array([[3, 5], [8, 5], [5, 14.0]]), np.tile(np.diag([1.2, 1]), (3, 1, 1))
    for material in (law_with(band(3)), model):
        with pytest.warns(pgs.PgsWarning, match="1 of 3 points lie off"):
            material.stress(F, points)
        stress = material.stress(F * np.array([1, 1, np.nan])[:, None, None], points)[:, 0, 0]
        assert stress[0] / stress[1] == pytest.approx(3, rel=0.15)
    with pytest.warns(pgs.PgsWarning, match="1 of 3 points lie off"):
        model.stiffness_scale(points)


def test_a_stored_model_knows_its_test_and_its_specimen(model, tmp_path):
    pgs.save_model(model, tmp_path / "model.h5")
    stored, own = pgs.load_model(tmp_path / "model.h5"), pulled(band(3))
    assert pgs.predict(stored, own).settings["field"] == "learnt on this test"
    assert pgs.predict(stored, own.select(frames=[4, 8])).settings["field"] == "this data agrees with it"


def test_the_commands_warn_of_a_model_on_another_specimen(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Files of earlier releases have no fingerprint.
    verdict = {key: value for key, value in model.verdict.items() if key != "fingerprint"}
    pgs.save_model(dataclasses.replace(model, verdict=verdict), "model.h5")
    for stiffness, warns in ((band(3), False), (band(7), True)):
        pgs.save(pulled(stiffness), "data.h5")
        assert main(["predict", "model.h5", "data.h5", "-o", "out.h5"]) == 0
        printed = capsys.readouterr()
        assert (OTHER_SPECIMEN in printed.err) == ("belongs to another specimen" in printed.out) == warns
        assert main(["fit", "data.h5", "--model", "model.h5", "--law", "neo-hookean", "-o", "law.json"]) == 0
        assert (OTHER_SPECIMEN in capsys.readouterr().err) == warns
