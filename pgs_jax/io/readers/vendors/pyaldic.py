"""pyALDIC's csv. Its positions are pixels with y down. Some versions turn v up, and scale u and v."""

from collections.abc import Sequence

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.frames import Frame

_ROUNDING = 0.01
"""What a file's few digits can make of a ratio."""


def displacement_scale(frames: Sequence[Frame]) -> tuple[float, float]:
    """The factors that make u and v pixels with y down, as far as the files' own strain tells."""
    (along_x, doubt_x), (along_y, doubt_y) = (_slope_over_strain(frames, axis) for axis in (0, 1))
    cure = "--displacement-scale K -K, with K = 1 / um2px, or with K = 1 if none was set"
    ratio, doubt = min((abs(along_x), doubt_x), (abs(along_y), doubt_y), key=lambda each: each[1])
    if abs(ratio - 1) > _ROUNDING + 3 * doubt:
        raise PgsError(
            f"{frames[0].path}: by its own strain, its displacements are not in pixels, as its positions "
            f"are, but about {ratio:.3g} times that. Give {cure}."
        )
    if along_y and abs(ratio - 1) + doubt > 3 * _ROUNDING:
        warn(
            f"{frames[0].path}: u and v were read as pixels, but its own strain only shows that they are "
            f"{ratio - doubt:.2f} to {ratio + doubt:.2f} times that. To be sure, give {cure}."
        )
    if not along_y:
        warn(
            f"{frames[0].path}: u and v were read as pixels with y down. Newer pyALDIC turns v up and scales "
            f"both, and only its strain columns can tell. For those files give {cure}; else 1 1."
        )
    return 1.0, -1.0 if along_y < 0 else 1.0


def _slope_over_strain(frames: Sequence[Frame], axis: int) -> tuple[float, float]:
    """A displacement component's slope along its own axis over the stated strain, and that ratio's doubt.

    They are 0 and infinite if the two are unrelated.
    """
    rows = []
    for frame in frames:
        if frame.strain is not None and frame.displacement is not None:
            known = np.isfinite(frame.strain[:, axis] + frame.displacement[:, axis] + frame.position[:, axis])
            if known.sum() > 3:
                centred, strain = (
                    frame.position[known] - frame.position[known].mean(axis=0),
                    frame.strain[known, axis],
                )
                slope = np.linalg.lstsq(centred, frame.displacement[known, axis])[0][axis]
                # A straight line's slope is the mean of the true one, with most weight in the middle.
                middle = 1.001 * np.max(centred[:, axis] ** 2) - centred[:, axis] ** 2
                rows.append((slope, np.average(strain, weights=middle + 1e-30), strain.std()))
    slopes, strains, spreads = np.reshape(rows, (-1, 3)).T
    if not len(rows) or np.linalg.norm(strains) <= np.linalg.norm(spreads):
        return 0.0, np.inf
    # The strain may be the slope itself, or Green-Lagrange's.
    measures = (strains, np.sqrt(np.maximum(1 + 2 * strains, 0)) - 1)
    ratio, measure = min(
        ((float(slopes @ each / (each @ each)), each) for each in measures),
        key=lambda pair: abs(abs(pair[0]) - 1),
    )
    misfit = float(np.linalg.norm(slopes - ratio * measure) / max(float(np.linalg.norm(slopes)), 1e-300))
    doubt = misfit + 0.05 * float(np.linalg.norm(spreads) / np.linalg.norm(strains))
    return (ratio, abs(ratio) * doubt) if misfit < 0.3 and ratio else (0.0, np.inf)
