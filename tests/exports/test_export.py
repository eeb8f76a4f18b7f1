import base64
import csv
import errno
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from pgs_jax.data import Measurement, Prediction, Smoothed, carried_over
from pgs_jax.errors import PgsError
from pgs_jax.geometry import triangles
from pgs_jax.io.exports import matlab, vtk
from pgs_jax.io.exports.write import check_export, export
from pgs_jax.io.store import containers as store

GRADIENT = np.array([[1.3, 0.2], [-0.1, 0.9]])
STRETCH = scipy.linalg.polar(GRADIENT)[1]
GREEN = (GRADIENT.T @ GRADIENT - np.eye(2)) / 2
LABELS = ["=1+1", '<script>"a", b\n%d nan µ', "1:0.5"]
EVERYTHING = ("F", "principal", "hencky", "engineering", "means")


def components(tensor):
    return tensor[[0, 1, 0], [0, 1, 1]]


def grid(columns, rows):
    return np.stack(np.meshgrid(np.arange(float(columns)), np.arange(float(rows))), axis=-1).reshape(-1, 2)


@pytest.fixture
def result():
    """One uniform deformation. Point 5 is lost in frame 1, and all of frame 2."""
    points, known = grid(4, 3) / 3 + 1e6, np.ones((3, 12, 1))
    known[1, 5] = known[2] = np.nan
    return Smoothed(
        points=points,
        displacement=known * ((points - 1e6) @ (GRADIENT - np.eye(2)).T),
        strain=known * components(GREEN),
        strain_std=known * [0.01, 0.02, 0.03],
        deformation_gradient=known[..., None] * GRADIENT,
        time=[0.0, 0.5, 2.0],
        protocol=LABELS,
        load_ratio=[[1, 0.5]] * 3,
        stress=[[-10, 20], [np.nan, 40], [50, 60]],
        converged=[True, False, True],
        length_unit="mm",
        stress_unit="kPa",
        diagnostics={"steps": np.array([3, 4, 5]), "stop_reason": np.array(["a", "bb", "c"])},
        settings={"beta": 100},
    )


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    return dict(zip(header, np.array(rows).T, strict=True))


def numbers(table, *starts):
    found = [next(name for name in table if name.startswith(start)) for start in starts]
    return np.stack([table[name].astype(float) for name in found], axis=-1)


def read_series(path):
    frames = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        arrays = frames[float(entry.get("timestep"))] = {}
        for array in ElementTree.parse(path.parent / entry.get("file")).iterfind(".//*[@format]"):
            kind = array.get("type").lower().replace("string", "uint8")
            arrays[array.get("Name")] = np.frombuffer(base64.b64decode(array.text)[8:], kind)
    return frames


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_csv_holds_every_value_under_its_unit_and_measure(result, tmp_path):
    export(result, tmp_path / "out.csv", quantities=EVERYTHING)
    table = read_csv(tmp_path / "out.csv")
    np.testing.assert_array_equal(numbers(table, "x [mm]", "y [mm]")[12:24], result.points)
    np.testing.assert_allclose(numbers(table, "u [mm]", "v [mm]"), result.displacement.reshape(-1, 2))
    np.testing.assert_array_equal(numbers(table, "P11 [kPa]", "P22 [kPa]")[::12], result.stress)
    assert numbers(table, "frame", "point", "time [s]", "load ratio y", "converged")[13].tolist() == [
        1,
        1,
        0.5,
        0.5,
        0,
    ]
    values, vectors = np.linalg.eigh(GREEN)
    for starts, expected in {
        ("E11 Green-Lagrange", "E22", "E12"): components(GREEN),
        ("F11", "F12", "F21", "F22"): GRADIENT.ravel(),
        ("H11 Hencky", "H22", "H12"): components(scipy.linalg.logm(STRETCH)),
        ("e11 engineering", "e22", "e12"): components(STRETCH - np.eye(2)),
        ("E1 major", "E2 minor", "E1 direction"): [*values[::-1], np.arctan(vectors[1, 1] / vectors[0, 1])],
    }.items():
        np.testing.assert_allclose(numbers(table, *starts)[0], expected, rtol=1e-9)
        assert np.isnan(numbers(table, *starts)[17]).all()


def test_means_skip_lost_points_and_keep_the_stress(result, tmp_path):
    export(result, tmp_path / "out.h5", quantities=["means"])
    table = read_csv(tmp_path / "out_means.csv")
    np.testing.assert_allclose(numbers(table, "mean E11")[:, 0], [GREEN[0, 0], GREEN[0, 0], np.nan])
    assert numbers(table, "points", "P22", "steps").tolist() == [[12, 20, 3], [11, 40, 4], [0, 60, 5]]


@pytest.mark.parametrize(
    ("label", "written"),
    [("=1+1", "'=1+1"), (" @A1", "' @A1"), ("-1", "'-1"), ("a;=1+1", "a;'=1+1"), (LABELS[1], LABELS[1])],
)
def test_labels_stay_text_in_tables(result, tmp_path, label, written):
    export(replace(result, protocol=[label] * 3), tmp_path / "out.csv", quantities="means")
    for name in ("out.csv", "out_means.csv"):
        assert set(read_csv(tmp_path / name)["protocol"]) == {written}


