"""A green verdict is earned, and the figures beside it are those of closed forms."""

import csv
import dataclasses
import io
import re
from base64 import b64decode

import numpy as np
import pytest
from PIL import Image

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.io.regions import regions_on
from pgs_jax.laws.groups import group_law
from pgs_jax.report.shell import material_verdict
from tests.laws.test_curves import table
from tests.laws.test_logs import HEADER, POWERS, PULL, curve, nominal

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")


def three_modes(waver=0.0, noise=0.002, rows=slice(None)):
    factor = 1 + waver * np.sin(20 * PULL)
    return [
        curve((factor * nominal(PULL, mode))[rows], PULL[rows], mode, mode, noise, seed)
        for seed, mode in enumerate(POWERS)
    ]


@pytest.mark.parametrize(
    ("waver", "noise", "grade"),
    [
        (0, 0.002, "good"),
        (0, 0.02, "good"),
        (0.005, 0, "good"),
        (0.04, 0.002, "limited"),
        (0.08, 0.002, "doubt"),
    ],
)
def test_a_pattern_that_no_check_knows_is_told_from_noise(waver, noise, grade):
    law = pgs.fit(three_modes(waver, noise), law="neo-hookean")
    assert material_verdict(law.verdict, "law").grade == grade
    assert ("explains the data" in law.summary()["verdict"]) == (grade == "good")
    if grade != "good":
        assert float(re.search(r"by ([\d.]+)% in a pattern", law.warnings[0])[1]) == pytest.approx(
            71 * waver, rel=0.1
        )


def test_a_test_that_could_refute_nothing_confirms_nothing():
    law = pgs.fit(three_modes(rows=slice(None, None, 20))[:1], law="ogden-3")
    assert "could not have refuted" in " ".join(law.warnings) and not law.verdict["earned"]


def test_one_mode_is_always_named():
    assert "only the uniaxial mode" in " ".join(pgs.fit(three_modes()[0], law="neo-hookean").warnings)


def test_after_one_mode_a_moderate_law_is_taken(shared):
    law = pgs.fit(pgs.read_curves(shared("faults/one-mode/pull.csv"), pgs.CurveOptions(mode="uniaxial")))
    assert 1.87 / 3 < law.stress(2.5 * np.eye(2))[0, 0] < 3 * 1.87


@pytest.mark.parametrize("name", ["neo-hookean", "ogden"])
def test_stiffnesses_are_fixed_where_parameters_are_not(name):
    shear, tangent = pgs.fit(three_modes()[0], law=name).verdict["stiffnesses"].values()
    for found, true in ((shear, 200), (tangent, 200 * (1 + 2 / 2**3))):
        assert 0.93 * true < found["low"] < found["value"] < found["high"] < 1.07 * true
        assert abs(found["value"] - true) < found["high"] - found["low"]


def test_the_report_draws_every_row_and_marks_those_left_out(tmp_path):
    path, page = table(tmp_path, HEADER, PULL - 1, nominal(PULL) * (PULL < 1.805)), tmp_path / "law.html"
    pgs.fit_file(
        path,
        tmp_path / "law.json",
        pgs.FitConfig(law="neo-hookean"),
        curves=pgs.CurveOptions(mode="uniaxial"),
        report=page,
    )
    plot, residuals = (
        list(csv.reader(io.StringIO(b64decode(text).decode("utf-8-sig"))))
        for text in re.findall(r'text/csv[^"]*base64,([^"]+)', page.read_text(encoding="utf-8"))
    )
    drawn = [row[0] for row in plot if row[2].lower() not in ("", "nan")]
    assert (drawn.count("measured"), drawn.count("left out"), drawn.count("fitted")) == (81, 20, 81)
    assert max(abs(float(row[2])) for row in residuals[1:]) < 1e-3


