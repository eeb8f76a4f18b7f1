"""Every name, argument, default, choice and flag of a release stays. Never rewrite a release's fixture.

At a release, `python -m tests.surface > tests/fixtures/interface/COMMIT.json` adds one.
"""

import json
from pathlib import Path

import pytest

from tests.surface import surface

RELEASES = sorted((Path(__file__).parent / "fixtures" / "interface").glob("*.json"))


def breaks(released, today):
    for name, offered in released["offers"].items():
        if name not in today["offers"] or set(offered) - set(today["offers"][name]):
            yield name
    for name, old in released["signatures"].items():
        new = today["signatures"].get(name)
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        if (
            new is None
            or new[: len(positional)] != positional
            or any(argument not in new for argument in old)
            or any(argument[2] == "required" for argument in new if argument not in old)
        ):
            yield name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone_or_changed(release):
    released = json.loads(release.read_text())
    assert "--no-robust" in released["offers"]["pgs smooth"]
    assert not list(breaks(released, surface()))


def test_a_lost_flag_and_a_changed_argument_are_noticed():
    released, today = (json.loads(RELEASES[0].read_text()) for _ in range(2))
    today["offers"]["pgs train"].remove("--fibres")
    today["signatures"]["evaluate"].reverse()
    today["signatures"]["rough"].append(["size", "KEYWORD_ONLY", "required"])
    assert list(breaks(released, today)) == ["pgs train", "evaluate", "rough"]
