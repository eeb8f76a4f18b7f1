"""pgs convert"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import InputFiles, print_rows, progress_bar
from pgs_jax.errors import PgsError
from pgs_jax.io.cards.abaqus import calculix_limit
from pgs_jax.io.exports.write import Quantity
from pgs_jax.io.readers.describe import summary
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.workflows.convert import convert

USAGE = "INPUT... -o OUT"
COMMON = (
    "--scale MM_A_PIXEL",
    "--forces FILE",
    "--thickness MM",
    "--specimen-size LX LY",
    "--quantities NAME...",
    "--name NAME",
)


@dataclass(frozen=True)
class Flags:
    """Write DIC files or results in another format, or a fitted law as a solver's card."""

    inputs: InputFiles
    """Files, a folder or a glob pattern."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """Its ending chooses the format: .h5, .npz, .csv, .mat or .pvd (ParaView); for a law, .inp (Abaqus,
    CalculiX), .feb (FEBio) or .mac (Ansys).
    """
    quantities: tuple[Quantity, ...] = ()
    """What to add for a result, at every point; means writes NAME_means.csv with mean strain and stress."""
    bulk_modulus: float | None = None
    """For a card, in MPa. By default 1,000 times the shear modulus or the test's peak stress, if larger."""
    name: str | None = None
    """For a card, the material's name. By default the file's."""
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = field(default_factory=ReadOptions)


def run(flags: Flags) -> None:
    if flags.output.suffix.lower() in (".inp", ".feb", ".mac") or any(
        name.endswith(".json") for name in flags.inputs
    ):
        return _write_card(flags)
    if flags.bulk_modulus is not None or flags.name is not None:
        raise PgsError(
            "--bulk-modulus and --name are for cards. Give an output that ends in .inp, .feb or .mac."
        )
    with progress_bar("reading") as progress:
        data = convert(
            flags.inputs, flags.output, flags.reading, quantities=flags.quantities, progress=progress
        )
    print_rows(summary(data) | {"wrote": str(flags.output)})


def _write_card(flags: Flags) -> None:
    from pgs_jax.workflows.cards import write_card  # other conversions need no JAX
    from pgs_jax.workflows.law_files import load_law

    if len(flags.inputs) != 1:
        raise PgsError("a card is made from one law. Give the file that `pgs fit` wrote.")
    law, thickness = load_law(flags.inputs[0]), flags.reading.thickness
    paths = write_card(
        law, flags.output, bulk_modulus=flags.bulk_modulus, name=flags.name, thickness=thickness
    )
    rows = {"law": law.name, "units": "mm, N, MPa"}
    if flags.output.suffix.lower() == ".inp" and (limit := calculix_limit(law.name, bool(law.relaxation))):
        rows["solver"] = limit
    print_rows(rows | {"wrote": ", ".join(map(str, paths))})
