import dataclasses

import numpy as np
import pytest

from pgs_jax.cli.main import main
from pgs_jax.data import Smoothed
from pgs_jax.errors import PgsError
from pgs_jax.io.store import containers as store
from pgs_jax.pno.networks.material import Architecture, make_material
from pgs_jax.pno.training.descent import flatten
from pgs_jax.workflows.learn import train_file
from pgs_jax.workflows.model_files import load_model, save_model
from tests.pno.laws import GRID


@pytest.fixture
def data_file(known_data, tmp_path):
    strain = np.zeros((known_data.n_frames, known_data.n_points, 3))
    store.save(Smoothed(**dataclasses.asdict(known_data), strain=strain), tmp_path / "data.h5")
    return tmp_path / "data.h5"


@pytest.mark.parametrize("name", ["model.h5", "model.npz", "model"])
def test_a_model_comes_back_the_same(model, tmp_path, name):
    save_model(model, tmp_path / name)
    loaded = load_model(tmp_path / name)
    np.testing.assert_array_equal(flatten(loaded.material), flatten(model.material))
    np.testing.assert_array_equal(loaded.fibre_angle(GRID.nodes), model.fibre_angle(GRID.nodes))
    np.testing.assert_equal((loaded.history, loaded.split), (model.history, model.split))
    assert repr(loaded) == repr(model)


def test_the_paper_preset_has_its_widths_and_is_stored(model, tmp_path):
    material = make_material(Architecture(preset="paper", fibres=True), seed=3)
    config = dataclasses.replace(model.config, preset="paper")
    save_model(dataclasses.replace(model, material=material, config=config), tmp_path / "paper.h5")
    loaded = load_model(tmp_path / "paper.h5").material
    np.testing.assert_array_equal(flatten(loaded), flatten(material))
    networks = (loaded.kernel.network, loaded.force_state.network, loaded.angle.network)
    widths = [[len(weight) for weight in network.weights] for network in networks]
    assert widths == [[2, 256, 512], [4, 512, 512], [2, 128, 128]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"kind": "smoothed"}, "holds no model"),
        ({"weights/kernel/radius": np.zeros(5)}, "weights/kernel/radius"),
        ({"horizon": np.nan}, "damaged"),
        ({"settings": "[]"}, "damaged"),
        ({"horizon": np.array([{}])}, "pickled"),
    ],
)
def test_a_faulty_model_file_is_refused(model, tmp_path, change, message):
    save_model(model, tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as entries:
        np.savez(tmp_path / "bad.npz", **dict(entries) | change)
    with pytest.raises(PgsError, match=rf"bad\.npz.*{message}"):
        load_model(tmp_path / "bad.npz")


def test_an_interrupted_run_resumes_to_the_same_model(model, config, data_file, tmp_path):
    reports = []

    def interrupt_fourth_round(done, total):
        reports.append(done)
        if len(reports) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_file(data_file, tmp_path / "model.h5", config, progress=interrupt_fourth_round)
    assert not (tmp_path / "model.h5").exists()
    resumed, _ = train_file(data_file, tmp_path / "model.h5", config, progress=interrupt_fourth_round)
    assert reports[4] > reports[3]
    np.testing.assert_array_equal(flatten(resumed.material), flatten(model.material))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.h5", "model.h5"]


def test_the_commands_train_predict_and_draw(data_file, tmp_path, capsys):
    model, output, figures = (str(tmp_path / name) for name in ("model.h5", "out.npz", "figures"))
    assert main(["train", str(data_file), "-o", model, "--fibres", "--steps", "250", "--epochs", "0"]) == 0
    assert main(["predict", model, str(data_file), "-o", output, "--figures", figures]) == 0
    assert "no learning" in capsys.readouterr().out
    result = store.load(output)
    assert result.converged.all()
    assert np.isfinite(result.fibre_angle[result.free]).all()
    drawn = {path.stem for path in (tmp_path / "figures").glob("*.png")}
    assert drawn == {"kernel", "fibres", "fields", "stress", "stress_fields", "training"}


def test_the_commands_explain_mistakes(model, known_data, data_file, tmp_path, capsys):
    bare, saved, output = (str(tmp_path / name) for name in ("bare.npz", "model.h5", "out.h5"))
    store.save(dataclasses.replace(known_data, stress=None), bare)
    save_model(model, saved)
    mistakes = {
        "bare.npz: the data has no stress": ["train", bare, "-o", output],
        "is one of the inputs": ["train", bare, "-o", bare],
        "holds no law or model": ["predict", str(data_file), saved, "-o", output],
        "numpy.save": ["predict", saved, bare, "-o", output, "--body-force", bare],
    }
    for message, arguments in mistakes.items():
        assert main(arguments) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out.h5").exists()