def test_an_energy_of_your_own_gets_a_report(tmp_path):
    own = pgs.Energy(
        "mine",
        lambda F, G: G / 2 * ((F**2).sum() + (F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]) ** -2 - 3),
        ("G",),
    )
    path, page = table(tmp_path, HEADER, PULL - 1, nominal(PULL)), tmp_path / "law.html"
    law = pgs.fit_file(
        path, tmp_path / "law.json", curves=pgs.CurveOptions(mode="uniaxial"), law=own, report=page
    )
    assert law.parameters["G"] == pytest.approx(200) and "mine" in page.read_text(encoding="utf-8")


def test_a_groups_law_has_its_members_spread():
    moduli = np.array([50.0, 100, 150])
    one = pgs.fit(three_modes(noise=0), law="neo-hookean")
    laws = [dataclasses.replace(one, parameters={"C10": each}) for each in moduli]
    law = group_law(laws, [np.diag([1.5, 1.2])[None]] * 3, "all")
    assert law.intervals["C10"] == pytest.approx((0, 100 + 4.303 * 50 / 3**0.5), abs=0.1)
    assert "0.50 to 1.50 times" in law.summary()["group"]


@pytest.fixture(scope="module")
def two_bands():
    """A held strip whose right half is three times as stiff. Each half is in pure shear under one load."""
    points = np.stack(np.meshgrid(np.arange(-9.75, 10, 0.5), np.arange(0.0, 8), indexing="ij"), -1).reshape(
        -1, 2
    )
    loads, stretches = np.linspace(0, 150, 13), np.linspace(1, 2, 2000)
    soft, stiff = (
        np.interp(loads / factor, nominal(stretches, "pure-shear"), stretches) for factor in (1, 3)
    )
    along = (np.where(points[:, 0] < 0, soft[:, None], stiff[:, None]) - 1) * points[:, 0]
    displacement, stress = np.stack([along, 0 * along], -1), np.column_stack([loads, np.nan * loads])
    data = pgs.Measurement(points=points, displacement=displacement, stress=stress, stress_unit="kPa")
    return data, soft, stiff


def test_each_region_gets_its_own_stiffness_and_stretch(two_bands, tmp_path, capsys):
    data, soft, stiff = two_bands
    pgs.save(data, tmp_path / "strip.h5")
    columns = np.select([np.arange(195) < 90, np.arange(195) > 105], [200, 80], 0).astype(np.uint8)
    Image.fromarray(np.tile(columns, (70, 1))).save(tmp_path / "regions.png")
    files = [str(tmp_path / name) for name in ("strip.h5", "regions.png", "law.json", "law.html")]
    flags = [
        "--regions",
        files[1],
        "-o",
        files[2],
        "--report",
        files[3],
        "--law",
        "neo-hookean",
        "--sides",
        "held",
    ]
    assert main(["fit", files[0], *flags]) == 0
    assert "region of grey 80" in capsys.readouterr().out
    regions = pgs.load_law(files[2]).verdict["regions"]
    for region, modulus, stretch in zip(regions, (600, 200), (stiff, soft), strict=True):
        found = region["shear_modulus"]
        assert found["value"] == pytest.approx(modulus, rel=0.06) and found["low"] < modulus < found["high"]
        np.testing.assert_allclose(np.ravel(region["stretch"]), stretch, atol=1e-4)


@pytest.mark.parametrize("y_down", [False, True])
def test_an_image_of_regions_lies_as_the_specimen_is_drawn(two_bands, y_down, tmp_path):
    data, path = dataclasses.replace(two_bands[0], y_down=y_down), tmp_path / "regions.png"
    Image.fromarray(np.repeat([255, 9], 35 * 195).reshape(70, 195).astype(np.uint8)).save(path)
    np.testing.assert_array_equal(regions_on(data, path) == 255, (data.points[:, 1] > 3.5) != y_down)
    Image.new("L", (50, 50), 9).save(path)
    with pytest.raises(pgs.PgsError, match="must cover the box"):
        regions_on(data, path)
