"""The beta ablation: how hard to push negative strain out, on the glove."""

import sys

from studies import figures, scoring
from studies.flags import Flags, main
from studies.runs import Runs
from studies.tables import Study


def run(flags: Flags) -> None:
    runs = Runs("glove", flags)
    ablated = {f"beta={beta:g}": runs.paper_method(beta=beta) for beta in sorted({*flags.betas, flags.beta})}
    best = f"beta={flags.beta:g}"
    claims = [(best, label) for label in ablated if label != best]

    study = Study("beta", runs, ablated | {"Auto": runs.main_methods()["Auto"]})
    summary = study.report(scoring.downstream(runs, study.methods), claims)
    study.figure("errors", figures.errors_figure(summary))
    quality = [row for row in scoring.data_quality(runs, ablated) if row["data"] in ablated]
    study.figure("trade_off", figures.trade_off_figure(quality, runs.specimen.measured.length_unit))
    figures.draw_data(study, list(ablated))


if __name__ == "__main__":
    sys.exit(main(run, __doc__))
