"""Cards are run in CalculiX where it can, and otherwise parsed back by the solvers' own conventions."""

import dataclasses
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial import Delaunay

import pgs_jax as pgs
from pgs_jax.io.cards import abaqus, febio
from pgs_jax.laws.law import Fields
from pgs_jax.laws.ranking import PARTLY_CARDED
from pgs_jax.materials.energies import ENERGIES
from tests.laws.closed_forms import TRUE, energy

GRADIENTS = np.eye(2) + np.random.default_rng(0).uniform(-0.1, 0.3, (12, 2, 2))
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
needs_calculix = pytest.mark.skipif(
    not shutil.which("ccx"), reason="CalculiX (calculix-ccx) is not installed"
)


MORE = {
    "ogden-3": {"mu1": 200.0, "mu2": 60.0, "mu3": 5.0, "alpha1": 1.5, "alpha2": -2.0, "alpha3": 6.0},
    "arruda-boyce": {"mu": 300.0, "lambda_m": 1.8},
    "gent": {"mu": 300.0, "Jm": 12.0},
}


def law_of(name, **changes):
    law = pgs.Law(energy=ENERGIES[name], parameters=(TRUE | MORE)[name], stress_unit="kPa", length_unit="mm")
    return dataclasses.replace(law, **changes)


def card_text(law, path, **settings):
    return pgs.write_card(law, path, **settings)[-1].read_text()


def reactions(folder, deck):
    """(increments, 3) the total force on the set PULLED."""
    (folder / "job.inp").write_text(deck)
    subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True)
    rows = re.findall(r"total force.*\n\s*\n(.*)", (folder / "job.dat").read_text())
    return np.array([row.split() for row in rows], float)


def pulled_cube(folder, card, axes, stretch):
    """P11 in kPa at ten even steps up to a stretch."""
    held = [
        f"{n}, {j + 1}, {j + 1}, {(stretch - 1) * x[j]}"
        for n, x in enumerate(CUBE, 1)
        for j in range(3)
        if j in axes or not x[j]
    ]
    deck = ["*NODE", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(CUBE, 1))]
    deck += [
        "*ELEMENT, TYPE=C3D8, ELSET=CUBE",
        "1, 1, 2, 3, 4, 5, 6, 7, 8",
        "*NSET, NSET=PULLED",
        "2, 3, 6, 7",
    ]
    deck += [card + "*SOLID SECTION, ELSET=CUBE, MATERIAL=card", "*STEP, NLGEOM", "*STATIC, DIRECT", "0.1, 1"]
    deck += ["*BOUNDARY", *held, "*NODE PRINT, NSET=PULLED, TOTALS=ONLY", "RF", "*END STEP", ""]
    return 1e3 * reactions(folder, "\n".join(deck))[:, 0]


def uniform_states(axes, stretch):
    stretches = np.linspace(1, stretch, 11)[1:]
    return np.array([np.diag([each, each if 1 in axes else each**-0.5]) for each in stretches])


@needs_calculix
@pytest.mark.parametrize("axes", [(0,), (0, 1)])
@pytest.mark.parametrize("name", ["neo-hookean", "mooney-rivlin", "yeoh", "ogden", "ogden-3", "arruda-boyce"])
def test_calculix_gives_the_laws_stress(name, axes, tmp_path):
    law = law_of(name, source="a label\n*STEP")
    found = pulled_cube(tmp_path, card_text(law, tmp_path / "card.inp"), axes, 1.5)
    np.testing.assert_allclose(found, law.stress(uniform_states(axes, 1.5))[:, 0, 0], rtol=0.01)


@needs_calculix
@pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")
def test_the_plates_card_gives_its_true_stress_in_calculix(shared, tmp_path):
    law = pgs.fit(pgs.smooth(pgs.load(shared("data/specimens/plate.npz"))))
    found = pulled_cube(tmp_path, card_text(law, tmp_path / "card.inp"), (0,), 1.5)
    stretch = uniform_states((0,), 1.5)[:, 0, 0]
    strain = stretch**2 + 2 / stretch - 3
    true = 2 * (stretch - stretch**-2) * (150 - 12 * strain + 6 * strain**2 + 20 / stretch)
    np.testing.assert_allclose(found, true, rtol=0.02)


def febio_energy(material, degrees):
    tags = {tag.tag: float(tag.text) for tag in material if tag.tag != "mat_axis"}
    if material.get("type") == "Ogden":
        squares = np.linalg.eigvalsh(GRADIENTS.mT @ GRADIENTS)
        stretches = np.sqrt(np.c_[squares, 1 / squares.prod(axis=1)])
        return sum(
            tags[f"c{i}"] / tags[f"m{i}"] ** 2 * ((stretches ** tags[f"m{i}"]).sum(axis=1) - 3)
            for i in (1, 2)
        )
    meanings = {
        "incomp neo-Hookean": lambda: {"C10": tags["G"] / 2},
        "Mooney-Rivlin": lambda: {"C10": tags["c1"], "C01": tags["c2"]},
        "Yeoh": lambda: {f"C{i}0": tags[f"c{i}"] for i in (1, 2, 3)},
        "Holzapfel-Gasser-Ogden": lambda: tags | {"C10": tags["c"] / 2, "angle": degrees},
    }
    return energy("invariants", meanings[material.get("type")](), GRADIENTS)


