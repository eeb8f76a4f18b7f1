"""Read anything that can be read, and write it in another format."""

from collections.abc import Sequence

from pgs_jax.data import Measurement, Progress
from pgs_jax.io.atomic import PathLike, check_not_input
from pgs_jax.io.exports.write import Quantity, check_export, export
from pgs_jax.io.readers.inputs import Inputs
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import DEFAULTS, read_with_notes
from pgs_jax.io.store.kinds import reading_as_data


def convert(
    inputs: Inputs,
    output: PathLike,
    options: ReadOptions = DEFAULTS,
    *,
    quantities: Sequence[Quantity] = (),
    progress: Progress | None = None,
) -> Measurement:
    """Write DIC exports, a table or a result as .h5, .npz, .csv, .mat or .pvd, and return the data.

    Args:
        inputs: as for `read`.
        output: its ending chooses the format. It may not be one of the inputs.
        options: what to read, and what the files do not say.
        quantities: what to add for a result; see `export`.
        progress: called with (files read, files in all).
    """
    check_export(output, quantities=quantities)
    with reading_as_data(inputs) as paths:
        reading = read_with_notes(paths, options, progress=progress)
    check_not_input(output, reading.sources)
    export(reading.data, output, quantities=quantities)
    return reading.data
