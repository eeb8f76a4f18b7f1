"""pydic's .dic file: two lines on the grid, then one line of current positions an image."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.frames import Convention, Export, Frame, tracked_frames
from pgs_jax.io.readers.tables.cells import is_number
from pgs_jax.io.readers.tables.text import Text, repaired

CONVENTION = Convention("pydic", "pydic .dic", unit="px", y_down=True, current=True)


def recognise(text: Text, lines: Sequence[str]) -> Export | None:
    grid = [re.fullmatch(r"[-\d.]+\t[-\d.]+\t(\d+)(?:\.0)?\t[\d.]+\s*", line) for line in lines[:2]]
    if len(lines) < 3 or not (grid[0] and grid[1] and re.match(r"[^\t]*[a-zA-Z]\t[-\d.]+,[-\d.]", lines[2])):
        return None
    window = float(number) if is_number(number := lines[0].split()[-1]) else None
    return Export(text.path, CONVENTION, lambda: [replace(frame, subset=window) for frame in _load(text)])


def _load(text: Text) -> list[Frame]:
    """The first image says how many points there are: with feature points, the grid's lines do not."""
    positions: list[np.ndarray] = []
    images = []
    for number, line in enumerate(islice(text.lines(), 2, None), start=3):
        if not line.strip():
            continue
        image, _, values = line.partition("\t")
        count = len(positions[0]) if positions else values.count(",")
        try:
            positions.append(np.array(values.replace(",", " ").split(), float).reshape(count, 2))
        except ValueError:
            raise PgsError(
                f"{text.path}, line {number}: it does not hold {count} positions. "
                "The file is truncated or damaged: export it again."
            ) from None
        images.append(repaired(image))
    return tracked_frames(text.path, np.array(positions), images)