def test_mat_keeps_names_shapes_and_labels(result, tmp_path):
    export(result, tmp_path / "out.MAT", quantities=["hencky"])
    saved = scipy.io.loadmat(tmp_path / "out.MAT", simplify_cells=True)
    for name in ("points", "displacement", "strain", "strain_std", "deformation_gradient", "stress"):
        np.testing.assert_array_equal(saved[name], getattr(result, name))
    np.testing.assert_allclose(saved["hencky_strain"][0, 0], components(scipy.linalg.logm(STRETCH)))
    assert list(saved["protocol"]) == LABELS
    assert list(saved["diagnostics"]["stop_reason"]) == ["a", "bb", "c"]
    assert saved["components"]["strain"][0] == "E11 Green-Lagrange [-]"
    assert (saved["length_unit"], saved["settings"]) == ("mm", '{"beta": 100}')


def test_a_variable_too_large_for_mat_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "MAX_VARIABLE_BYTES", 100)
    with pytest.raises(PgsError, match="MATLAB opens it too"):
        export(result, tmp_path / "out.mat")


def test_vtk_series(result, tmp_path):
    export(replace(result, length_unit="<a&b>"), tmp_path / "a & b.pvd")
    frames = read_series(tmp_path / "a & b.pvd")
    assert list(frames) == [0, 0.5, 2]
    np.testing.assert_array_equal(frames[0.5]["displacement"].reshape(-1, 3)[:, :2], result.displacement[1])
    np.testing.assert_array_equal(frames[0.5]["u [<a&b>]"], result.displacement[1, :, 0])
    np.testing.assert_array_equal(frames[0.5]["E22 Green-Lagrange [-]"], result.strain[1, :, 1])
    assert frames[0.5]["protocol"].tobytes().decode() == LABELS[1] + "\0"
    assert frames[0]["types"].tolist() == [5] * 12


def test_a_series_replaces_only_its_own_frames(result, tmp_path):
    export(result, tmp_path / "out.pvd")
    (tmp_path / "out_frames" / "notes.txt").write_text("mine")
    export(replace(result, time=[0, 1, 0]).select(frames=[1, 2]), tmp_path / "out.pvd")
    assert list(read_series(tmp_path / "out.pvd")) == [0, 1]
    assert len(list(tmp_path.rglob("*.vtu"))) == 2
    assert (tmp_path / "out_frames" / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_old_series_and_means(result, tmp_path, monkeypatch):
    export(result.select(frames=[0]), tmp_path / "out.pvd", quantities=["means"])
    before, write = contents(tmp_path), vtk._write_xml

    def fill_up(root, path):
        if path.name == "frame_000002.vtu":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(root, path)

    monkeypatch.setattr(vtk, "_write_xml", fill_up)
    with pytest.raises(PgsError, match="No space left"):
        export(result, tmp_path / "out.pvd", quantities=["means"])
    assert contents(tmp_path) == before


def test_triangles_leave_holes_open():
    points = grid(12, 12)
    points = points[np.abs(points - 5.5).max(axis=1) > 2]
    sides = np.diff(points[triangles(points)], axis=1)
    # The hole is 5 x 5 cells, less half a cell at each corner.
    assert np.abs(np.linalg.det(sides)).sum() / 2 == pytest.approx(121 - 25 + 2)
    assert triangles(grid(5, 1)).shape == (0, 3)


def test_measurements_and_predictions_go_to_every_format(result, tmp_path):
    bare = Measurement(points=result.points, displacement=result.displacement)
    prediction = Prediction(
        **carried_over(result),
        **{name: getattr(result, name) for name in ("displacement", "strain", "converged")},
        free=np.arange(12) == 5,
        fibre_angle=np.arange(12) / 10,
    )
    for name, data in {"bare": bare, "model": prediction}.items():
        for suffix in (".h5", ".npz", ".csv", ".mat", ".pvd"):
            export(data, tmp_path / f"{name}{suffix}")
        assert type(store.load(tmp_path / f"{name}.npz")) is type(data)
    assert list(read_csv(tmp_path / "bare.csv")) == ["frame", "point", "x", "y", "u", "v"]
    assert numbers(read_csv(tmp_path / "model.csv"), "free", "fibre angle")[17].tolist() == [1, 0.5]
    assert scipy.io.loadmat(tmp_path / "model.mat")["fibre_angle"].shape == (12, 1)
    with pytest.raises(PgsError, match="Smooth it first"):
        export(bare, tmp_path / "out.csv", quantities=["hencky"])
    with pytest.raises(PgsError, match="no deformation gradient"):
        export(prediction, tmp_path / "out.csv", quantities=["F"])


@pytest.mark.parametrize(
    ("name", "quantities", "cause"),
    [
        ("out.txt", (), "names no output format"),
        ("missing/out.pvd", (), "does not exist"),
        ("out.csv", ["cauchy"], "no quantity 'cauchy'"),
        ("out.h5", ["hencky"], "keeps only Green-Lagrange"),
    ],
)
def test_check_export_refuses_early(tmp_path, name, quantities, cause):
    with pytest.raises(PgsError, match=cause):
        check_export(tmp_path / name, quantities=quantities)
    assert not contents(tmp_path)