def direction(text):
    x, y, *_ = map(float, text.split(","))
    return np.degrees(np.arctan2(y, x))


@pytest.mark.parametrize("name", [name for name in TRUE if name != "fung"])
def test_an_febio_card_has_the_laws_energy(name, tmp_path):
    text = card_text(law_of(name, source="---> <x> é"), tmp_path / "card.feb", bulk_modulus=75.0)
    material = ElementTree.fromstring(text).find("Material/material")
    found = febio_energy(material, direction(material.findtext("mat_axis/a", "1, 0")))
    np.testing.assert_allclose(1e3 * found, energy(name, TRUE[name], GRADIENTS), rtol=1e-7)
    assert material.findtext("k") == "75"


@pytest.mark.parametrize("name", ["holzapfel", "holzapfel-2"])
def test_an_abaqus_holzapfel_card_has_the_laws_energy(name, tmp_path):
    text = card_text(law_of(name), tmp_path / "card.inp", bulk_modulus=50.0)
    count, line = re.search(r"HOLZAPFEL, LOCAL DIRECTIONS=(\d)\n(.*)", text).groups()
    c10, d, k1, k2, kappa = map(float, line.split(","))
    axes, _, *fibres = re.search(r"\*ORIENTATION.*\n([^*]*)", text)[1].splitlines()
    family = {"C10": 0, "k1": k1, "k2": k2, "kappa": kappa}
    found = energy("", {"C10": c10}, GRADIENTS)
    found += sum(
        energy("", family | {"angle": direction(axes) + direction(each)}, GRADIENTS) for each in fibres
    )
    np.testing.assert_allclose(1e3 * found, energy(name, TRUE[name], GRADIENTS), rtol=1e-7)
    assert (int(count), d) == (len(fibres), 2 / 50)


def two_squares():
    """In cm. The second is three times as stiff, and its fibres differ."""
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    triangles = np.array([[0, 1, 2], [0, 3, 2], [4, 5, 6], [4, 6, 7]])
    fields = Fields(
        np.r_[square, square + np.array([0, 2])],
        triangles,
        np.repeat([10.0, 70.0], 4),
        np.repeat([1.0, 3.0], 4),
    )
    return {"fields": fields, "length_unit": "cm", "thickness": 0.05}


def test_an_febio_mesh_has_each_elements_axes_and_stiffness(tmp_path):
    root = ElementTree.fromstring(card_text(law_of("holzapfel", **two_squares()), tmp_path / "card.feb"))
    nodes = np.array([node.text.split(",") for node in root.iter("node")], float)
    for group, (degrees, factor) in zip(root.iter("Elements"), [(10, 1), (70, 3)], strict=True):
        name = group.get("name")
        axes = [
            direction(each.text) for each in root.findall(f"MeshData/ElementData[@elem_set='{name}']/elem/a")
        ]
        assert axes == pytest.approx([degrees] * 2)
        found = febio_energy(root.find(f"Material/material[@name='{name}']"), degrees)
        wanted = factor * energy("", TRUE["holzapfel"] | {"angle": degrees}, GRADIENTS)
        np.testing.assert_allclose(1e3 * found, wanted, rtol=0.01)
        for element in group:
            corners = nodes[np.array(element.text.split(","), int) - 1]
            assert np.linalg.det(corners[1:4] - corners[0]) / 2 == pytest.approx(50 * 0.5)
            np.testing.assert_allclose(corners[6:9], (corners[:3] + corners[[1, 2, 0]]) / 2)
            np.testing.assert_allclose(corners[12:], (corners[:3] + corners[3:6]) / 2)


def pulled_mesh(folder, mesh, boundary):
    deck = ["*STEP, NLGEOM", "*STATIC", "0.25, 1", "*BOUNDARY", *boundary]
    deck += ["*NODE PRINT, NSET=X_MAX, TOTALS=ONLY", "RF", "*END STEP", ""]
    return reactions(folder, mesh + "\n".join(deck))[-1, 0]


@needs_calculix
def test_a_clamped_mesh_gives_the_force_of_a_finer_one(tmp_path):
    forces = []
    for count in (9, 19):
        points = np.mgrid[0 : 10 : count * 1j, 0 : 10 : count * 1j].reshape(2, -1).T
        fields = Fields(points, Delaunay(points).simplices, np.zeros(len(points)), np.ones(len(points)))
        mesh = card_text(law_of("neo-hookean", fields=fields, thickness=0.2), tmp_path / "card.inp")
        forces.append(pulled_mesh(tmp_path, mesh, ["X_MIN, 1, 2", "X_MAX, 2, 2", "X_MAX, 1, 1, 3"]))
    assert forces[0] == pytest.approx(forces[1], rel=0.01)


