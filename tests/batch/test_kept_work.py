"""A later `pgs run` loses no finished work, and passes off nothing stale as its own. Simulated specimens."""

import errno
import json
import os
import shutil
import subprocess
import sys

import filelock
import numpy as np
import pytest

import pgs_jax as pgs
from experiments.studies.marker_batch import write_batch
from pgs_jax.io.atomic import InUse, locked
from pgs_jax.workflows.batch import ledger, steps
from pgs_jax.workflows.batch.keys import Inputs
from pgs_jax.workflows.batch.settings import RunConfig
from pgs_jax.workflows.batch.sources import source_of
from tests.batch.test_run import run, summary

ALL = "measured.h5, strain.h5, law.json, card.inp, card.feb"


def write_table(root, *rows):
    (root / "specimens.csv").write_text("\n".join(["folder,name,group,thickness", *rows]) + "\n")


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("first")
    write_batch(root, 2)
    write_table(root, "test0,A,g,1")
    assert run(root) == 0
    return root


@pytest.fixture
def root(first_run, tmp_path):
    """A finished run of specimen A in group g, moved to another place."""
    return shutil.copytree(first_run, tmp_path / "moved")


def contents(root, *suffixes):
    files = (path for path in (root / "out").rglob("*") if path.suffix in suffixes)
    return {path: path.read_bytes() for path in files if path.name != "run.json"}


def results(root):
    return contents(root, ".h5", ".json", ".inp", ".feb")


def edit_law(path, modulus=77.0):
    entries = json.loads(path.read_text())
    entries["parameters"]["C10"] = modulus
    path.write_text(json.dumps(entries))
    return path.read_bytes()


def modulus(root):
    return json.loads((root / "out/A/law.json").read_text())["parameters"]["C10"]


def page(root, name):
    return (root / "out" / name).read_text(encoding="utf-8")


def test_a_typo_leaves_every_result_in_place_and_marked(root, capsys):
    edit_law(root / "out/A/law.json")
    assert run(root) == 0 and float(summary(root)[0]["C10"]) == 77
    before, pages = results(root), contents(root, ".html", ".csv")
    assert not any(b"stale" in text for text in pages.values())
    capsys.readouterr()

    assert run(root, "--forces", "froce.csv") == 1
    assert results(root) == before and f"A: FAILED (stale: {ALL})" in capsys.readouterr().out
    (row,), (group,) = summary(root), summary(root, "groups.csv")
    assert (row["status"], row["stale"], group["stale"]) == ("failed", ALL, "law.json, card.inp, card.feb")
    assert "C10" not in row and "C10" not in group
    report = page(root, "A/report.html")
    assert report.count('id="verdict"') == 1 and report.index("stale") < report.index("froce.csv")
    assert "holzapfel" in report and f"failed; stale: {ALL}" in page(root, "index.html")

    assert run(root) == 0 and "(unchanged)" in capsys.readouterr().out
    assert (results(root), contents(root, ".html", ".csv")) == (before, pages)


def test_an_edited_law_outlasts_a_run_that_stops_after_strain(root):
    edited = edit_law(root / "out/A/law.json")
    write_table(root, "test0,A,g,")
    assert run(root) == 0 and summary(root)[0]["stale"] == "law.json, card.inp, card.feb"
    assert "stale results" in page(root, "A/report.html")
    write_table(root, "test0,A,g,1")
    assert run(root) == 0 and (root / "out/A/law.json").read_bytes() == edited
    assert "0.077" in page(root, "A/card.inp") and "stale" not in page(root, "A/report.html")


