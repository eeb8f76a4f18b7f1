"""Processed data, models and scores: each made once, and kept under a name that hashes all it depends on."""

import dataclasses
import hashlib
import json
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import pgs_jax as pgs
from pgs_jax.io.atomic import atomic_output, make_folder
from studies.flags import Flags
from studies.specimens import Name, load_specimen

Method = pgs.SmoothConfig | None
"""How data is processed. None is the paper's "rough": the measurement as it is."""


class Runs:
    """The work on one specimen, in the folder `runs` that all studies share."""

    def __init__(self, name: Name, flags: Flags) -> None:
        self.flags, self.specimen = flags, load_specimen(name, flags)
        self.folder = make_folder(flags.output / "runs")
        self._processed: dict[Method, pgs.Smoothed] = {}

    def paper_method(self, *, support: float | None = None, beta: float | None = None) -> pgs.SmoothConfig:
        """PGS as in the paper. With beta 0 it is the paper's "smooth"."""
        beta = self.flags.beta if beta is None else beta
        return pgs.SmoothConfig(
            preset="paper",
            support=float(self.flags.support if support is None else support),
            beta=float(beta),
            constrain=self.specimen.constrain if beta else "none",
        )

    def main_methods(self) -> dict[str, Method]:
        """The paper's three kinds of data, and ours."""
        return {
            "Rough": None,
            "Smooth": self.paper_method(beta=0),
            "PGS": self.paper_method(),
            "Auto": pgs.SmoothConfig(),
        }

    def processed(self, method: Method) -> pgs.Smoothed:
        def make(path: Path) -> None:
            measured = self.specimen.measured
            result = pgs.rough(measured) if method is None else pgs.smooth(measured, method)
            pgs.save(dataclasses.replace(result, strain_std=None, deformation_gradient=None), path)

        if method not in self._processed:
            self._processed[method] = pgs.load(self._once("data", ".h5", make, method))
        return self._processed[method]

    def model(self, method: Method, seed: int) -> pgs.Model:
        def make(path: Path) -> None:
            pgs.save_model(pgs.train(data, config), path)

        data, config = self.processed(method), dataclasses.replace(self.specimen.training, seed=seed)
        return pgs.load_model(self._once("model", ".h5", make, method, training=dataclasses.asdict(config)))

    def scores(self, method: Method, model: pgs.Model, score: Callable[[], dict], **what: Any) -> dict:
        """The numbers that `score` gives for a model. `what` must say all else that they depend on."""

        def make(path: Path) -> None:
            write_json(score(), path)

        path = self._once("scores", ".json", make, method, training=dataclasses.asdict(model.config), **what)
        return json.loads(path.read_text(encoding="utf-8"))

    def _once(
        self, kind: str, suffix: str, make: Callable[[Path], None], method: Method, **more: Any
    ) -> Path:
        """The file for these settings, made if it is absent. Its settings and warnings go beside it."""
        settings = {
            "code": code_digest(),
            "data": self.specimen.identity,
            "smoothing": method and dataclasses.asdict(method),
            **more,
        }
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
        path = self.folder / f"{kind}-{digest}{suffix}"
        record = self.folder / f"{kind}-{digest}.settings.json"
        if not (path.exists() and record.exists()):
            seed = f", seed {more['training']['seed']}" if "training" in more else ""
            print(f"{self.specimen.name}, {_described(method)}{seed}: making {path.name}", file=sys.stderr)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pgs.PgsWarning)
                make(path)
            doubts = [str(each.message) for each in caught]
            for doubt in doubts:
                print(f"  warning: {doubt}", file=sys.stderr)
            write_json(settings | {"warnings": doubts}, record)
        return path


@cache
def code_digest() -> str:
    """Of the sources that the numbers come from, so that runs of another version are not reused."""
    sources = [*sorted(Path(pgs.__file__).parent.rglob("*.py")), Path(__file__).with_name("scoring.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def write_json(content: dict, path: Path) -> None:
    with atomic_output(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, default=str) + "\n", encoding="utf-8")


def _described(method: Method) -> str:
    if method is None:
        return "rough"
    return "auto" if method.preset == "auto" else f"support {method.support:g}, beta {method.beta:g}"
