"""pydic's .dic file: two lines on the grid, then one line of current positions an image."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.frames import Convention, Export, Frame
from pgs_jax.io.readers.tables.text import Text

CONVENTION = Convention("pydic", "pydic .dic", unit="px", y_down=True, current=True)


def recognise(text: Text, lines: Sequence[str]) -> Export | None:
    grid = [re.fullmatch(r"[-\d.]+\t[-\d.]+\t(\d+)(?:\.0)?\t[\d.]+\s*", line) for line in lines[:2]]
    if len(lines) < 3 or not (grid[0] and grid[1] and re.match(r"[^\t]*[a-zA-Z]\t[-\d.]+,[-\d.]", lines[2])):
        return None
    count = int(grid[0][1]) * int(grid[1][1])
    return Export(text.path, CONVENTION, lambda: _load(text, count))


def _load(text: Text, count: int) -> list[Frame]:
    frames = []
    for number, line in enumerate(islice(text.lines(), 2, None), start=3):
        if not line.strip():
            continue
        try:
            values = line.partition("\t")[2].replace(",", " ").split()
            position = np.array(values, float).reshape(count, 2)
        except ValueError:
            raise PgsError(
                f"{text.path}, line {number}: it does not hold {count} positions. "
                "The file is truncated or damaged: export it again."
            ) from None
        valid, key = np.ones(count, bool), np.arange(count, dtype=float)[:, None]
        frames.append(Frame(path=text.path, position=position, displacement=None, valid=valid, key=key))
    return frames