def test_a_step_that_fails_or_is_killed_replaces_nothing(root, monkeypatch):
    def killed(*_, **__):
        raise KeyboardInterrupt

    def refuse(*_):
        raise pgs.PgsError("the loads are <wrong>.")

    before = results(root)
    write_table(root, "test0,A,g,2")
    with monkeypatch.context() as patch:
        patch.setattr(steps, "_check_reference_load", refuse)  # after the step has written its store
        assert run(root) == 1 and before.items() <= results(root).items()
    assert "&lt;wrong&gt;" in page(root, "A/report.html")
    write_table(root, "test0,A,g,1")
    assert run(root) == 0

    write_table(root, "test0,A,g,2")
    monkeypatch.setattr(steps, "fit", killed)
    assert run(root) == 130 and (root / "out/A/law.json").read_bytes() == before[root / "out/A/law.json"]
    assert all("This page is stale" in page(root, name) for name in ("A/report.html", "index.html"))
    assert all(summary(root, name)[0]["stale"] for name in ("summary.csv", "groups.csv"))


def test_a_new_result_keeps_the_edited_files_that_it_replaces(root, capsys):
    fitted, card = modulus(root), page(root, "A/card.inp") + "** my note\n"
    laws = [edit_law(root / "out" / folder / "law.json") for folder in ("A", "groups/g")]
    (root / "out/A/card.inp").write_text(card)
    write_table(root, "test0,A,g,2")
    assert run(root) == 0 and modulus(root) == pytest.approx(fitted / 2, rel=1e-4)
    assert [(root / "out" / each / "earlier/law.1.json").read_bytes() for each in ("A", "groups/g")] == laws
    assert page(root, "A/earlier/card.1.inp") == card and len(list(root.glob("out/A/earlier/*"))) == 2
    told = (capsys.readouterr().err, summary(root)[0]["cautions"], page(root, "A/report.html"))
    assert all("kept as earlier/law.1.json" in text for text in told)


def test_a_card_without_a_successor_does_not_stay_beside_the_new_law(root):
    card = page(root, "A/card.inp")
    write_table(root, "test0,A,,1")
    law = root / "out/A/law.json"
    law.write_text(law.read_text().replace('"stress_unit": "kPa"', '"stress_unit": null'))
    assert run(root) == 0 and summary(root)[0]["status"] == "law"
    assert not list(root.glob("out/A/card*")) and page(root, "A/earlier/card.1.inp") == card


def test_an_edit_that_breaks_the_law_is_named_and_kept(root):
    (root / "out/A/law.json").write_text("{ my values")
    assert run(root) == 1 and page(root, "A/law.json") == "{ my values"
    (row,) = summary(root)
    assert "law.json" in row["message"] and row["stale"] == "card.inp, card.feb"


def test_groups_keep_their_laws_and_say_what_is_stale(root):
    law = page(root, "groups/g/law.json")
    write_table(root, "test0,A,h,1", "test1,B,h,1")
    assert run(root) == 0 and page(root, "groups/g/law.json") == law
    assert [(row["name"], row["status"]) for row in summary(root, "groups.csv")] == [
        ("h", "card"),
        ("g", "stale"),
    ]
    (root / "test1/forces.csv").unlink()
    assert run(root) == 0
    group = summary(root, "groups.csv")[0]
    assert group["verdict"] == "limited" and "stale: B." in group["cautions"]
    edit_law(root / "out/groups/h/law.json")
    assert run(root) == 0 and "0.077" in page(root, "groups/h/card.inp")
    assert "edited by hand" in summary(root, "groups.csv")[0]["doubts"]


@pytest.mark.parametrize("record", ["of the last release", "damaged"])
def test_a_folder_without_a_usable_record_is_taken_up_whole(root, record):
    fitted, edited = modulus(root), edit_law(root / "out/A/law.json")
    card = page(root, "A/card.inp") + "** my note\n"
    (root / "out/A/card.inp").write_text(card)
    old = {"layout": 1, "version": "0.1.0", "steps": {"law": {"key": "0", "files": ["law.json"]}}}
    for path in root.glob("out/**/run.json"):
        path.write_text("{" if record == "damaged" else json.dumps(old))
    before = results(root)
    assert run(root, "--forces", "froce.csv") == 1 and summary(root)[0]["stale"] == ALL
    assert results(root) == before
    assert run(root) == 0 and modulus(root) == pytest.approx(fitted)
    assert (root / "out/A/earlier/law.1.json").read_bytes() == edited
    assert page(root, "A/earlier/card.1.inp") == card and "law.1.json" in summary(root)[0]["cautions"]


