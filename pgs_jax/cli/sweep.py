"""pgs sweep"""

from dataclasses import dataclass, field

import tyro

from pgs_jax.cli.console import InputFiles
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import read
from pgs_jax.smoothing.api import sweep

USAGE = "INPUT..."
COMMON = ("--lengths LENGTH...", "--scale MM_A_PIXEL", "--roi X0 X1 Y0 Y1")


@dataclass(frozen=True)
class Flags:
    """Print how the most uneven frame's strain changes with the gauge length, to choose `smooth --length`."""

    inputs: InputFiles
    """Files, a folder or a glob pattern."""
    lengths: tuple[float, ...]
    """Gauge lengths, in the data's length unit."""
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = field(default_factory=ReadOptions)


def run(flags: Flags) -> None:
    table = sweep(read(flags.inputs, flags.reading), flags.lengths)
    print("".join(f"{name:>13}" for name in table))
    for row in zip(*table.values(), strict=True):
        print("".join(f"{value:>13.4g}" for value in row))
