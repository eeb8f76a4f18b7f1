"""pgs track"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import print_rows, progress_bar
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.workflows.track import TrackConfig, track_files

USAGE = "PICTURES... -o OUT"
COMMON = (
    "--scale MM_A_PIXEL",
    "--thickness MM",
    "--reference-frame N",
    "--subset PX",
    "--step PX",
    "--roi X0 X1 Y0 Y1",
    "--mask PICTURE",
    "--forces FILE",
)


@dataclass(frozen=True)
class Flags:
    """Measure displacement from one camera's pictures. With no other flag, all is chosen from the speckle."""

    pictures: Annotated[tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="PICTURES...")]
    """TIFF, PNG, JPEG or BMP files, their folder, a glob pattern or a video. A force file there is joined."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """Its ending chooses the format: .h5, .npz, .csv, .mat or .pvd (ParaView). A killed run resumes."""
    tracking: tyro.conf.OmitArgPrefixes[TrackConfig] = field(default_factory=TrackConfig)
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = field(default_factory=ReadOptions)


def run(flags: Flags) -> None:
    with progress_bar("tracking") as progress:
        rows = track_files(
            flags.pictures, flags.output, flags.reading, **vars(flags.tracking), progress=progress
        )
    print_rows(rows)
