"""The window inside the rakes is found, whatever their size, spacing, grey and turn."""

import numpy as np
import pytest
from scipy import ndimage

from pgs_jax.tracking.plan import plan_tracking

HALF, TIPS, SUBSET = 170, 135, 21


def raked(width, spacing, degrees, margin, greys=(20, 90), seed=0):
    """A speckled square under four rakes, and each pixel's place along the square's axes."""
    rng, (background, tine) = np.random.default_rng(seed), greys
    y, x = np.mgrid[-HALF - margin : HALF + margin, -HALF - margin : HALF + margin]
    turned = (x + 1j * y) * np.exp(-1j * np.radians(degrees))
    places = np.stack([turned.real, turned.imag], axis=-1)
    speckle = ndimage.gaussian_filter(rng.normal(size=x.shape), 1.5)
    on_square = np.abs(places).max(axis=-1) < HALF
    picture = np.where(on_square, 130 + 90 * np.tanh(speckle / speckle.std()), background + 0.02 * x)
    for along, across in ((turned.real, turned.imag), (turned.imag, turned.real)):
        off_line = np.abs(across[..., None] - spacing * np.arange(-2, 3)).min(axis=-1)
        picture[(np.abs(along) > TIPS) & (off_line < width / 2)] = tine
    return ndimage.gaussian_filter(picture, 0.5) + rng.normal(0, 1.5, x.shape), places


def reach(picture, places):
    plan = plan_tracking(picture.astype(np.float32), SUBSET, 4, None, None)
    columns, rows = plan.points.astype(int).T
    return plan.region, np.abs(places[rows, columns]).max(axis=0)


@pytest.mark.parametrize(
    ("width", "spacing", "degrees", "margin", "greys"),
    [
        (12, 52, 0, 80, (20, 90)),
        (7, 20, 0, 80, (20, 90)),
        (32, 56, 0, 80, (20, 160)),
        (12, 40, 25, 90, (230, 30)),
        (12, 52, 0, 28, (20, 160)),
    ],
    ids=["usual", "close", "wide", "turned and dark", "stubs"],
)
def test_points_fill_the_window_inside_the_tips(width, spacing, degrees, margin, greys):
    region, farthest = reach(*raked(width, spacing, degrees, margin, greys))
    assert region == "the window inside 4 rakes"
    assert (farthest > TIPS - 1.25 * SUBSET).all() and (farthest < TIPS - SUBSET / 2).all()


def test_a_square_without_tines_is_tracked_to_its_edge():
    region, farthest = reach(*raked(0, 52, 10, 80))
    assert region == "the textured part"
    assert (farthest > HALF - SUBSET).all()


def test_stripes_are_not_taken_for_speckle():
    picture, places = raked(0, 52, 0, 120)
    beside = places[..., 0] > HALF
    picture[beside] += 60 * (1 + np.sin(0.5 * places[beside][:, 1]))
    assert reach(picture, places)[1][0] < HALF
