"""From the files that a user names to a Measurement."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.io import store
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.options import ReadOptions

Inputs = PathLike | Sequence[PathLike]


def read(inputs: Inputs, options: ReadOptions = ReadOptions()) -> Measurement:  # noqa: B008
    """Read a store, or a plain table with the columns frame, x, y, u, v."""
    path = Path(inputs[0] if isinstance(inputs, Sequence) and not isinstance(inputs, str) else inputs)
    if store.is_store(path):
        return store.load(path)
    table = np.genfromtxt(path, delimiter=",", names=True)
    frames, frame = np.unique(table["frame"], return_inverse=True)
    points, point = np.unique(np.c_[table["x"], table["y"]], axis=0, return_inverse=True)
    displacement = np.full((len(frames), len(points), 2), np.nan)
    displacement[frame, point] = np.c_[table["u"], table["v"]]
    return Measurement(points=points, displacement=displacement, source="table")
