"""How to read DIC files: what the files themselves do not say."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pgs_jax.errors import PgsError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What to read, and what the files do not say themselves."""

    format: str = "auto"
    """The program that wrote the files: table, cellscale, vic, gom, nodemap, davis, matchid, dice, ncorr,
    istra4d, opencorr, pyvale, pydic, mudic, sundic or spam. By default it is detected from the content."""
    columns: tuple[str, ...] = ()
    """Read any table: ROLE=COLUMN pairs, such as x=X0 y=Y0 u=dX v=dY frame=Step. COLUMN is a header or a
    number from 1. Other roles: z, w, id, time, protocol, valid, p11, p22, ratio_x, ratio_y."""
    coordinates: Literal["auto", "reference", "current"] = "auto"
    """Whether x, y are undeformed (reference) or deformed (current) positions. By default two frames settle
    it, or else the format's convention."""
    decimal: Literal["auto", "point", "comma"] = "auto"
    """The decimal mark of text files."""
    encoding: str | None = None
    """The encoding of text files. By default UTF-8, UTF-16 or Windows-1252 is detected."""
    sheet: str | None = None
    """The sheet of an .xlsx workbook, when several hold data."""
    scale: float | None = None
    """Multiply positions and displacements by this, such as millimetres per pixel."""
    length_unit: str | None = None
    """The length unit after --scale (mm by default), or that of a file which names none."""
    y_axis: Literal["auto", "up", "down"] = "auto"
    """Which way the file's y points, for figures. No number is changed."""
    plane: Literal["keep", "fit"] = "keep"
    """Stereo data: keep the file's x and y, or rotate every frame into its best-fit plane."""
    frames: str | None = None
    """Frames to keep, counted from 0: numbers and START:STOP:STEP ranges, such as 0,10:50:2."""
    roi: tuple[float, float, float, float] | None = None
    """Keep the points inside XMIN XMAX YMIN YMAX, in reference positions after --scale."""
    frame_rate: float | None = None
    """Frames a second, to give times to an export that has none. The first frame is at time 0."""
    forces: Path | None = None
    """A force file (CellScale LabJoy, a DaVis or MatchID load log, any table), joined to frames by time."""
    force_columns: tuple[str, ...] = ()
    """ROLE=COLUMN pairs for the force file, such as time=t fx=Load. Roles: time, fx, fy, protocol."""
    force_unit: str | None = None
    """The unit of forces whose header names none: uN, mN, N, kN, gf, kgf or lbf."""
    force_axis: Literal["x", "y"] | None = None
    """The axis along which a single force channel pulls."""
    thickness: float | None = None
    """The unloaded specimen's thickness in mm. It turns forces into stress, in kPa."""
    gauge_lengths: tuple[float, float] | None = None
    """The unloaded specimen's size along x and y in mm: P11 = Fx / (LY thickness). By default the first rake
    separations of a CellScale force file."""
    time_offset: float = 0.0
    """Seconds added to frame times to put them on the force file's clock."""

    def __post_init__(self) -> None:
        sizes = {"scale": self.scale, "thickness": self.thickness, "frame-rate": self.frame_rate}
        lengths = [("gauge-lengths", length) for length in self.gauge_lengths or ()]
        for flag, value in [*sizes.items(), *lengths]:
            if value is not None and not 0 < value < math.inf:
                raise PgsError(f"--{flag} is {value}. Give a positive, finite number.")
        if not math.isfinite(self.time_offset):
            raise PgsError(f"--time-offset is {self.time_offset}. Give a finite number of seconds.")
        if self.roi is not None and not (self.roi[0] < self.roi[1] and self.roi[2] < self.roi[3]):
            raise PgsError(f"--roi {self.roi} is empty. Give XMIN XMAX YMIN YMAX, each minimum first.")
