"""The pages of `pgs run`, in a browser."""

import base64
import csv
import io
from dataclasses import replace
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest

import pgs_jax as pgs
from experiments.studies.marker_batch import write_batch
from pgs_jax.cli.main import main
from tests.report.test_page import HOSTILE, lifted


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    root = tmp_path_factory.mktemp("pages")
    write_batch(root, 4, broken=(3,))
    table = root / "specimens.csv"
    table.write_text(table.read_text().replace("treated", HOSTILE).replace("S01", HOSTILE), encoding="utf-8")
    main(
        [
            "run",
            "--specimens",
            str(table),
            "-o",
            str(root / "out"),
            "--specimen-size",
            "10",
            "10",
            "--loads",
            "mean",
            "--jobs",
            "1",
        ]
    )
    return root / "out"


def saved(browser, selector):
    """What a link would save. Its own action is stopped, so that no file is."""
    address = browser.evaluate(
        f"(a => (a.addEventListener('click', e => e.preventDefault()), a.click(), "
        f"a.href))(document.querySelector({selector!r}))"
    )
    kind, _, content = address.partition(",")
    return (base64.b64decode(content).decode() if kind.endswith("base64") else unquote(content)).lstrip(
        "\ufeff"
    )


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize(
    ("page", "grade"), [("index.html", "doubt"), ("S00/report.html", "good"), ("S03/report.html", "doubt")]
)
def test_the_verdict_comes_first_and_nothing_is_cut_off(browser, output, page, grade, width):
    browser.call(
        "Emulation.setDeviceMetricsOverride", width=width, height=700, deviceScaleFactor=1, mobile=True
    )
    try:
        browser.open(output / page)
        assert not browser.seen("Log.entryAdded")
        assert browser.evaluate("document.querySelector('h1 + #verdict').className") == grade
        assert browser.evaluate("document.documentElement.scrollWidth") <= width
        assert browser.evaluate(
            "[...document.querySelectorAll('.wide')].every(e => e.scrollWidth <= e.clientWidth)"
        )
        assert browser.evaluate("[document.scripts.length, document.images.length]") == [0, 0]
    finally:
        browser.call("Emulation.clearDeviceMetricsOverride")


def test_each_protocol_is_drawn_with_its_band_and_can_be_saved(browser, output):
    browser.open(output / "S00" / "report.html")
    assert browser.text("h2") == "Stress against stretch"
    assert browser.evaluate("document.querySelector('.plots').querySelectorAll('.band').length") == 6
    assert ElementTree.fromstring(saved(browser, "a[download$=svg]")).get("aria-label") == "1:1"
    rows = list(csv.reader(io.StringIO(saved(browser, "a[download$=csv]"))))
    measured, fitted = (
        np.array([row[1:] for row in rows if row[0] == f"{name} along x"], float)
        for name in ("measured", "fitted")
    )
    np.testing.assert_allclose(
        measured[:, 1], pgs.load(output / "S00" / "measured.h5").stress[:20, 0], rtol=1e-6
    )
    np.testing.assert_allclose(fitted[10:, 1], measured[10:, 1], rtol=0.03)
    assert np.all((fitted[5:, 2] < fitted[5:, 1]) & (fitted[5:, 1] < fitted[5:, 3]))


def test_the_index_leads_to_each_specimen_whatever_its_name(browser, output):
    browser.open(output / "index.html")
    links = browser.evaluate(
        "[...document.querySelectorAll('td a')].map(a => [a.textContent, a.getAttribute('href')])"
    )
    assert [text for text, _ in links] == ["healthy", HOSTILE, "S00", HOSTILE, "S02", "S03"]
    assert all((output / unquote(address)).is_file() for _, address in links)
    ElementTree.fromstring(saved(browser, "a[download$=svg]"))


def test_strain_lies_over_the_picture_in_rows_that_line_up(browser, tmp_path, pulled):
    picture = np.random.default_rng(0).integers(0, 255, (200, 200))
    data = pulled(length_unit="px", picture=picture, picture_extent=[-1, 19, -5, 15])
    pgs.write_report(
        data,
        replace(lifted(data), settings={"robust": True, "nodes": [3, 4], "basis": {}}),
        tmp_path / "page.html",
    )
    browser.call(
        "Emulation.setDeviceMetricsOverride", width=1200, height=700, deviceScaleFactor=1, mobile=False
    )
    try:
        browser.open(tmp_path / "page.html")
        assert not browser.seen("Log.entryAdded")
        left, top, width, height = browser.evaluate("data.picture.box")
        assert left < 0.1 < 1 - left - width and top == pytest.approx(1 - top - height, abs=0.02)
        assert "image/jpeg" in browser.evaluate("document.querySelector('.frame').style.backgroundImage")
        for part in ("#maps .ticks", "#decided .frame"):
            assert (
                len(
                    set(
                        browser.evaluate(
                            f"[...document.querySelectorAll('{part}')].map(e => "
                            "e.getBoundingClientRect().top)"
                        )
                    )
                )
                == 1
            )
        assert browser.evaluate(
            "(p => [p[0], p[254]].join() === [p[1], p[253]].join())(data.palettes.strain)"
        )
        assert browser.text("#settings") == "robustyesnodes3, 4"
        assert len(ElementTree.fromstring(saved(browser, "#maps a")).findall("{*}image")) == 4
        assert (
            saved(browser, "#minimum a[download$=csv]").splitlines()[1].startswith('"finite differences",0,')
        )
    finally:
        browser.call("Emulation.clearDeviceMetricsOverride")
