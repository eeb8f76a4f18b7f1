"""File-to-file fitting of a classical law."""

from pathlib import Path

from pgs_jax.data import Progress
from pgs_jax.errors import about
from pgs_jax.io.atomic import PathLike, check_not_input
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import DEFAULTS, read_with_notes
from pgs_jax.laws.config import FitConfig
from pgs_jax.laws.fit import fit
from pgs_jax.laws.law import Law
from pgs_jax.workflows.law_files import check_law_path, save_law


def fit_file(
    data: PathLike,
    output: PathLike,
    config: FitConfig | None = None,
    *,
    options: ReadOptions = DEFAULTS,
    model: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress | None = None,
) -> Law:
    """Fit a law to a data file and save it as JSON.

    Args:
        options: what to read, and what the files do not say.
        model: a file from `pgs train`, whose errors join the ranking.
        report: an .html file for the parameters, the ranking, and measured against fitted loads.
    """
    check_law_path(output)
    if report is not None:
        from pgs_jax.report.page import check_report  # matplotlib is slow to load

        check_report(report)
    reading, learnt = read_with_notes(data, options), None
    measurement = reading.data
    if model is not None:
        from pgs_jax.workflows.model_files import load_model  # Flax is slow to load

        learnt = load_model(model)
    for path in filter(None, (output, report)):
        check_not_input(path, [*reading.sources, *([] if model is None else [Path(model)])])
    with about(data):
        law = fit(measurement, config, model=learnt, progress=progress)
    save_law(law, output)
    if report is not None:
        from pgs_jax.report.law_page import write_law_report

        write_law_report(law, measurement, report, Path(data).name)
    return law
