"""A new part: closed forms on every kind of cell, its warnings and errors, and FElupe's reference parts."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import scipy.optimize

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.materials.elements import mixed_elements
from pgs_jax.materials.energies import ENERGIES
from tests.laws import closed_forms
from tests.prediction.meshes import LENGTH, RUBBER, WIDTH, on_rollers, strip

TISSUE = dataclasses.replace(RUBBER, energy=ENERGIES["holzapfel"], parameters=closed_forms.TRUE["holzapfel"])
CLAMPED = {"X_MIN": (0, 0), "X_MAX": (2, 0)}


@pytest.mark.parametrize("kinds", [(3,), (4,), (6,), (8,), (9,), (3, 4), (6, 8)])
def test_every_kind_of_cell_integrates_and_extrapolates_a_linear_field_exactly(kinds):
    mesh = strip(*kinds, skew=0.4 * (max(kinds) < 6))
    elements, to_nodes = mixed_elements(mesh.points, mesh.cells)
    assert elements.weights.sum() == pytest.approx(LENGTH * WIDTH)
    x, y = mesh.points.T
    quadratic = min(kinds) >= 6
    field = 2 * x - y + quadratic * (x * y + y**2)
    at_points = np.einsum("ea,egaj->egj", field[elements.nodes], elements.shape_gradients).reshape(-1, 2)
    used, true = np.unique(mesh.triangles), np.column_stack([2 + quadratic * y, -1 + quadratic * (x + 2 * y)])
    np.testing.assert_allclose((to_nodes @ at_points)[used], true[used], atol=1e-9)


@pytest.mark.parametrize("kinds", [(3, 4), (6, 8)])
def test_a_strip_on_rollers_has_the_uniaxial_force_and_field(kinds):
    mesh, seen = strip(*kinds, skew=0.4), []
    found = pgs.predict(
        RUBBER, mesh, move=on_rollers(4), steps=4, thickness=2, progress=lambda *at: seen.append(at)
    )
    stretch = np.linspace(1.1, 1.4, 4)
    nominal, used = 300 * (stretch - stretch**-2), np.unique(mesh.triangles)
    np.testing.assert_allclose(found.force, np.outer(nominal * 1e-3 * WIDTH * 2, [1, 0]), rtol=1e-6)
    np.testing.assert_allclose(
        found.displacement[-1, used], mesh.points[used] * [0.4, 1.4**-0.5 - 1], atol=1e-6
    )
    np.testing.assert_allclose(found.stress_field[-1, used] - np.diag([nominal[-1], 0]), 0, atol=1e-3)
    assert found.lost[0].sum() == len(mesh.points) - len(used) and seen[-1] == (4, 4)


def test_a_relaxing_part_has_the_history_of_its_law_or_else_its_relaxed_stress():
    law, mesh = dataclasses.replace(RUBBER, relaxation=((0.4, 2.0),)), strip(3, 4, skew=0.4)
    quick = pgs.predict(law, mesh, move=on_rollers(4), steps=4, thickness=1, duration=2)
    stretch = np.linspace(1, 1.4, 5)
    history = law.stress([np.diag([each, each**-0.5]) for each in stretch], time=np.linspace(0, 2, 5))
    np.testing.assert_allclose(quick.force[:, 0], history[1:, 0, 0] * 1e-3 * WIDTH, rtol=1e-6)
    slow = pgs.predict(law, mesh, move=on_rollers(4), steps=4, thickness=1)
    assert slow.force[-1, 0] == pytest.approx(300 * (1.4 - 1.4**-2) * 1e-3 * WIDTH)


@pytest.mark.filterwarnings("ignore:.*leaves the strains")
def test_fibres_lie_in_a_mesh_as_in_the_image_or_as_they_are_told_to():
    def force(law, **settings):
        return pgs.predict(law, strip(9), move=CLAMPED, steps=2, thickness=1, **settings).force[-1]

    upright, from_an_image = force(TISSUE), dataclasses.replace(TISSUE, y_down=True)
    assert upright[1] > 0.01 * upright[0]
    np.testing.assert_allclose(force(from_an_image), upright * [1, -1], rtol=1e-6)
    np.testing.assert_allclose(force(from_an_image, fibre_angle=25), upright, rtol=1e-6)


def test_strains_beyond_the_test_are_warned_of_and_marked():
    with pytest.warns(pgs.PgsWarning, match=r"leaves the strains.* from step 3.*reaches 1\.80"):
        found = pgs.predict(RUBBER, strip(3, 4, skew=0.4), move=on_rollers(8), steps=4, thickness=1)
    assert found.untested.any(axis=1).tolist() == [False, False, True, True]
    with pytest.warns(pgs.PgsWarning, match="minor one runs from 1.20"):
        pgs.predict(RUBBER, strip(3, 4, skew=0.4), move=on_rollers(2) | {"Y_MAX": (None, 0.8)}, thickness=1)
    with pytest.warns(pgs.PgsWarning, match="forces are those of 1 mm"):
        pgs.predict(RUBBER, strip(3, 4, skew=0.4), move=on_rollers(1), steps=1)


def two_pieces():
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 1], [2, 2], [1, 2]])
    return pgs.Mesh(points=corners, cells=[[0, 1, 2, 3], [2, 4, 5, 6]])


@pytest.mark.parametrize(
    ("mesh", "settings", "cause"),
    [
        (strip(4), {}, "--move SET UX UY.*X_MIN"),
        (strip(4), {"move": {"LEFT": (0, 0)}}, "no set called 'LEFT'. Its sets are X_MIN"),
        (strip(4), {"move": {"X_MIN": (0, None), "X_MAX": (1, None)}}, "not held: it can slide along y"),
        (strip(4), {"move": {"X_MIN": (None, 0), "Y_MIN": (0, None)}}, "not held: it can rotate"),
        (two_pieces(), {"move": {"X_MIN": (0, 0)}}, r"piece of the mesh round \(1.5, 1.5\)"),
        (strip(4), {"move": {"X_MIN": (0, 0), "Y_MIN": (1, 0)}}, "different amounts along x"),
        (strip(4), {"move": {"X_MIN": (0, "1,5")}}, "two lengths in mm"),
        (strip(4), {"move": {"X_MIN": (0, np.nan)}}, "two lengths in mm"),
        (strip(4), {"move": CLAMPED, "steps": 0}, "steps is 0"),
        (strip(4), {"move": CLAMPED, "thickness": -1.0}, "thickness"),
        (strip(4), {"move": CLAMPED, "fibre_angle": 30}, "needs a direction"),
        (strip(4), {"move": CLAMPED, "boundary": "grips"}, "takes no --boundary"),
        (
            pgs.Mesh(points=two_pieces().points, cells=[[0, 2, 1, 3]]),
            {"move": {"X_MIN": (0, 0)}},
            "in order round",
        ),
    ],
)
def test_mistakes_are_named(mesh, settings, cause):
    with pytest.raises(pgs.PgsError, match=cause):
        pgs.predict(RUBBER, mesh, **settings)


def write_inp(mesh, path):
    lines = ["*NODE", *(f"{k + 1}, {x}, {y}" for k, (x, y) in enumerate(mesh.points.tolist()))]
    lines += [
        "*ELEMENT, TYPE=CPS4",
        *(", ".join(map(str, [k + 1, *own + 1])) for k, own in enumerate(mesh.cells[0])),
    ]
    path.write_text("\n".join([*lines, "*NSET, NSET=<b>end", ", ".join(map(str, mesh.sets["X_MAX"] + 1))]))


def test_the_command_writes_its_exports_and_report_and_keeps_the_steps_before_a_failure(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_inp(strip(4), tmp_path / "part.inp")
    limited = dataclasses.replace(RUBBER, energy=ENERGIES["gent"], parameters={"mu": 300.0, "Jm": 1.0})
    pgs.save_law(limited, "law.json")
    start = "predict law.json part.inp --thickness 1 --steps 4 --move y_min free 0 --move X_MIN 0 free"
    start += " --move <b>end"
    assert main(f"{start} -0.5 free -o pushed.mat".split()) == 0
    assert scipy.io.loadmat("pushed.mat")["force"][-1, 0] < 0 and "local law" in capsys.readouterr().out

    assert main(f"{start} 12 free -o out.h5 --report out.html --figures figures".split()) == 2
    assert "error: part.inp: step 3 of 4 found no equilibrium" in capsys.readouterr().err
    kept, page = pgs.load("out.h5"), (tmp_path / "out.html").read_text()
    assert kept.converged.tolist() == [True, True, False, False] and np.isnan(kept.force[2:]).all()
    assert kept.force[1, 0] == pytest.approx(limited.stress(np.diag([1.6, 1.6**-0.5]))[0, 0] * 1e-3 * WIDTH)
    assert 'class="doubt"' in page and "<b>end" not in page and (tmp_path / "figures/part.png").exists()
    pgs.export(kept, "out.pvd")
    assert 'NumberOfCells="46"' in (tmp_path / "out_frames/frame_000000.vtu").read_text()
    assert kept.select(points=kept.points[:, 0] > 4).triangles.shape == (8, 3)
    with pytest.raises(pgs.PgsError, match="no measurement to score"):
        pgs.score(kept)


@pytest.mark.filterwarnings("ignore:.*leaves the strains")
def test_the_true_law_gives_felupes_reference_part(shared):
    true = dataclasses.replace(TISSUE, parameters={"C10": 15, "k1": 120, "k2": 5, "kappa": 0.12, "angle": 10})
    mesh = pgs.read_mesh(shared("data/parts/tissue_part.inp"))
    found = pgs.predict(true, mesh, move={"FIXED": (0, 0), "PULLED": (3, 0)}, thickness=0.3)
    with np.load(shared("data/parts/tissue_part_truth.npz")) as truth:
        np.testing.assert_allclose(found.force, truth["force"], rtol=0.005, atol=1e-4)
        assert np.linalg.norm(found.displacement - truth["displacement"]) < 0.005 * np.linalg.norm(
            found.displacement
        )
