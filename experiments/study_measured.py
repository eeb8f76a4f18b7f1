"""Rough, smooth, PGS and auto data downstream, on two measured specimens: raked skin and a printed square.

Measured data has no truth, and a smoother field is easier to predict. So besides the paper's measure, every
prediction is held against one target: the measured displacement, which the tables call `truth_error`.
"""

import dataclasses
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import tyro
from scipy.interpolate import griddata
from studies import scoring
from studies.flags import Flags, main
from studies.runs import Method, Runs
from studies.tables import MAIN_CLAIMS, Study

import pgs_jax as pgs
from pgs_jax.io.atomic import make_folder

Name = Literal["skin", "printed"]
_AXES_IN_TENSION: dict[Name, Literal["both", "y"]] = {"skin": "both", "printed": "y"}


@dataclass(frozen=True)
class MeasuredFlags:
    data: tyro.conf.Positional[Path]
    """The folder of reference data, which holds photos/skin and printed/uniform.npz."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """The folder. Finished runs in it are reused."""
    specimens: tuple[Name, ...] = ("skin", "printed")
    seeds: tuple[int, ...] = (0, 1, 2)
    """Each picks a split and the first weights."""


def measurement(name: Name, flags: MeasuredFlags) -> pgs.Measurement:
    """The frames that have data. The skin is tracked once, from its last image, where it is unloaded."""
    store = flags.data / "printed" / "uniform.npz" if name == "printed" else flags.output / "skin_tracks.h5"
    if name == "skin" and not store.exists():
        options = pgs.ReadOptions(scale=0.018, thickness=0.5, reference_frame=-1)
        pgs.save(pgs.track(flags.data / "photos" / "skin", options), store)
    data = pgs.load(store)
    return data.select(frames=~data.lost.all(axis=1))


def filled(data: pgs.Measurement) -> pgs.Measurement:
    """With lost values interpolated, since the paper's operator needs a full rectangle."""
    values = data.displacement.copy()
    for field in values:
        for method in ("linear", "nearest"):
            if (lost := np.isnan(field).any(axis=1)).any():
                field[lost] = griddata(data.points[~lost], field[~lost], data.points[lost], method)
    return dataclasses.replace(data, displacement=values)


def runs_of(name: Name, measured: pgs.Measurement, flags: MeasuredFlags) -> Runs:
    """Trainings of the paper's operator, as a homogeneous material, on about half of the frames."""
    pgs.save(filled(measured), store := flags.output / f"{name}_filled.h5")
    settings = Flags(
        output=flags.output,
        data=store,
        seeds=flags.seeds,
        constrain=_AXES_IN_TENSION[name],
        train_frames=20,
        validation_frames=5,
    )
    runs = Runs("glove", settings)
    training = dataclasses.replace(runs.specimen.training, operator="bonds", resolution=21)
    runs.specimen = dataclasses.replace(runs.specimen, name=name, training=training)
    return runs


def scores(runs: Runs, methods: dict[str, Method], measured: pgs.Measurement) -> Iterator[scoring.Row]:
    """For each seed, every method's errors on the frames that none of its models has seen."""
    for seed in runs.flags.value("seeds"):
        models = {label: runs.model(method, seed) for label, method in methods.items()}
        frames = np.array(sorted(set.intersection(*(set(model.split.test) for model in models.values()))))
        for label, method in methods.items():
            prediction = pgs.predict(models[label], runs.processed(method).select(frames=frames))
            errors = scoring.errors_of(prediction, measured.select(frames=frames))
            yield {"data": label, "set": "test", "seed": seed, "free": int(prediction.free.sum()), **errors}


def run(flags: MeasuredFlags) -> None:
    make_folder(flags.output)
    for name in flags.specimens:
        measured = measurement(name, flags)
        runs = runs_of(name, measured, flags)
        methods, claims = runs.main_methods(), list(MAIN_CLAIMS)
        if name == "skin":  # the default leaves both its axes free, so this shows what that choice costs
            methods["Auto, both axes"] = pgs.SmoothConfig(constrain="both")
            claims += [("Auto, both axes", "Auto"), ("Auto, both axes", "PGS")]
        Study(name, runs, methods).report(scores(runs, methods, measured), claims)


if __name__ == "__main__":
    sys.exit(main(run, __doc__, MeasuredFlags))
