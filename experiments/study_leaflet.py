"""The leaflet: seven protocols, each constrained on its dominant axis, STest and the fibre field."""

import sys
from collections.abc import Iterator

import numpy as np
from studies import figures, scoring
from studies.flags import Flags, main
from studies.runs import Runs
from studies.tables import MAIN_CLAIMS, Study

import pgs_jax as pgs
from pgs_jax.report.curves import constrained_axes
from pgs_jax.report.maps import NEGATIVE


def run(flags: Flags) -> None:
    runs = Runs("leaflet", flags)
    study = Study("leaflet", runs, runs.main_methods())
    stest = scoring.least_strain(runs, runs.processed(None)) < 0
    summary = study.report(scoring.downstream(runs, study.methods, stest=stest), MAIN_CLAIMS)
    study.table("protocols", protocols(study, stest))
    study.figure("errors", figures.errors_figure(summary))
    figures.draw_data(study, list(study.methods))

    model, specimen = runs.model(study.methods["PGS"], flags.value("seeds")[0]), runs.specimen
    points = None if specimen.fibre_angle is None else specimen.measured.points
    study.figure("kernel", pgs.figures.kernel_figure(model))
    study.figure("fibres", pgs.figures.fibre_figure(model, points=points, truth=specimen.fibre_angle))


def protocols(study: Study, stest: np.ndarray) -> Iterator[scoring.Row]:
    """Each protocol's constrained axes, and how many of its frames have negative strain on them."""
    runs, measured = study.runs, study.runs.specimen.measured
    labels = np.full(measured.n_frames, "all") if measured.protocol is None else measured.protocol
    axes = constrained_axes(runs.processed(study.methods["PGS"]))
    negative = {
        f"negative_{name}": scoring.least_strain(runs, runs.processed(method)) < NEGATIVE
        for name, method in study.methods.items()
    }
    for label in dict.fromkeys(labels.tolist()):
        frames = labels == label
        constrained = " ".join(np.compress(axes[frames].any(axis=0), ["E11", "E22"]))
        counts = {"frames": frames, "STest": stest, **negative}
        counts = {name: int(marked[frames].sum()) for name, marked in counts.items()}
        yield {"protocol": label, "constrained": constrained, **counts}


if __name__ == "__main__":
    sys.exit(main(run, __doc__))
