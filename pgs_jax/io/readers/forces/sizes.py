"""The unloaded size of the specimen that the reference frame shows, by which forces become stress.

A law is stated from the stress-free state, so the size wanted is the rakes' distance at rest. A record's
first row has that only until the specimen lengthens, as tissue does in preconditioning, and the row of the
reference frame has it only if there is no preload. So the nearest moment of rest is looked for.
"""

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.io.readers.forces.records import ForceRecord
from pgs_jax.io.readers.options import ReadOptions

_NEXT_LOADING = 0.1
"""A load that rises again by this share of the record's peak belongs to another cycle."""
_SAME = 0.02
"""Within this share, the first row still holds."""
_DISAGREE = 0.1
"""A real tine's tip reaches about its width past its hole, which took 6% off the distance on a skin."""


def specimen_size(
    record: ForceRecord, force: np.ndarray, options: ReadOptions, row: int, in_image: np.ndarray | None
) -> tuple[float, float] | None:
    """Along x and y in mm: as the user gives it, else from the record, else from the image.

    Args:
        force: (K, 2) the record's, after any tare.
        row: that of the reference frame.
        in_image: (2,) the distance of the rakes' tips in the reference image, in mm.
    """
    if given := options.specimen_size or options.gauge_lengths:
        _compare(in_image, np.array(given), "--specimen-size is")
        return given
    if record.sizes is not None:
        _compare(in_image, record.sizes[row], f"{record.path} has them, at that time, at")
        x, y = _size_at_rest(record, record.sizes, force, row)
    elif in_image is not None:
        x, y = in_image
        warn(
            f"the specimen's size was taken from the rakes in the reference image, {_spelt(in_image)}. "
            "That is good to several percent, and too large if the image is loaded. Give the unloaded "
            "--specimen-size if you know it."
        )
    else:
        return None
    return float(x), float(y)


def _size_at_rest(record: ForceRecord, sizes: np.ndarray, force: np.ndarray, row: int) -> np.ndarray:
    """(2,) of the record's sizes (K, 2)."""
    known = np.flatnonzero(np.isfinite(sizes).all(axis=1) & np.isfinite(force).any(axis=1))
    load = np.linalg.norm(np.nan_to_num(force[known]), axis=1)
    size = sizes[known[_nearest_rest(load, int(np.abs(known - row).argmin()))]] if len(known) else sizes[0]
    if np.abs(size / sizes[0] - 1).max() <= _SAME:
        return sizes[0]
    warn(
        f"{record.path}: the rakes started {_spelt(sizes[0])} apart, but were at {_spelt(size)} when the "
        "specimen was at rest nearest to the reference frame, and that was taken as its size. It was slack "
        "or has lengthened, so --thickness should be that of this state. --specimen-size overrules it."
    )
    return size


def _nearest_rest(load: np.ndarray, start: int) -> int:
    """The sample nearest to `start` with the least load (K,) that is met without passing another loading."""
    reached = []
    for rows in (np.arange(start, -1, -1), np.arange(start, len(load))):
        risen = load[rows] - np.minimum.accumulate(load[rows]) > _NEXT_LOADING * load.max()
        reached.append(rows[: risen.argmax()] if risen.any() else rows)
    rows = np.concatenate(reached)
    # The median size of a third difference is three times the noise.
    noise = np.median(np.abs(np.diff(load, 3))) / 3 if len(load) > 20 else 0.0
    lightest = rows[load[rows] <= load[rows].min() + 2 * noise]
    return int(lightest[np.abs(lightest - start).argmin()])


def _compare(in_image: np.ndarray | None, stated: np.ndarray, source: str) -> None:
    if in_image is not None and np.abs(in_image / stated - 1).max() > _DISAGREE:
        warn(
            f"the rakes are {_spelt(in_image)} apart in the reference image, but {source} {_spelt(stated)}. "
            "Unless a load had stretched that image, --scale or that size is wrong, and every stress is off "
            "if it is the size."
        )


def _spelt(size: np.ndarray) -> str:
    return f"{size[0]:.3g} x {size[1]:.3g} mm"
