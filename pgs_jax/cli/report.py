"""pgs report"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import print_rows
from pgs_jax.workflows.report import report_file


@dataclass(frozen=True)
class Flags:
    """Make the offline HTML page of a stored result."""

    result: tyro.conf.Positional[Path]
    """A file that `pgs smooth` wrote."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """The page, such as report.html."""
    measured: Path | None = None
    """The data that it was made from, for maps of the strain before smoothing."""


def run(flags: Flags) -> None:
    report_file(flags.result, flags.output, measured=flags.measured)
    print_rows({"wrote": str(flags.output)})
