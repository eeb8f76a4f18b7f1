"""Rough, smooth and PGS data downstream on the glove, with transfer to other grids and to a body force."""

import sys

import numpy as np
from studies import figures, scoring
from studies.flags import Flags, main
from studies.runs import Runs
from studies.tables import MAIN_CLAIMS, Study

import pgs_jax as pgs

_WINDOW = 6.0  # the paper's, in the millimetres that its cosines take


def run(flags: Flags) -> None:
    runs = Runs("glove", flags)
    study = Study("glove", runs, runs.main_methods())
    rows = [*scoring.downstream(runs, study.methods), *scoring.transfer(runs, study.methods)]
    study.figure("errors", figures.errors_figure(study.report(rows, MAIN_CLAIMS)))
    figures.draw_data(study, list(study.methods))

    for label in ("PGS", "Auto"):
        model = runs.model(study.methods[label], flags.value("seeds")[0])
        response = body_force_response(model, flags.body_force)
        study.figure(f"kernel_{label.lower()}", pgs.figures.kernel_figure(model))
        study.figure(f"body_force_{label.lower()}", figures.body_force_figure(*response))


def body_force_response(model: pgs.Model, amplitude: float) -> tuple[np.ndarray, pgs.Prediction]:
    """The force b = (cos x1 cos x2, 0) as (N, 2), and the equilibrium under it with the collar at rest.

    x is taken from the window's corner, and scaled so that its longer side is the paper's.
    """
    points = model.grid.nodes
    along_x = np.cos((points - model.grid.lower) * _WINDOW / model.grid.size.max()).prod(axis=1)
    force = amplitude * along_x[:, None] * (1, 0)
    rest = pgs.Measurement(
        points=points, displacement=[0 * points], length_unit=model.length_unit, y_down=model.y_down
    )
    return force, pgs.predict(model, rest, body_force=force)


if __name__ == "__main__":
    sys.exit(main(run, __doc__))
