import subprocess
import sys

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import COMMANDS, main
from tests.smoothing.fields import dented


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pgs.save(dented(length_unit="mm"), "data.npz")
    return tmp_path


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def test_a_plain_table_is_smoothed_as_in_python(folder, capsys):
    data = dented()
    rows = [
        (frame, *point, *moved)
        for frame in range(4)
        for point, moved in zip(data.points, data.displacement[frame], strict=True)
    ]
    np.savetxt("table.csv", rows, delimiter=",", header="frame,x,y,u,v", comments="")
    assert run("smooth table.csv -o out.h5 --report page.html --quantities means") == 0
    assert " auto: both axes in 4 frames" in capsys.readouterr().out
    np.testing.assert_allclose(pgs.load("out.h5").strain, pgs.smooth(data).strain, atol=1e-9)
    assert {"page.html", "out_means.csv"} < {path.name for path in folder.iterdir()}


def test_the_designed_flags_reach_the_settings_and_a_result_feeds_the_next_command(folder):
    flags = "--preset paper --nodes 10 10 --support 3.1 --beta 50 --constrain x --solver gauss-newton"
    assert run(f"smooth data.npz -o out.npz {flags}") == 0
    settings = pgs.load("out.npz").settings
    assert (settings["nodes"], settings["beta"], settings["constrain"]) == ([10, 10], 50, "x")
    assert (
        run("convert out.npz -o out.h5")
        == run("smooth out.h5 -o again.h5 --preset paper --constrain none")
        == 0
    )
    np.testing.assert_allclose(pgs.load("again.h5").strain, pgs.load("out.npz").strain, atol=1e-9)


def test_sweep_prints_a_row_for_each_length(folder, capsys):
    assert run("sweep data.npz --lengths 1 2") == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == ["gauge_length", "1", "2"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("smooth nothing.npz -o old.h5", ["nothing.npz"]),
        ("smooth data.npz -o missing/out.h5", ["missing/out.h5", "does not exist"]),
        ("smooth data.npz -o out.txt", ["out.txt", ".h5"]),
        ("smooth data.npz -o data.npz", ["one of the inputs"]),
        ("smooth data.npz -o old.h5 --nodes 40 40", ["data.npz", "fewer --nodes"]),
        ("smooth data.npz -o old.h5 --support 0.5", ["data.npz", "too small"]),
        ("smooth data.npz -o old.h5 --preset paper --support 0.5", ["data.npz", "too small"]),
        ("smooth data.npz -o old.h5 --beta -1", ["beta"]),
        ("smooth data.npz -o old.h5 --report page.pdf", ["page.pdf"]),
        ("smooth old.h5 -o out.h5", ["old.h5", "truncated"]),
        ("smooth data.npz -o old.h5 --constrain None", ["--constrain"]),
        ("smooth -o old.h5", ["input"]),
        ("smoothe data.npz", ["no command 'smoothe'"]),
    ],
)
def test_a_mistake_gives_status_2_and_spares_the_old_output(folder, capsys, line, words):
    (folder / "old.h5").write_text("precious")
    assert run(line) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words) and "Traceback" not in message
    assert (folder / "old.h5").read_text() == "precious"
    assert sorted(path.name for path in folder.iterdir()) == ["data.npz", "old.h5"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(capsys, command):
    assert run(f"{command} --help") == 0
    assert f"pgs {command}" in capsys.readouterr().out


def test_importing_everything_changes_no_jax_setting_and_starts_no_backend():
    code = """
import jax, flax.nnx, optax, jax.experimental.multihost_utils
before = dict(jax.config.values)
from pgs_jax import *
import pgs_jax.cli.smooth
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # fails once a backend runs
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
