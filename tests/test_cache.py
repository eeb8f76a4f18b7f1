import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax import cache
from tests.smoothing.fields import dented


@pytest.fixture
def home(tmp_path, monkeypatch):
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PGS_"))}
    monkeypatch.setattr(os, "environ", clean | {"XDG_CACHE_HOME": str(tmp_path)})
    return tmp_path / "pgs-jax"


def test_a_command_fills_a_private_cache_and_survives_its_damage(home, tmp_path):
    points = np.mgrid[0:6:12j, 0:6:12j].reshape(2, -1).T
    pgs.save(pgs.Measurement(points=points, displacement=[0.1 * points]), tmp_path / "in.h5")
    command = [sys.executable, "-m", "pgs_jax", "smooth", "in.h5", "-o", "out.h5", "--preset", "paper"]
    for _ in range(2):
        done = subprocess.run(command, cwd=tmp_path, env=os.environ, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        np.testing.assert_allclose(pgs.load(tmp_path / "out.h5").strain[..., 0], 0.105, atol=1e-8)
        entries = list(home.glob("*/*-cache"))
        assert entries
        for path in entries:
            path.write_bytes(path.read_bytes()[:40])
    assert home.stat().st_mode & 0o777 == 0o700


def test_the_next_specimen_compiles_nothing_and_gets_the_same_numbers(home, tmp_path):
    first = dented()
    following = first.select(points=np.arange(7, first.n_points))
    stored = []
    for data in (first, following):
        pgs.save(data, tmp_path / "in.h5")
        command = [sys.executable, "-m", "pgs_jax", "smooth", "in.h5", "-o", "out.h5", "--constrain", "x"]
        subprocess.run(command, cwd=tmp_path, env=os.environ, capture_output=True, check=True)
        stored.append({path.name: path.stat().st_mtime_ns for path in home.glob("*/*-cache")})
    assert stored[0] and stored[0] == stored[1]
    expected = pgs.smooth(following, pgs.SmoothConfig(constrain="x"))
    assert expected.diagnostics["steps"].any()
    np.testing.assert_allclose(pgs.load(tmp_path / "out.h5").strain, expected.strain, atol=1e-10)


@pytest.mark.parametrize("obstacle", ["switched off", "open to others", "a file"])
def test_a_cache_that_may_not_be_used_is_left_alone(home, obstacle):
    if obstacle == "switched off":
        os.environ["PGS_NO_CACHE"] = "1"
    elif obstacle == "a file":
        home.write_text("mine")
    else:
        home.mkdir()
        home.chmod(0o777)
    cache.switch_on()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_oldest_entries_go_first(home, monkeypatch):
    home.mkdir(mode=0o700)
    (home / "other").mkdir()
    for age in range(5):
        (path := home / "other" / f"{age}-cache").write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    cache.switch_on()
    assert sorted(path.name for path in home.glob("*/*")) == ["0-cache", "1-cache"]


def test_a_cache_that_the_user_named_stands(home):
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "elsewhere"
    cache.switch_on()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "elsewhere" and not home.exists()


def test_code_for_one_processor_is_never_loaded_on_another(home, monkeypatch):
    folders = set()
    for machine in ("one", "another"):
        monkeypatch.setattr(platform, "machine", lambda machine=machine: machine)
        cache.switch_on()
        folders.add(os.environ.pop("JAX_COMPILATION_CACHE_DIR"))
    assert len(folders) == 2


def test_a_cache_that_someone_else_owns_is_not_used(home, monkeypatch):
    home.mkdir(mode=0o700)
    monkeypatch.setattr(os, "getuid", lambda: home.stat().st_uid + 1)
    cache.switch_on()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
