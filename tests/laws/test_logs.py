"""Curves as testing machines write them, of a neo-Hookean rubber in closed form."""

import runpy
from dataclasses import replace

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.specimen.curve_mounting import replicates_among
from tests.laws.test_curves import table

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")

PULL, PRESS = np.linspace(1, 2, 101), np.linspace(1, 0.6, 101)
POWERS = {"uniaxial": 2, "pure-shear": 3, "equibiaxial": 5}
HEADER = "Engineering strain,Engineering stress (kPa)"


def nominal(stretch, mode="uniaxial"):
    return 200 * (stretch - stretch ** -POWERS[mode])


def curve(stress, stretch=PULL, mode="uniaxial", name="pull", noise=0.002, seed=0, **more):
    noisy = stress + np.random.default_rng(seed).normal(0, noise * np.abs(stress).max(), len(stress))
    return pgs.Curve(name=name, mode=mode, stretch=stretch, stress=noisy, stress_unit="kPa", **more)


def read(path, **said):
    return pgs.read_curves(path, pgs.CurveOptions(**said))


@pytest.mark.parametrize(
    ("header", "strain", "stress"),
    [
        ("Eng. strain (mm/m),Eng. stress (kN/m2)", 1e3, 1),
        ("Eng. strain [µm/m],Eng. stress [kgf/mm²]", 1e6, 1 / 9806.65),
        ("Eng. strain (µε),Eng. stress (N/mm^2)", 1e6, 1e-3),
        ("Eng. strain (‰),Eng. stress (lbf/in2)", 1e3, 1 / 6.894757),
        ("eng_strain_mm/m,eng_stress_kN/m2", 1e3, 1),
        ("Strain (engineering),Nominal stress (mN/mm2)", 1, 1),
        ("Eng. strain (in/in),Eng. stress (MN/m2)", 1, 1e-3),
    ],
)
def test_units_of_strain_and_stress(header, strain, stress, tmp_path):
    path = tmp_path / "pull.csv"
    rows = np.column_stack([strain * (PULL - 1), stress * nominal(PULL)])
    np.savetxt(path, rows, delimiter=",", header=header, comments="", encoding="utf-8")
    (found,) = read(path, mode="uniaxial")
    assert found.stress_unit == "kPa"
    np.testing.assert_allclose([found.stretch, found.stress], [PULL, nominal(PULL)], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "header", ["Eng. strain (counts),Eng. stress (kPa)", "Eng. strain,Eng. stress (cN/tex)"]
)
def test_a_unit_that_is_not_understood_is_refused(header, tmp_path):
    with pytest.raises(pgs.PgsError, match="is not understood"):
        read(table(tmp_path, header, PULL - 1, nominal(PULL)), mode="uniaxial")


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize("by_header", [False, True])
def test_compression_takes_any_signs(signs, by_header, tmp_path):
    header = (
        "Compressive true strain,Compressive true stress (kPa)"
        if by_header
        else "True strain,True stress (kPa)"
    )
    path = table(tmp_path, header, signs[0] * np.log(PRESS), signs[1] * PRESS * nominal(PRESS))
    (found,) = read(path) if by_header else read(path, mode="compression")
    np.testing.assert_allclose([found.stretch, found.stress], [PRESS, nominal(PRESS)], atol=1e-9)


def test_a_second_piola_kirchhoff_stress(tmp_path):
    path = table(tmp_path, "Green strain,S11 (kPa)", (PULL**2 - 1) / 2, nominal(PULL) / PULL)
    (found,) = read(path, mode="uniaxial", stress_measure="second-piola")
    np.testing.assert_allclose(found.stress, nominal(PULL), atol=1e-9)


@pytest.mark.parametrize("in_header", ["", ",Sample,A-01"])
def test_notes_beside_the_first_rows_are_no_damage_but_a_cut_row_is(in_header, tmp_path):
    rows = [f"{strain:.4f},{stress:.4f}" for strain, stress in zip(PULL - 1, nominal(PULL), strict=True)]
    rows[1] += ",Width (mm),6"
    (path := tmp_path / "pull.csv").write_text("\n".join([HEADER + in_header, *rows]))
    np.testing.assert_allclose(read(path, mode="uniaxial")[0].stress, nominal(PULL), atol=1e-4)
    path.write_text("\n".join([HEADER + in_header, *rows, "1.01"]))
    with pytest.raises(pgs.PgsError, match="truncated"):
        read(path, mode="uniaxial")


def test_a_clock_that_steps_back_under_load_starts_no_protocol(tmp_path):
    time = np.arange(101.0)
    (found,) = read(
        table(tmp_path, f"Time (s),{HEADER}", time - 8 * (time > 50), PULL - 1, nominal(PULL)),
        mode="uniaxial",
    )
    np.testing.assert_allclose(found.time, time)


