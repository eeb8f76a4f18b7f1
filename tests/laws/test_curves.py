"""Curves in closed form: read from tables in every measure, and fitted in every mode."""

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import main
from tests.laws.closed_forms import TRUE, marker_test

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")

STRETCH = np.linspace(1, 2, 21)
NOMINAL = 200 * (STRETCH - STRETCH**-2)


def mooney_curve(mode, s=STRETCH):
    first, second = 2 * TRUE["mooney-rivlin"]["C10"], 2 * TRUE["mooney-rivlin"]["C01"]
    stress = {
        "uniaxial": (s - s**-2) * (first + second / s),
        "equibiaxial": (s - s**-5) * (first + second * s**2),
        "pure-shear": (s - s**-3) * (first + second),
        "simple-shear": (s - 1) * (first + second),
    }[mode]
    stretch = s - (mode == "simple-shear")
    return pgs.Curve(name=mode, mode=mode, stretch=stretch, stress=stress, stress_unit="kPa")


def table(folder, header, *columns):
    np.savetxt(folder / "pull.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    return folder / "pull.csv"


@pytest.mark.parametrize(
    ("header", "strain", "stress", "said"),
    [
        ("Stretch,Nominal stress (kPa)", STRETCH, NOMINAL, {}),
        ("True strain,Cauchy stress [kPa]", np.log(STRETCH), NOMINAL * STRETCH, {}),
        ("Eng. strain (%),Eng. stress (kPa)", 100 * (STRETCH - 1), NOMINAL, {}),
        ("Eng. strain,Eng. stress\n%,kPa", 100 * (STRETCH - 1), NOMINAL, {}),
        ("Green strain,stress (kPa)", (STRETCH**2 - 1) / 2, NOMINAL * STRETCH, {"stress_measure": "cauchy"}),
    ],
)
def test_every_measure_gives_the_same_curve(header, strain, stress, said, tmp_path):
    path = table(tmp_path, header, strain, stress)
    (curve,) = pgs.read_curves(path, pgs.CurveOptions(mode="uniaxial", **said))
    np.testing.assert_allclose([curve.stretch, curve.stress], [STRETCH, NOMINAL], atol=1e-9)


def test_force_and_extension_take_the_specimens_size(tmp_path):
    path = table(tmp_path, "Extension (mm),Load (N)", 25 * (STRETCH - 1), NOMINAL * 12e-3)
    size = ["--thickness", "2", "--specimen-size", "25", "6"]
    main(["fit", str(path), "--mode", "uniaxial", *size, "-o", str(tmp_path / "law.json")])
    assert pgs.load_law(tmp_path / "law.json").parameters == pytest.approx({"C10": 100}, rel=1e-4)


@pytest.mark.parametrize(
    ("header", "flag"),
    [("Stretch,Stress (kPa)", "--stress-measure"), ("Strain,Nominal stress (kPa)", "--strain-measure")],
)
def test_a_measure_is_never_guessed(header, flag, tmp_path):
    with pytest.raises(pgs.PgsError, match=flag):
        pgs.read_curves(table(tmp_path, header, STRETCH, NOMINAL), pgs.CurveOptions(mode="uniaxial"))


def test_two_modes_give_the_law_and_predict_the_others():
    curves = [mooney_curve(mode) for mode in ("uniaxial", "equibiaxial", "pure-shear", "simple-shear")]
    law = pgs.fit(curves, pgs.FitConfig(hold_out=("pure-shear", "simple-shear")))
    assert law.parameters == pytest.approx(TRUE["mooney-rivlin"], rel=1e-3)
    assert [row["held_out"] for row in law.verdict["curves"]] == [False, False, True, True]
    for curve in curves:
        np.testing.assert_allclose(law.nominal_stress(curve), curve.stress, rtol=1e-3, atol=1e-6)


def test_compression_is_a_uniaxial_curve():
    law = pgs.fit([mooney_curve("uniaxial", np.linspace(1, 0.5, 21))], law="mooney-rivlin")
    assert law.parameters == pytest.approx(TRUE["mooney-rivlin"], rel=1e-3)


def test_one_mode_alone_says_how_far_the_laws_part_elsewhere():
    curve = mooney_curve("pure-shear")
    with pytest.warns(pgs.PgsWarning, match="only the pure-shear mode.*equibiaxial"):
        assert "equally well" in pgs.fit([curve]).summary()["other modes"]


def test_a_field_and_a_curve_in_another_unit_are_fitted_together():
    curve = mooney_curve("uniaxial")
    in_megapascals = pgs.Curve(
        name="pull", mode="uniaxial", stretch=curve.stretch, stress=curve.stress / 1000, stress_unit="MPa"
    )
    law = pgs.fit([marker_test("mooney-rivlin"), in_megapascals], law="mooney-rivlin")
    assert law.parameters == pytest.approx(TRUE["mooney-rivlin"], rel=1e-3)
    assert law.stretch_range["major"][1] == pytest.approx(2)


def test_treloars_rubber_is_fitted_in_three_modes(shared):
    modes = ("uniaxial", "equibiaxial", "pure-shear")
    paths = [shared(f"data/curves/treloar/{mode}.csv") for mode in modes]
    law = pgs.fit(pgs.read_curves(paths, pgs.CurveOptions(mode=modes)))
    assert [row["error"] < 0.045 for row in law.verdict["curves"]] == [True] * 3