@needs_calculix
def test_a_mesh_with_a_stiffness_map_runs_in_calculix(tmp_path):
    mesh = card_text(law_of("neo-hookean", **two_squares()), tmp_path / "card.inp")
    force = pulled_mesh(tmp_path, mesh, ["X_MIN, 1, 1", "1, 2, 2", "5, 2, 2", "X_MAX, 1, 1, 2"])
    assert force == pytest.approx((1 + 3) * 10 * 0.5 * 0.3 * (1.2 - 1.2**-2), rel=0.02)


@pytest.mark.parametrize(
    ("law", "settings", "message"),
    [
        (law_of("gent"), {}, "Abaqus has no card for gent"),
        (law_of("yeoh", stress_unit=None), {}, "stress unit is unknown"),
        (law_of("yeoh", **two_squares() | {"length_unit": "px"}), {}, "length unit is px"),
        (law_of("yeoh"), {"bulk_modulus": 0.0}, "bulk modulus"),
    ],
)
def test_what_makes_no_card_is_named(law, settings, message, tmp_path):
    with pytest.raises(pgs.PgsError, match=message):
        pgs.write_card(law, tmp_path / "card.inp", **settings)
    assert not list(tmp_path.iterdir())


def test_the_ranking_knows_which_laws_lack_a_card():
    assert set(ENERGIES) - (set(abaqus.LAWS) & set(febio.LAWS)) == PARTLY_CARDED


def test_a_missing_card_names_the_best_ranked_law_that_has_one(tmp_path):
    ranking = [{"law": name, "load_error": 0.01, "unstable": False} for name in ("fung", "yeoh")]
    with pytest.raises(pgs.PgsError, match="--law yeoh"):
        pgs.write_card(law_of("fung", ranking=ranking), tmp_path / "card.feb")


def test_each_solver_gets_the_prony_series_in_its_own_convention(tmp_path):
    law = law_of("neo-hookean", relaxation=((0.3, 1.5), (0.2, 15.0)))
    material = ElementTree.fromstring(card_text(law, tmp_path / "card.feb")).find("Material/material")
    found = [float(material.findtext(tag)) for tag in ("g0", "g1", "t1", "g2", "t2", "elastic/G")]
    assert found == pytest.approx([1, 0.6, 1.5, 0.4, 15, 0.3])
    text = card_text(law, tmp_path / "card.inp")
    assert re.search(
        r"MODULI=LONG TERM\n0.15, .*\n\*VISCOELASTIC, TIME=PRONY\n0.3, 0, 1.5\n0.2, 0, 15\n", text
    )
    text = card_text(law, tmp_path / "card.mac")
    assert re.search(
        r"NEO\nTBDATA, 1, 0.6, .*\nTB, PRONY, 1, , 2, SHEAR\nTBDATA, 1, 0.3, 1.5, 0.2, 15\n", text
    )


def test_an_ansys_ogden_card_has_the_laws_energy(tmp_path):
    text = card_text(law_of("ogden", source="a $ /EXIT"), tmp_path / "card.mac")
    terms = np.array(re.search(r"OGDEN\nTBDATA, 1, (.*)", text)[1].split(",")[:4], float).reshape(2, 2)
    squares = np.linalg.eigvalsh(GRADIENTS.mT @ GRADIENTS)
    stretches = np.sqrt(np.c_[squares, 1 / squares.prod(axis=1)])
    found = sum(mu / alpha * ((stretches**alpha).sum(axis=1) - 3) for mu, alpha in terms)
    np.testing.assert_allclose(1e3 * found, energy("ogden", TRUE["ogden"], GRADIENTS), rtol=1e-7)
    assert "$" not in text


def test_febios_polynomial_is_the_arruda_boyce_series(tmp_path):
    material = ElementTree.fromstring(card_text(law_of("arruda-boyce"), tmp_path / "card.feb")).find(
        "*/material"
    )
    stretch = np.linspace(1.1, 2, 5)
    strain = stretch**2 + 2 / stretch - 3
    slope = sum(i * float(material.findtext(f"c{i}")) * strain ** (i - 1) for i in range(1, 6))
    stress = law_of("arruda-boyce").stress(np.array([np.diag([s, s**-0.5]) for s in stretch]))[:, 0, 0]
    np.testing.assert_allclose(2e3 * slope * (stretch - stretch**-2), stress, rtol=1e-6)


def test_fibres_look_on_the_card_as_in_a_picture_whose_y_points_down(tmp_path):
    text = card_text(law_of("holzapfel", y_down=True, length_unit="px"), tmp_path / "card.feb")
    assert direction(ElementTree.fromstring(text).findtext("*/material/mat_axis/a")) == pytest.approx(-25)
    assert "y points up the picture" in text
