"""One law from several simulated DIC tests, each with its own mounting, unit and cut."""

import dataclasses

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import main
from tests.laws.closed_forms import TRUE, marker_test, stress

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")


def pulled(name, second, prestretch=1.0, **parameters):
    """Four markers whose second stretch is a power of the first. The reference image may be preloaded."""
    stretch = np.linspace(prestretch, 1.4, 20)
    gradient = np.column_stack([stretch, stretch**second])[:, None] * np.eye(2)
    loads = stress(name, TRUE[name] | parameters, gradient).diagonal(axis1=1, axis2=2)
    points = np.array([[0.0, 0], [0, 4], [4, 0], [4, 4]])
    return pgs.Measurement(
        points=points,
        displacement=points @ (gradient @ np.linalg.inv(gradient[0]) - np.eye(2)),
        stress=loads * [1, np.nan if second == -0.5 else 1],
        stress_unit="kPa",
        source="simulated",
    )


def test_two_modes_fix_what_one_cannot_and_each_keeps_its_own_preload_and_unit():
    both_ways = pulled("mooney-rivlin", 1, prestretch=1.05)
    both_ways = dataclasses.replace(both_ways, stress=both_ways.stress / 1000, stress_unit="MPa")
    law = pgs.fit([pulled("mooney-rivlin", -0.5), both_ways], law="mooney-rivlin")
    assert law.parameters == pytest.approx(TRUE["mooney-rivlin"], rel=0.005) and not law.loose
    assert law.summary()["2: prestretch"].startswith("1.0500 along x and 1.0500")
    in_kilopascals = dataclasses.replace(both_ways, stress=1000 * both_ways.stress, stress_unit="kPa")
    np.testing.assert_allclose(law.nominal_stress(in_kilopascals), in_kilopascals.stress, rtol=0.005)


def test_a_specimen_that_was_cut_another_way_gets_its_own_fibre_direction(monkeypatch):
    first = marker_test("holzapfel")
    monkeypatch.setitem(TRUE["holzapfel"], "angle", 85.0)
    law = pgs.fit({"along": first, "across": (second := marker_test("holzapfel"))}, law="holzapfel")
    assert law.parameters == pytest.approx(TRUE["holzapfel"] | {"angle": 25}, rel=0.01)
    assert law.verdict["tests"][1]["fibre_offset"] == pytest.approx(60, abs=0.2)
    np.testing.assert_allclose(law.nominal_stress(second), second.stress, rtol=0.01, atol=0.1)


def test_a_test_that_is_held_out_shapes_nothing_and_is_named_if_it_differs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tests = {
        "stiff": pulled("neo-hookean", 0.5, C10=200.0),
        "a": pulled("neo-hookean", -0.5),
        "b": pulled("neo-hookean", 1),
    }
    for name, test in tests.items():
        pgs.save(test, f"{name}.h5")
    command = "fit stiff.h5 a.h5 b.h5 --law neo-hookean -o law.json --report law.html --hold-out"
    assert main([*command.split(), "stiff.h5"]) == 0
    law = pgs.load_law("law.json")
    assert law.parameters["C10"] == pytest.approx(150, rel=1e-3)
    errors = {each["name"]: (round(each["load_error"], 2), each["held_out"]) for each in law.verdict["tests"]}
    assert errors == {"a": (0, False), "b": (0, False), "stiff": (0.25, True)}
    assert "stiff: the material does not explain" in capsys.readouterr().err
    assert main([*command.split(), "c"]) == 2 and "the tests are stiff, a, b" in capsys.readouterr().err


def test_a_field_belongs_to_one_specimen():
    with pytest.raises(pgs.PgsError, match="belongs to one specimen"):
        pgs.fit([marker_test("yeoh", side=9)] * 2, pgs.FitConfig(stiffness_map=True))
