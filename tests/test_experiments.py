"""The paper's studies, at the smallest size that still runs every script."""

import csv
import dataclasses
import importlib
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pgs_jax as pgs

# Compiling is nearly all of the cost, so both specimens get one grid, one window and one constraint.
TINY = (
    "--quick --frames 14 --seeds 0 --steps 20 --epochs 0 --symmetry isotropic --supports 3.1 --betas 0 100 "
    "--constrain dominant --transfer-grids 15 --scored-frames 4 --train-frames 6 --validation-frames 2"
)


@pytest.fixture(scope="module")
def code():
    """The scripts import each other from their own folder, as they do when run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "experiments")
        names = ("flags", "specimens", "runs", "scoring", "tables")
        shared = {name: importlib.import_module(f"studies.{name}") for name in names}
        square = dataclasses.replace(shared["specimens"].GLOVE_TWIN, window=(5.5, 5.5))
        patch.setattr(shared["specimens"], "GLOVE_TWIN", square)
        patch.setattr(pgs.figures, "save_figure", drawing_each_kind_once(pgs.figures.save_figure))
        yield SimpleNamespace(**shared, reproduce=importlib.import_module("reproduce"))


def drawing_each_kind_once(save):
    drawn = set()

    def save_or_touch(figure, path, dpi):
        kind = path.stem.removesuffix("_pgs").removesuffix("_auto")
        path.touch() if kind in drawn else save(figure, path, dpi=20)
        drawn.add(kind)

    return save_or_touch


def reproduce(code, folder, flags):
    arguments = ["-o", str(folder), *flags.split()]
    try:
        return code.flags.main(code.reproduce.run, "", code.reproduce.AllFlags, arguments)
    except SystemExit as refusal:  # tyro itself reports a bad flag
        return refusal.code


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def stretched(**changes):
    points = np.mgrid[0:5:12j, 0:5:12j].reshape(2, -1).T
    load = np.linspace(0.01, 0.1, 8)
    fields = {
        "points": points,
        "displacement": load[:, None, None] * points,
        "stress": load[:, None] * [9, 9],
    }
    return pgs.Measurement(**fields | changes)


@pytest.fixture(scope="module")
def finished(code, tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    assert reproduce(code, folder, TINY) == 0
    return folder


def test_every_study_writes_tables_figures_and_settings(finished):
    figures = {
        "glove": {"minimum_strain", "sample_strain", "sample_displacement", "kernel_pgs", "body_force_pgs"},
        "leaflet": {"minimum_strain", "sample_strain", "kernel", "fibres"},
        "support": {"errors"},
        "beta": {"trade_off", "minimum_strain"},
    }
    for study, wanted in figures.items():
        assert wanted <= {path.stem for path in (finished / study).glob("*.png")}
        settings = json.loads((finished / study / "settings.json").read_text())
        assert settings["training"]["steps"] == 20 and settings["data"]["source"].startswith("simulated")
        tests = [row for row in table(finished / study / "errors.csv") if row["set"] == "test"]
        assert [row["data"] for row in tests] == list(settings["smoothing"])
        assert all(
            0 < float(row[name]) < 100 for row in tests for name in ("error", "truth_error", "baseline")
        )


def test_transfer_to_the_training_grid_changes_nothing(finished):
    errors = {(row["data"], row["set"]): float(row["error"]) for row in table(finished / "glove/runs.csv")}
    for label in ("Smooth", "PGS", "Auto"):
        assert errors[label, "grid 15"] == pytest.approx(errors[label, "own grid"], rel=1e-3)


def test_rough_data_is_interpolated_to_other_grids(code):
    points = np.mgrid[0:5:16j, 0:5:16j].reshape(2, -1).T
    moved = code.scoring.on_points(pgs.rough(stretched()), points)
    np.testing.assert_allclose(moved.displacement[-1], 0.1 * points, atol=1e-7)


def test_the_constraints_are_the_papers(code, finished):
    flags = code.flags.Flags(output=finished, quick=True, frames=14)
    defaults = [code.specimens.load_specimen(name, flags).constrain for name in ("glove", "leaflet")]
    assert defaults == ["both", "dominant"]
    rows = table(finished / "leaflet/protocols.csv")
    assert [row["constrained"] for row in rows] == 4 * ["E11"] + 3 * ["E22"]


def test_studies_share_their_runs(finished):
    assert len(list(finished.glob("runs/model-*.h5"))) == 8  # four kinds of data on two specimens
    guided = {"glove": "PGS", "support": "PGS a=3.1", "beta": "beta=100"}
    rows = [
        row
        for study in guided
        for row in table(finished / study / "errors.csv")
        if row["data"] == guided[study]
    ]
    errors = [row["error"] for row in rows if row["set"] == "test"]
    assert errors == 3 * errors[:1]


def test_a_restart_makes_only_what_is_missing(code, finished, capsys):
    before = table(finished / "support/runs.csv")
    auto = (
        path
        for path in finished.glob("runs/model-*.settings.json")
        if '"preset": "auto"' in (text := path.read_text()) and '"sheet"' in text
    )
    lost = Path(str(next(auto)).replace(".settings.json", ".h5"))
    lost.unlink()
    assert reproduce(code, finished, f"{TINY} --studies support") == 0
    made = [line.split()[-1] for line in capsys.readouterr().err.splitlines() if "making" in line]
    assert made == [lost.name]
    assert table(finished / "support/runs.csv") == before


def test_own_data_has_the_papers_measure_but_no_truth(code, finished, tmp_path):
    twin = code.runs.Runs("glove", code.flags.Flags(output=tmp_path, quick=True, frames=14)).specimen.measured
    pgs.save(dataclasses.replace(twin, source="$mine^"), tmp_path / "mine.h5")
    flags = TINY.replace("--frames 14", f"--data {tmp_path / 'mine.h5'} --studies support")
    assert reproduce(code, tmp_path, flags) == 0
    own, simulated = (table(folder / "support/errors.csv") for folder in (tmp_path, finished))
    assert [row["error"] for row in own] == [row["error"] for row in simulated if row["set"] != "true collar"]
    assert "truth_error" not in own[0]


def test_other_data_or_settings_are_never_reused(code, tmp_path, monkeypatch):
    trained = []
    monkeypatch.setattr(pgs, "train", lambda data, config: trained.append(config), raising=False)
    monkeypatch.setattr(pgs, "save_model", lambda model, path: path.touch(), raising=False)
    monkeypatch.setattr(pgs, "load_model", lambda path: path, raising=False)

    def model_file(data, seed=0, **flags):
        pgs.save(data, tmp_path / "mine.h5")
        flags = code.flags.Flags(output=tmp_path, data=tmp_path / "mine.h5", **flags)
        return code.runs.Runs("glove", flags).model(None, seed)

    data = stretched()
    assert model_file(data) == model_file(data, seeds=(0, 7), scored_frames=3) and len(trained) == 1
    model_file(stretched(displacement=data.displacement * 1.001))
    model_file(stretched(stress=data.stress * 2))
    model_file(data, steps=7)
    model_file(data, seed=1)
    monkeypatch.setattr(code.runs, "code_digest", lambda: "another version")
    model_file(data)
    assert len(trained) == 6


def test_failed_solves_are_counted(code):
    truth = stretched()
    converged = np.arange(8) >= 3
    prediction = pgs.Prediction(
        points=truth.points,
        displacement=np.where(converged[:, None, None], 1.02 * truth.displacement, np.nan),
        stress=truth.stress,
        strain=np.zeros((8, 144, 3)),
        converged=converged,
        free=np.ones(144, bool),
        diagnostics=code.scoring.frame_errors(
            truth, np.ones(144, bool), *2 * [(1.1 * truth.displacement, truth.stress)]
        ),
        settings={"grid": [12, 12]},
    )
    row = {"data": "PGS", "set": "test", **code.scoring.errors_of(prediction, truth)}
    assert (row["error"], row["truth_error"]) == pytest.approx((10, 2))
    (summary,) = code.tables.summarise([row, row | {"error": 12}])
    assert (summary["failed"], summary["frames"]) == (6, 16)
    assert (summary["error"], summary["error_std"]) == pytest.approx((11, 2**0.5))
    (summary,) = code.tables.summarise([row, row | {"error": np.nan}])
    assert np.isnan(summary["error"])


@pytest.mark.parametrize(
    ("rival", "verdict"),
    [
        ((6, 11.1, 15.9), "holds"),  # the gap is far below either side's spread, but steady
        ((4, 9.1, 13.9), "reversed"),
        ((8, 9, 16), "within the spread"),
        ((6, np.nan, 16), "cannot tell"),
    ],
)
def test_orderings_are_judged_seed_by_seed(code, rival, verdict):
    sides = {"a": (5, 10, 15), "b": rival}
    rows = [
        {"data": name, "set": "test", "error": error, "failed": 0} for name in sides for error in sides[name]
    ]
    assert [row["verdict"] for row in code.tables.orderings(rows, [("a", "b")])] == [verdict]


def test_the_scored_sample_favours_no_frame(code):
    data, frames = stretched(), np.arange(1, 8)
    models = [SimpleNamespace(config=pgs.TrainConfig(seed=seed)) for seed in range(700)]
    samples = [code.scoring.spread_sample(data, frames, 3, model) for model in models]
    assert all(len(set(sample)) == 3 for sample in samples)
    np.testing.assert_allclose(np.bincount(np.ravel(samples)), [0] + 7 * [300], rtol=0.15)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data {}/absent.h5", "absent.h5"),
        ("--data {}/unloaded.h5", "no stress"),
        ("--data {}/unloaded.h5 --grid 15", "size a simulated test"),
        ("--seeds 1 1", "each once"),
        ("--scored-frames 0", "1 or more"),
        ("--beta 0", "above 0"),
    ],
)
def test_mistakes_are_explained(code, tmp_path, capsys, flags, cause):
    pgs.save(stretched(stress=None), tmp_path / "unloaded.h5")
    assert reproduce(code, tmp_path, flags.format(tmp_path)) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
