"""A law, a model or data that is given for another is named for what it is."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.io.store.models import save_arrays

FIXTURES = Path(__file__).parent / "fixtures"
TITLES = {
    "law.json": "a fitted law",
    "wide_law.txt": "a fitted law",
    "model.h5": "a learnt model",
    "model.npz": "a learnt model",
    "model.h5.checkpoint": "an unfinished training",
    "data.h5": "smoothed data",
    "bare.npz": "displacement data",
    "prediction.npz": "a prediction",
}
GIVEN_FOR = {
    "law": ("law.", "wide_law."),
    "model": ("model.h5", "model.npz"),
    "material": ("law.", "wide_law.", "model.h5", "model.npz"),
    "data": ("data", "bare", "pred"),
}
"""How the names of the right files start."""
COMMANDS = [
    ("material", "predict {} data.h5 -o out.h5"),
    ("model", "fit data.h5 --model {} -o out.json"),
    ("material", "convert {} -o out.inp"),
    ("data", "predict model.h5 {} -o out.h5"),
    ("data", "predict model.h5 data.h5 --reference {} -o out.h5"),
    ("data", "fit {} -o out.json"),
    ("data", "fit data.h5 {} --mode uniaxial -o out.json"),
    ("data", "train {} -o out.h5"),
    ("data", "inspect {}"),
    ("data", "sweep {} --lengths 1 2"),
    ("data", "report {} -o out.html"),
    ("data", "report data.h5 --measured {} -o out.html"),
]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for stored in ("v2/law.json", "v1/model.h5", "v4/model.npz", "v2/prediction.npz"):
        shutil.copy(FIXTURES / stored, tmp_path)
    shutil.copy(FIXTURES / "v3/smoothed.h5", "data.h5")
    Path("wide_law.txt").write_text(Path("law.json").read_text(encoding="utf-8"), encoding="utf-16")
    np.savez("bare.npz", points=np.eye(2), displacement=np.zeros((1, 2, 2)))
    save_arrays("model.h5.checkpoint", "checkpoint", {})


@pytest.mark.parametrize(("wanted", "command"), COMMANDS)
def test_a_command_says_what_a_file_of_another_kind_holds(wanted, command, files, capsys):
    for name, title in TITLES.items():
        if name.endswith("checkpoint") or not name.startswith(GIVEN_FOR[wanted]):
            assert main(command.format(name).split()) == 2
            error = capsys.readouterr().err
            assert f"{name}: it holds" in error and title in error
    assert not list(Path().glob("out*"))


def test_a_function_says_what_an_object_of_another_kind_is(files):
    law, model, data = pgs.load_law("law.json"), pgs.load_model("model.npz"), pgs.load("data.h5")
    titles = [
        (law, "a fitted law"),
        (model, "a learnt model"),
        (data, "smoothed data"),
        ("x", "a file's name"),
    ]
    calls = [
        ((law, model), lambda given: pgs.write_card(given, "out.inp")),
        (law, lambda given: pgs.save_law(given, "out.json")),
        (model, lambda given: pgs.save_model(given, "out.h5")),
        ((law, model), lambda given: pgs.predict(given, data)),
        (data, lambda given: pgs.predict(model, given)),
        (data, lambda given: pgs.predict(pgs.load_model("model.h5"), data, reference=given)),
        (data, pgs.train),
        (data, law.nominal_stress),
        (data, pgs.fit),
        (model, lambda given: pgs.fit(data, model=given)),
        (data, pgs.smooth),
        (data, pgs.rough),
        (data, lambda given: pgs.save(given, "out.h5")),
        (data, lambda given: pgs.export(given, "out.csv")),
        (model, pgs.figures.fibre_figure),
        (model, pgs.figures.stiffness_figure),
        (None, pgs.score),
    ]
    for wanted, call in calls:
        for given, title in titles:
            if given not in (wanted if isinstance(wanted, tuple) else [wanted]):
                with pytest.raises(pgs.PgsError, match=f"` is {title}, but must be"):
                    call(given)
    assert not list(Path().glob("out*"))


def test_an_object_is_not_taken_for_its_file(files):
    law, model = pgs.load_law("law.json"), pgs.load_model("model.npz")
    for call, given in [
        (lambda: pgs.predict_file(model, "data.h5", "out.h5"), "Model"),
        (lambda: pgs.fit_file("data.h5", "out.json", model=law), "Law"),
        (lambda: pgs.convert(law, "out.csv"), "Law"),
        (lambda: pgs.load_law(model), "Model"),
    ]:
        with pytest.raises(pgs.PgsError, match=f"a file's name is wanted.*a {given} was given"):
            call()


def test_a_law_is_not_read_as_data(files):
    for call in (
        pgs.load,
        pgs.read,
        *(partial(each, output="out.h5") for each in (pgs.convert, pgs.smooth_files)),
    ):
        with pytest.raises(pgs.PgsError, match="it holds a fitted law"):
            call("law.json")


def test_a_fitted_law_is_not_ignored_as_the_law_to_fit(files):
    with pytest.raises(pgs.PgsError, match="`law` is a Law, but must be"):
        pgs.fit(pgs.load("data.h5"), law=pgs.load_law("law.json"))


def test_a_law_that_a_shell_lists_beside_the_exports_is_passed_over(files):
    pgs.export(data := pgs.load("data.h5"), "table.csv")
    with pytest.warns(pgs.PgsWarning, match=r"left out law\.json"):
        found = pgs.convert(["law.json", "table.csv"], "out.npz")
    assert found.displacement.shape == data.displacement.shape


def test_bytes_that_are_no_law_give_no_talk_of_codecs(tmp_path):
    (tmp_path / "law.json").write_bytes(b"\x89PNG\x90\x81" + bytes(range(256)))
    with pytest.raises(pgs.PgsError, match=r"cannot be read as a law \(it is not JSON text\)"):
        pgs.load_law(tmp_path / "law.json")