def test_each_curve_has_its_own_slack():
    slack = {"uniaxial": 0.08, "pure-shear": 0.0, "equibiaxial": 0.03}
    curves = [
        curve(nominal(np.maximum(PULL / (1 + own), 1), mode), mode=mode, name=mode)
        for mode, own in slack.items()
    ]
    law = pgs.fit(curves, law="neo-hookean")
    assert law.parameters["C10"] == pytest.approx(100, rel=0.005) and not law.warnings
    assert [each.get("slack", [0])[0] for each in law.verdict["curves"]] == pytest.approx(
        [*slack.values()], abs=0.003
    )
    np.testing.assert_allclose(law.nominal_stress(curves[0]), nominal(PULL), rtol=0.005, atol=1e-9)


@pytest.mark.parametrize(
    ("stress", "stretch", "word"),
    [
        (nominal(np.minimum(PRESS + 0.05, 1)), PRESS, "slack"),
        (nominal(PULL) + 25, PULL, "offset"),
        (nominal(PULL) - 25, PULL, "offset"),
        (nominal(1.08 * PULL), PULL, "prestretch"),
    ],
)
def test_a_gap_an_offset_and_a_preload_are_told_apart(stress, stretch, word):
    law = pgs.fit(curve(stress, stretch), law="neo-hookean")
    assert law.parameters["C10"] == pytest.approx(100, rel=0.01)
    assert {"slack", "offset", "prestretch"} & set(law.summary()) == {word}


def test_a_rupture_is_cut_off_and_reported():
    law = pgs.fit(curve(nominal(PULL) * (PULL < 1.805), noise=0), law="neo-hookean")
    assert law.parameters["C10"] == pytest.approx(100, rel=1e-6)
    assert f"stress of {nominal(1.8):.4g} kPa at a stretch of 1.8." in " ".join(law.warnings)
    assert law.verdict["left_out"] == {"pull": [[81, 101]]}


def test_a_long_hold_keeps_its_fast_relaxation():
    time = np.arange(30_000) / 10
    stretch = np.where(time > 0, 1.001, 1)  # so small a step relaxes as a linear solid does
    since = np.maximum(time - 0.05, 0)
    stress = nominal(stretch) * (1 + 0.5 * np.exp(-since / 1.5) + 0.5 * np.exp(-since / 300))
    law = pgs.fit(curve(stress, stretch, time=time), law="neo-hookean")
    np.testing.assert_allclose(law.relaxation, [(0.25, 1.5), (0.25, 300)], rtol=0.05)


def test_replicates_give_the_mean_law_and_students_interval():
    shares = np.array([0.7, 0.9, 1.0, 1.4])
    curves = [curve(share * nominal(PULL), name=str(k), seed=k) for k, share in enumerate(shares)]
    curves[2] = replace(curves[2], stress=curves[2].stress / 1000, stress_unit="MPa")
    law = pgs.fit(curves, law="neo-hookean")
    width = 3.182 * shares.std(ddof=1) / 2
    assert law.intervals["C10"] == pytest.approx((100 * (1 - width), 100 * (1 + width)), abs=1)
    assert "a scatter of 29.4%" in law.summary()["replicates"] and not law.verdict["doubts"]


def test_ramps_repeat_each_other_wherever_they_end_but_cycles_only_to_one_strain():
    cycles = [np.r_[PULL[:end], PULL[end::-1]] for end in (50, 100, 99)]
    curves = [curve(nominal(each), each) for each in (PULL, PULL[:60], *cycles)]
    assert replicates_among(curves, [True] * 5) == [[0, 1], [3, 4]]


def test_every_ordinary_log_is_fitted(shared, tmp_path, capsys):
    for name, case in runpy.run_path(str(shared("data/logs.py")))["write"](
        tmp_path, size=0.7, seed=1
    ).items():
        files = sorted(map(str, (tmp_path / name).glob("*.csv")))
        assert main(["fit", *files, *case.flags.split(), "-o", str(tmp_path / "law.json")]) == 0
        true = pgs.Curve(name=name, mode="uniaxial", stretch=case.stretch, stress=case.stress, time=case.time)
        missed = pgs.load_law(tmp_path / "law.json").nominal_stress(true) - case.stress
        assert np.linalg.norm(missed) < 0.03 * np.linalg.norm(case.stress), name
        assert case.word in "".join(capsys.readouterr())


def test_measured_holds_are_fitted_together(shared):
    law = pgs.fit(read(sorted(shared("data/curves/vhb_holds").glob("*.csv")), mode="uniaxial"))
    assert [row["error"] < 0.04 for row in law.verdict["curves"]] == [True] * 3
