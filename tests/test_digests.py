"""Stored work is known by the content of its inputs and of the code."""

import os
import shutil

import pytest

import pgs_jax as pgs
from pgs_jax.digests import digest_of_code, digest_of_file


def test_a_file_is_known_by_its_content_alone(tmp_path):
    path = tmp_path / "forces.csv"
    path.write_bytes(b"abc")
    # The first example of FIPS 180.
    assert digest_of_file(path) == "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    before, stamp = digest_of_file(path), path.stat()
    path.write_bytes(b"abd")
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert digest_of_file(path) != before
    with pytest.raises(pgs.PgsError, match=r"gone\.csv: cannot read it"):
        digest_of_file(tmp_path / "gone.csv")


def test_the_code_is_known_by_its_sources_wherever_they_lie(tmp_path):
    def copied(name):
        return shutil.copytree(pgs.__path__[0], tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))

    source = copied("windows") / "errors.py"
    source.write_bytes(source.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert digest_of_code(tmp_path / "windows") == digest_of_code()
    for name in ("smoothing/config.py", "report/assets/page.css"):
        package = copied(name.replace("/", "-"))
        (package / name).write_bytes((package / name).read_bytes() + b"\n")
        assert digest_of_code(package) != digest_of_code()
