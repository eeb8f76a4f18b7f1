from pathlib import Path

import jax
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Look up a reference file, such as shared("data/fe/sheet.npz"); skips the test when it is absent."""

    def find(relative):
        if not (SHARED / relative).exists():
            pytest.skip(f"reference data ../shared/{relative} is absent")
        return SHARED / relative

    return find


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
