"""Streaming, resuming, several devices and several processes all give the plain result."""

import os
import signal
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest

import pgs_jax as pgs
from tests.smoothing.fields import dented

KILLED = """
import os, signal, sys
import pgs_jax as pgs
pgs.smooth_files(*sys.argv[1:], progress=lambda done, _: done > 8 and os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A file of three interleaved protocols, and its result in memory."""
    data = dented(loads=np.linspace(0.05, 1, 18), protocol=list("abc") * 6, load_ratio=[[1, 0.5]] * 18)
    path = tmp_path_factory.mktemp("scale_out") / "data.h5"
    pgs.save(data, path)
    return path, pgs.smooth(data)


def assert_same(path, expected):
    found = pgs.load(path)
    assert found.settings == expected.settings
    assert found.protocol.tolist() == expected.protocol.tolist()
    for name in ("displacement", "strain", "strain_std", "coefficients", "converged"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    np.testing.assert_array_equal(found.diagnostics["stop_reason"], expected.diagnostics["stop_reason"])


def test_a_killed_run_resumes_and_the_old_output_survives(case, tmp_path):
    source, expected = case
    output = tmp_path / "out.h5"
    output.write_text("old")
    assert (
        subprocess.run([sys.executable, "-c", KILLED, source, output], check=False).returncode
        == -signal.SIGKILL
    )
    assert output.read_text() == "old"
    first, _ = sorted((tmp_path / "out.h5.partial").iterdir())
    first.write_bytes(first.read_bytes()[:1000])
    assert pgs.smooth_files(source, output)["resumed"].startswith("6 frames")
    assert_same(output, expected)
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize("other", ["settings", "code"])
def test_parts_of_other_settings_or_code_are_not_mixed_in(case, tmp_path, monkeypatch, other):
    def interrupt(done, total):
        raise KeyboardInterrupt

    config = pgs.SmoothConfig(constrain="none") if other == "settings" else None
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if other == "code":
            patch.setattr("pgs_jax.smoothing.running.run.digest_of_code", lambda: "before an upgrade")
        pgs.smooth_files(case[0], tmp_path / "out.h5", config, progress=interrupt)
    with pytest.warns(pgs.PgsWarning, match="other data or settings"):
        pgs.smooth_files(case[0], tmp_path / "out.h5")
    assert_same(tmp_path / "out.h5", case[1])


def test_streaming_keeps_empty_frames_nan(tmp_path):
    data = dented()
    data.displacement[1] = np.nan
    pgs.save(data, tmp_path / "data.h5")
    with pytest.warns(pgs.PgsWarning, match="too few tracked points"):
        pgs.smooth_files(tmp_path / "data.h5", tmp_path / "out.h5")
        expected = pgs.smooth(data)
    np.testing.assert_equal(vars(pgs.load(tmp_path / "out.h5")), vars(expected))


def test_two_processes_of_two_devices_equal_one_device(case, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the processes would meet at the host name, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "pgs_jax", "smooth", case[0], "-o", tmp_path / "out.h5"]
    command += ["--coordinator", address, "--processes", "2", "--process-id"]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_COORDINATOR_BIND_ADDRESS": address,
    }
    runs = [
        subprocess.Popen([*command, number], env=environment, stdout=subprocess.PIPE, text=True)
        for number in "01"
    ]
    try:
        outputs = [run.communicate(timeout=240)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
            run.communicate()
    assert [run.returncode for run in runs] == [0, 0]
    assert ["wrote" in output for output in outputs] == [True, False]
    assert "2 processes, 4 devices" in outputs[0]
    assert_same(tmp_path / "out.h5", case[1])


def test_a_streamed_result_holds_no_enums(case, tmp_path):
    pgs.smooth_files(case[0], tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        kinds = {
            file[name].id.get_type().get_class()
            for name in ("converged", "outlier", "diagnostics/constrained_x")
        }
    assert kinds == {h5py.h5t.INTEGER}
    assert pgs.load(tmp_path / "out.h5").diagnostics["constrained_x"].dtype == bool
