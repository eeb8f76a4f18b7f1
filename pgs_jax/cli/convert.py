"""pgs convert"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import InputFiles, print_rows, progress_bar
from pgs_jax.io.exports.write import Quantity
from pgs_jax.io.readers.describe import summary
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.workflows.convert import convert


@dataclass(frozen=True)
class Flags:
    """Write DIC files or results in another format."""

    inputs: InputFiles
    """Files, a folder or a glob pattern."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """Its ending chooses the format: .h5, .npz, .csv, .mat or .pvd (ParaView)."""
    quantities: tuple[Quantity, ...] = ()
    """What to add for a result, at every point; means writes NAME_means.csv with mean strain and stress."""
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = field(default_factory=ReadOptions)


def run(flags: Flags) -> None:
    with progress_bar("reading") as progress:
        data = convert(
            flags.inputs, flags.output, flags.reading, quantities=flags.quantities, progress=progress
        )
    print_rows(summary(data) | {"wrote": str(flags.output)})
