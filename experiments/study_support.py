"""The support ablation: smooth against PGS data at each kernel radius, on the glove."""

import sys

from studies import figures, scoring
from studies.flags import Flags, main
from studies.runs import Method, Runs
from studies.tables import Study


def run(flags: Flags) -> None:
    runs = Runs("glove", flags)
    methods: dict[str, Method] = {}
    claims = []
    for support in flags.supports:
        smooth, guided = f"Smooth a={support:g}", f"PGS a={support:g}"
        methods[smooth] = runs.paper_method(support=support, beta=0)
        methods[guided] = runs.paper_method(support=support)
        claims.append((guided, smooth))
    methods["Auto"] = runs.main_methods()["Auto"]
    # The paper's best model is that of the widest support.
    widest = f"PGS a={max(flags.supports):g}"
    claims += [(widest, guided) for guided, _ in claims if guided != widest]

    study = Study("support", runs, methods)
    study.figure("errors", figures.errors_figure(study.report(scoring.downstream(runs, methods), claims)))


if __name__ == "__main__":
    sys.exit(main(run, __doc__))