def test_an_edit_that_keeps_size_and_time_is_seen(root):
    fitted, log = modulus(root), root / "test0/forces.csv"
    log.write_text(log.read_text().replace(" (N)", "  (N)"))
    assert run(root) == 0
    stamp = log.stat()
    log.write_text(log.read_text().replace("  (N)", " (mN)"))
    os.utime(log, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert log.stat().st_size == stamp.st_size
    assert run(root) == 0 and modulus(root) == pytest.approx(fitted / 1000, rel=1e-3)


def test_other_code_or_a_changed_store_is_not_unchanged(root, monkeypatch, capsys):
    assert run(root) == 0 and "(unchanged)" in capsys.readouterr().out
    strain = pgs.load(root / "out/A/strain.h5").strain
    (root / "out/A/strain.h5").write_bytes(b"cut short")
    assert run(root) == 0
    np.testing.assert_array_equal(pgs.load(root / "out/A/strain.h5").strain, strain)
    monkeypatch.setattr(ledger, "digest_of_code", lambda: "upgraded")
    assert run(root) == 0
    records = [json.loads(pgs.load(root / "out/A" / name).made_by) for name in ("measured.h5", "strain.h5")]
    records += [
        pgs.load_law(root / "out" / each / "law.json").verdict["made_by"] for each in ("A", "groups/g")
    ]
    assert {record["code"] for record in records} == {"upgraded"}


def test_a_file_that_is_read_along_with_the_named_one_is_an_input(tmp_path):
    points = np.array([[0.0, 0], [10, 0], [0, 10], [10, 10]])
    for axis, name in enumerate(("validx.dat", "validy.dat")):
        np.savetxt(tmp_path / name, np.outer(points[:, axis], [1, 1.01, 1.02]))
    place, config = tmp_path / "validx.dat", RunConfig()
    inputs = Inputs(place, source_of(place, config), config)
    assert [name for name, _ in inputs.contents()] == ["validx.dat", "validy.dat"]


def test_a_folder_is_locked_until_its_process_dies(root, capsys):
    script = f"""
import pathlib, sys
from pgs_jax.io.atomic import locked
with locked(pathlib.Path({str(root / "out/A")!r})):
    print(flush=True)
    sys.stdin.read()
"""
    fitted, before = modulus(root), results(root)
    write_table(root, "test0,A,g,2")
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        assert run(root) == 2 and "another run is at work" in capsys.readouterr().err
        assert results(root) == before
        other.kill()
    assert run(root) == 0 and modulus(root) == pytest.approx(fitted / 2, rel=1e-4)


def test_a_run_does_not_gather_what_another_has_since_replaced(root, monkeypatch, capsys):
    fitted, fit = modulus(root), steps.fit

    def overtaken(*arguments, **settings):
        """While this run fits B, another redoes A with twice the thickness."""
        monkeypatch.setattr(steps, "fit", fit)
        with pytest.raises(InUse), locked(root / "out/B", patience=0):
            pass
        write_table(root, "test0,A,g,2")
        assert run(root) == 0
        return fit(*arguments, **settings)

    write_table(root, "test0,A,g,1", "test1,B,g,1")
    monkeypatch.setattr(steps, "fit", overtaken)
    assert run(root) == 2 and "changing the results of A." in capsys.readouterr().err
    assert float(summary(root)[0]["C10"]) == modulus(root) == pytest.approx(fitted / 2, rel=1e-4)


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "FileLock", no_locks)
    with pytest.warns(pgs.PgsWarning, match="no locks"), locked(tmp_path):
        pass
