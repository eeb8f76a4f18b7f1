"""pgs inspect and pgs convert, and reading back what they write."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from pgs_jax.cli.main import main
from pgs_jax.data import Measurement, Prediction, Smoothed, carried_over
from pgs_jax.errors import PgsError
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import read
from pgs_jax.io.store.containers import load, save
from tests.readers.helpers import GRID, plain_table, series, without, write

DATA = Measurement(
    points=GRID,
    displacement=without(series(0, 1, 2), 1, 3),
    time=np.array([0, 0.5, 0.5]),
    protocol=np.array(["=1+1", '<script>"é", x', ""]),
    load_ratio=np.array([[1, 0.5], [0.25, 1], [np.nan, np.nan]]),
    stress=np.array([[1.5, 2], [3, np.nan], [5, 6]]),
    length_unit="px",
    stress_unit="kPa",
    y_down=True,
    source="simulated",
)
SHARED = {
    **carried_over(DATA),
    "displacement": DATA.displacement,
    "strain": np.arange(180.0).reshape(3, 20, 3),
}
RESULT = Smoothed(
    **SHARED,
    converged=np.array([True, False, True]),
    diagnostics={"steps": np.array([1, 2, 3]), "stop_reason": np.array(["a", "bc", "d"])},
    settings={"beta": 100},
)


def assert_same(ours, theirs, skip=()):
    for name in {entry.name for entry in dataclasses.fields(theirs)} - set(skip):
        np.testing.assert_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)


def test_inspect_says_what_was_understood(tmp_path, capsys):
    save(DATA, tmp_path / "a.npz")
    assert main(["inspect", str(tmp_path / "a.npz")]) == 0
    rows = {line[:12].strip(): line[12:].strip() for line in capsys.readouterr().out.splitlines()}
    assert (rows["frames"], rows["points"], rows["length unit"]) == ("3", "20", "px")
    assert rows["lost points"].startswith("1 of 60") and "y down" in rows["axes"]
    assert rows["source"] == "simulated"


def test_inspect_does_not_load_jax(tmp_path):
    script = "import sys, pgs_jax.cli.main as m; m.main(sys.argv[1:]); sys.exit('jax' in sys.modules)"
    path = plain_table(tmp_path / "a.csv", 0, 1)
    done = subprocess.run([sys.executable, "-c", script, "inspect", path], capture_output=True, text=True)
    assert done.returncode == 0 and "plain table" in done.stdout


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".mat", ".csv"])
@pytest.mark.parametrize("data", [DATA, RESULT, DATA.select(frames=[0])], ids=["data", "result", "one frame"])
def test_outputs_read_back(tmp_path, suffix, data):
    save(data, tmp_path / "in.h5")
    assert main(["convert", str(tmp_path / "in.h5"), "-o", str(tmp_path / f"out{suffix}")]) == 0
    back = read(tmp_path / f"out{suffix}")
    if suffix == ".csv":
        assert_same(data, back, skip=["source"])
    else:
        assert type(back) is type(data)
        assert_same(back, data)


def test_convert_selects_from_a_result(tmp_path):
    save(RESULT, tmp_path / "in.h5")
    flags = ["--frames", "1:", "--roi", "100", "110", "200", "205"]
    assert main(["convert", str(tmp_path / "in.h5"), "-o", str(tmp_path / "out.npz"), *flags]) == 0
    out = load(tmp_path / "out.npz")
    np.testing.assert_array_equal(out.strain, RESULT.strain[1:, :2])
    assert list(out.diagnostics["steps"]) == [2, 3]


def test_options_that_would_spoil_a_result_are_refused(tmp_path):
    save(RESULT, tmp_path / "result.h5")
    save(Prediction(**SHARED, converged=np.ones(3), free=np.ones(20)), tmp_path / "prediction.h5")
    forces = write(tmp_path / "f.csv", "time,fx,fy", [[0, 1, 1], [1, 2, 2]])
    for name, options in [
        ("result", {"scale": 2}),
        ("result", {"plane": "fit"}),
        ("prediction", {"forces": forces}),
    ]:
        with pytest.raises(PgsError):
            read(tmp_path / f"{name}.h5", ReadOptions(**options))


def test_a_mistake_gives_status_2_and_spares_the_files(tmp_path, capsys):
    table = plain_table(tmp_path / "a.csv", 0, 1)
    before = table.read_bytes()
    np.savez(tmp_path / "shape.npz", points=GRID, displacement=np.zeros((2, 7, 2)))
    for source, cause in ((table, "one of the inputs"), (tmp_path / "shape.npz", "shape (2, 7, 2)")):
        assert main(["convert", str(source), "-o", str(table)]) == 2
        assert cause in capsys.readouterr().err
    assert table.read_bytes() == before
