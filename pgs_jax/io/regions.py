"""An image that names the regions of a specimen by grey level."""

from pathlib import Path

import numpy as np

from pgs_jax.data import Measurement, drawn_y_down
from pgs_jax.errors import PgsError
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.pictures import grey_levels_of

_SAME_SHAPE = 0.1
"""How far the logarithms of two aspect ratios may differ."""


def regions_on(data: Measurement, image: PathLike) -> np.ndarray:
    """(N,) the grey level under each point.

    The image lies as the report draws the specimen. It covers the reference image if the data has one, and
    else the box round the points. Points in pixels are also found in an image of the camera's size.
    """
    levels = np.rint(grey_levels_of(Path(image), "--regions")).astype(int)
    size, low, high = np.array(levels.shape[::-1]), data.points.min(axis=0), data.points.max(axis=0)
    box = np.column_stack([low, high])
    box[1] = box[1] if drawn_y_down(data) else box[1, ::-1]
    in_pixels = data.length_unit in ("px", "pixel", "pixels") and np.all((low >= 0) & (high < size))
    if data.picture_extent is not None:
        box = data.picture_extent.reshape(2, 2)
    elif in_pixels:
        box = np.column_stack([np.zeros(2), size]) - 0.5
    (width, height), (columns, rows) = np.abs(box[:, 1] - box[:, 0]), size
    if abs(np.log(width / height * rows / columns)) > _SAME_SHAPE + 2 / size.min():
        covered = (
            "the reference image" if data.picture_extent is not None else "the box round the tracked points"
        )
        raise PgsError(
            f"--regions {image} has {columns} x {rows} pixels, but must cover {covered}, which is "
            f"{width:.4g} x {height:.4g}. Paint it in that shape."
        )
    column, row = (
        np.clip((data.points - box[:, 0]) / (box[:, 1] - box[:, 0]) * size, 0, size - 1).astype(int).T
    )
    return levels[row, column]
