"""The tracked region over the reference image, so that a reader can see what was measured."""

import io
from collections.abc import Callable

import numpy as np
from markupsafe import Markup
from PIL import Image, ImageDraw

from pgs_jax.data import Measurement
from pgs_jax.geometry import covered_share, spread_out
from pgs_jax.report.markup import element
from pgs_jax.report.shell import section

_SIDE = 900
_MOST_MARKS = 12_000
_COLOURS = {"outline": "#e7298a", "tracked": "#00c5ff", "lost in some images": "#ffa600"}
_MARKER_RADIUS = 12


def region_section(data: Measurement) -> Markup:
    """Empty for data that holds no image."""
    if data.picture is None or data.picture_extent is None:
        return Markup()
    zoom = _SIDE / max(data.picture.shape)
    size = np.maximum(np.rint(zoom * np.array(data.picture.shape[::-1])), 1).astype(int)
    first, last = data.picture_extent.reshape(2, 2).T
    if np.any(first == last):
        return Markup()
    image = Image.fromarray(data.picture).resize(tuple(size)).convert("RGB")
    _draw(ImageDraw.Draw(image), data, lambda places: (places - first) / (last - first) * size - 0.5)
    image.save(content := io.BytesIO(), "JPEG", quality=85, subsampling=0)
    note = "The reference image, with the tracked points."
    if data.outline is not None and data.subset:
        share = covered_share(data.outline, data.points, data.subset)
        note += f" Their subsets cover {share:.0%} of the specimen."
    legend = element("legend", list(_COLOURS.items())[data.outline is None :])
    shown = element("image", "The tracked region", "jpeg", content.getvalue())
    return section("Tracked region", legend + shown, note)


def _draw(
    canvas: ImageDraw.ImageDraw, data: Measurement, to_pixels: Callable[[np.ndarray], np.ndarray]
) -> None:
    if data.outline is not None:
        for ring in np.split(to_pixels(data.outline), np.flatnonzero(np.isnan(data.outline[:, 0]))):
            canvas.line(ring[~np.isnan(ring[:, 0])].ravel().tolist(), _COLOURS["outline"], width=2)
    lost = data.lost
    sometimes_lost = np.count_nonzero(lost[~lost.all(axis=1)], axis=0) > 0
    shown = spread_out(np.arange(data.n_points), _MOST_MARKS)
    for (x, y), is_lost in zip(to_pixels(data.points[shown]), sometimes_lost[shown], strict=True):
        colour = _COLOURS["lost in some images" if is_lost else "tracked"]
        if data.subset:
            canvas.circle((x, y), 1 if data.n_points > 1500 else 2, fill=colour)
        else:
            canvas.circle((x, y), _MARKER_RADIUS, outline=colour, width=2)
