from dataclasses import replace

import numpy as np
import pytest

from pgs_jax.errors import PgsError
from pgs_jax.report.page import write_report
from pgs_jax.smoothing.baselines import rough

HOSTILE = "</script><script>window.broken=1</script><img src=x><!-- =1+1 $data µ"


def lifted(data, **diagnostics):
    """A stand-in result whose values are known: finite differences, with no E11 below zero."""
    result, ones = rough(data), np.ones(data.n_frames)
    usual = {"constrained_x": ones > 0, "noise": 0.01 * ones, "moved": 0 * ones, "gauge_length": 1.25 * ones}
    strain = np.maximum(result.strain, [0, -np.inf, -np.inf])
    return replace(result, strain=strain, diagnostics=usual | diagnostics)


def colour(browser, panel, across, down):
    red, green, blue, alpha = browser.evaluate(
        f"(c => [...c.getContext('2d').getImageData(c.width * {across}, c.height * {down}, 1, 1).data])"
        f"(document.querySelectorAll('canvas')[{panel}])"
    )
    if not alpha:
        return "empty"
    return "red" if red > blue + 10 else "blue" if blue > red + 10 else "white" if green > 240 else "grey"


def shown(browser, tmp_path, data, result=None):
    write_report(data, result or lifted(data), tmp_path / "page.html")
    browser.open(tmp_path / "page.html")
    assert not browser.seen("Runtime.exceptionThrown")
    assert not browser.seen("Log.entryAdded")
    requests = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    assert requests == [(tmp_path / "page.html").as_uri()]
    return (tmp_path / "page.html").stat().st_size


def test_the_slider_changes_the_maps(browser, tmp_path, pulled):
    shown(browser, tmp_path, pulled(time=[0, 0.5, 1, 1.5], length_unit="mm"))
    assert browser.text("#frame") == "Frame 1 · 0.5 s · E11 constrained"
    negatives = np.count_nonzero(rough(pulled()).strain[1, :, 0] < -0.001)
    assert browser.text("figcaption") == f"Before: minimum -0.18, {negatives} points below -0.001"
    assert [colour(browser, panel, 0.5, down) for panel in (0, 1) for down in (0.1, 0.9)] == [
        "red",
        "blue",
        "white",
        "blue",
    ]
    browser.click("#slider", 0.99)
    assert browser.text("#frame").startswith("Frame 3 ")
    assert browser.text("figcaption") == "Before: minimum 0.48, 0 points below -0.001"
    assert colour(browser, 0, 0.5, 0.1) == "blue"
    browser.press("ArrowLeft")
    assert browser.text("figcaption").startswith("Before: minimum 0.345,")
    browser.click("#minimum svg", 0.15)
    assert browser.text("#frame").startswith("Frame 0 ")
    assert "The effective gauge size was 1.25 mm." in browser.text("#method")
    assert browser.evaluate("byId('stressX').checkVisibility()") is False


def test_image_data_has_y_down_with_holes_and_lost_points(browser, tmp_path, pulled):
    data = pulled(length_unit="px")
    data.displacement[1, np.hypot(*(data.points - [8, 2]).T) < 1.1] = np.nan
    data.displacement[2] = np.nan
    shown(browser, tmp_path, data.select(points=np.hypot(*(data.points - [3, 3]).T) > 1.6))
    places = [(0.5, 0.9), (0.8, 0.2), (0.3, 0.3), (0.6, 0.5)]
    assert [colour(browser, 0, *place) for place in places] == ["red", "grey", "empty", "blue"]
    browser.click("canvas", 0.8, 0.2)
    assert browser.text("figcaption") == "Before: here lost"
    browser.click("#slider", 0.66)
    assert browser.text("figcaption").startswith("Before: minimum none")


def test_labels_stay_text(browser, tmp_path, pulled):
    labels = dict.fromkeys(("source", "length_unit", "stress_unit"), HOSTILE)
    data = pulled(protocol=[HOSTILE] * 4, stress=np.arange(8).reshape(4, 2), **labels)
    shown(browser, tmp_path, data, replace(lifted(data), settings={"method": HOSTILE, HOSTILE: [HOSTILE]}))
    for selector in (
        "title",
        "h1",
        "#summary",
        "#frame",
        "#axes",
        "#stressX .legend",
        "#stressY svg",
        "#method",
        "#settings dt",
        "#settings dd",
    ):
        assert HOSTILE in browser.text(selector)
    assert browser.evaluate("[document.scripts.length, document.images.length]") == [2, 0]


def test_doubtful_frames_are_named(browser, tmp_path, pulled):
    data = pulled()
    result = replace(lifted(data, moved=np.array([0, 0.5, 0.001, 0.02])), converged=[1, 1, 0, 1])
    shown(browser, tmp_path, data, result)
    assert "did not converge in frame 2." in browser.text("header")
    assert "more than its noise in frames 1, 3." in browser.text("header")


def test_one_frame_without_diagnostics(browser, tmp_path, pulled):
    data = pulled(frames=1, stress=[[np.nan, 1]])
    shown(browser, tmp_path, data, rough(data))
    assert browser.text("#frame") == "Frame 0 · no axis constrained"


@pytest.mark.parametrize(
    ("frames", "side", "note"), [(2000, 21, "of the 2,000 frames"), (6, 317, "of the 100,489 points")]
)
def test_large_data_makes_a_small_page_that_keeps_the_worst_frame(
    browser, tmp_path, pulled, frames, side, note
):
    data = pulled(frames, side)
    data.displacement[:] += np.random.default_rng(0).normal(scale=0.1 / side, size=data.displacement.shape)
    assert shown(browser, tmp_path, data) < 2.5e6
    assert note in browser.text("#thinning")
    assert browser.text("#frame").startswith("Frame 1 ")
    assert [colour(browser, 0, 0.5, down) for down in (0.1, 0.9)] == ["red", "blue"]
    browser.click("#slider", 0.5)
    browser.press("End")
    assert browser.text("#frame").startswith(f"Frame {frames - 1} ")
    assert (
        browser.evaluate("document.querySelector('#minimum path').getAttribute('d').split('L').length")
        == frames
    )


def test_mistakes_are_refused_and_the_old_page_survives(tmp_path, pulled):
    data, page = pulled(), tmp_path / "page.html"
    page.write_text("old")
    for arguments, cause in [
        ((data, rough(data), tmp_path / "page.h5"), "ends in .html"),
        ((rough(data), data, page), "measured data first"),
        ((data, rough(pulled(frames=3)), page), "4 frames of 441 points with 3"),
        ((data, rough(data).select(points=slice(None, None, -1)), page), "different points"),
    ]:
        with pytest.raises(PgsError, match=cause):
            write_report(*arguments)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
