import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import pgs_jax as pgs
from pgs_jax import cache, programs
from pgs_jax.kinematics import green_lagrange
from pgs_jax.smoothing.method.optimisers import gauss_newton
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
    assert stored[0] == stored[1] and all(name.startswith("pgs_") for name in stored[0])
    expected = pgs.smooth(following, pgs.SmoothConfig(constrain="x"))
    assert expected.diagnostics["steps"].any()
    np.testing.assert_allclose(pgs.load(tmp_path / "out.h5").strain, expected.strain, atol=1e-10)


def test_programs_that_differ_are_never_stored_as_one():
    settings = [1, 1.0, True, (1,), [1], optax.scale(1e-3), optax.scale(1e-4), gauss_newton(), {"a": 1}]
    assert len({programs._described(each) for each in settings}) == len(settings)
    assert programs._described(optax.scale(1e-3)) == programs._described(optax.scale(1e-3))
    for unknown in (lambda: 0, np.zeros(2), jax.vmap(green_lagrange)):
        with pytest.raises(TypeError):
            programs._described(unknown)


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


def test_a_named_cache_gets_nothing_of_ours_and_still_evicts(home, tmp_path):
    pgs.save(dented(), tmp_path / "in.h5")
    (named := tmp_path / "on a shared disk").mkdir(mode=0o777)
    settings = {"JAX_COMPILATION_CACHE_DIR": str(named), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-m", "pgs_jax", "smooth", "in.h5", "-o", "out.h5", "--preset", "paper"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, capture_output=True, check=True)
    assert list(home.glob("programs/pgs_*"))
    assert not [path for path in named.iterdir() if "pgs_" in path.name or "program" in path.name]


def test_code_for_one_processor_is_never_loaded_on_another(monkeypatch):
    entries = []
    for name in ("one", "another"):
        monkeypatch.setattr(programs, "processor", lambda name=name: name)
        programs._surroundings.cache_clear()
        entries.append(programs._entry(1))
    programs._surroundings.cache_clear()
    assert None not in entries and entries[0] != entries[1]


def test_a_program_that_someone_else_stored_is_not_loaded(monkeypatch):
    program, value = programs.Program(green_lagrange), np.zeros((7, 5, 2, 2), np.float32)
    paths, store = [], programs._store
    monkeypatch.setattr(programs, "_store", lambda path, code: paths.append(path) or store(path, code))
    threshold = jax.config.jax_persistent_cache_min_compile_time_secs
    program(value)
    assert jax.config.jax_persistent_cache_min_compile_time_secs == threshold
    assert programs._load(paths[0]) is not None
    monkeypatch.setattr(os, "getuid", lambda: paths[0].stat().st_uid + 1)
    assert programs._load(paths[0]) is None


def test_one_rejected_compiler_option_does_not_take_the_others_with_it(monkeypatch):
    known = {name: value for name, value in programs._QUICK.items() if programs._is_accepted(name)}
    monkeypatch.setattr(programs, "_QUICK", known | {"xla_no_such_option": True})
    monkeypatch.setattr(programs, "_rejected", set())
    assert programs._compiled(jax.jit(lambda value: 3 * value).lower(2.0))(2.0) == 6
    assert known and programs._rejected == {"xla_no_such_option"}
