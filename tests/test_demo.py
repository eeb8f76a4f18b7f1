import contextlib
import dataclasses
import html
import io
import re

import numpy as np
import pytest
from matplotlib.image import imread

from pgs_jax.cli import demo as command
from pgs_jax.cli.main import main
from pgs_jax.io.store.containers import load
from pgs_jax.learning.config import TrainConfig
from pgs_jax.simulate.config import SimulationConfig
from pgs_jax.workflows import demo, picture_demo
from pgs_jax.workflows.model_files import load_model


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder and the printed text of one whole demo, at a small size."""
    simulation = SimulationConfig(protocols=((1, 0.5), (0.5, 1)), frames=24, grid=(13, 13), cells=16)
    training = TrainConfig(
        fibres=True, symmetry="anisotropic", steps=250, epochs=0, train_frames=12, validation_frames=4
    )
    folder = tmp_path_factory.mktemp("demo") / "new" / "folder"
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as output:
        patch.setattr(demo, "SIMULATION", simulation)
        patch.setattr(demo, "TRAINING", training)
        assert main(["demo", "-o", str(folder), "--specimen", "leaflet"]) == 0
    return folder, output.getvalue()


def printed(pattern, text):
    return [float(number) for number in re.search(pattern, text, re.MULTILINE).groups()]


def test_smoothing_beats_finite_differences(run):
    folder, output = run
    error, least = printed(r"^PGS +RMS strain error (\S+), minimum constrained strain +(\S+)", output)
    rough_error, rough_least = printed(
        r"^rough +RMS strain error (\S+), minimum constrained strain +(\S+)", output
    )
    assert error < rough_error
    assert rough_least < -0.01 < least
    smoothed, truth = load(folder / "smoothed.h5"), load(folder / "truth.h5")
    assert error == pytest.approx(np.sqrt(np.mean((smoothed.strain - truth.strain) ** 2)), abs=1e-4)
    assert "simulated leaflet" in (folder / "report.html").read_text(encoding="utf-8")
    for name in ("overview", "minimum_strain", "strain_maps"):
        assert imread(folder / f"{name}.png")[..., :3].std() > 0.05


def test_learning_finds_the_fibres(run):
    folder, output = run
    error, baseline = printed(r"^displacement error +(\S+)% \(no learning: (\S+)%", output)
    assert error < baseline
    assert printed(r"^fibre error +(\S+) degrees", output)[0] < 6
    assert load_model(folder / "model.h5").source == "simulated leaflet"
    assert imread(folder / "fibres.png")[..., :3].std() > 0.05


def test_the_last_step_is_a_card(run):
    folder, output = run
    assert printed(r"^stress field error +(\S+)%", output)[0] < 20
    assert "HOLZAPFEL" in (folder / "card_mesh.inp").read_text()


def test_the_printed_errors_are_those_of_the_pages(run):
    folder, output = run
    for page, name in (("material.html", "displacement error"), ("law.html", "stress field error")):
        assert re.search(f"^{name} +(.*)", output, re.MULTILINE)[1] in (folder / page).read_text(
            encoding="utf-8"
        )


def test_the_demo_goes_from_pictures_to_a_card_with_no_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        picture_demo, "TISSUE", dataclasses.replace(picture_demo.TISSUE, frames=18, load_levels=4)
    )
    assert main(["demo", "-o", str(tmp_path), "--no-learn"]) == 0
    output, warnings = capsys.readouterr()
    assert not warnings
    assert printed(r"^stress field error +(\S+)%", output)[0] < 5
    assert printed(r"^angle +(\S+) degrees.*truth: 15", output)[0] == pytest.approx(15, abs=2)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(re.split("  +", line)[1] in page for line in output.splitlines() if "  " in line)
    assert 'id="verdict" class="good"' in page
    assert "HOLZAPFEL" in (tmp_path / "card.inp").read_text()


def test_a_file_in_the_way_is_a_users_mistake(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert main(["demo", "-o", str(tmp_path / "taken")]) == 2
    assert "taken: cannot write there" in capsys.readouterr().err
    assert (tmp_path / "taken").read_text() == "mine"


def test_no_learn_stops_after_smoothing(tmp_path, monkeypatch, capsys):
    first_half = demo.Demo(tmp_path, None, {}, {"PGS": "done"})
    monkeypatch.setattr(command, "smoothing_demo", lambda folder, **_: first_half)
    monkeypatch.setattr(command, "learning_demo", lambda *_, **__: pytest.fail("it went on to learn"))
    assert main(["demo", "--no-learn", "--specimen", "leaflet"]) == 0
    assert str(tmp_path / "report.html") in capsys.readouterr().out
