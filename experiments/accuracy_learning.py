"""Score learnt materials against a simulated truth, and print the accuracy tables of docs/learning.md."""

import dataclasses
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import tyro

from pgs_jax.data import Measurement
from pgs_jax.pno.config import TrainConfig
from pgs_jax.pno.model import Model
from pgs_jax.pno.predict import predict
from pgs_jax.pno.scoring import fibre_error, score
from pgs_jax.pno.training import train
from pgs_jax.simulate.biaxial import simulate_test
from pgs_jax.simulate.config import SimulationConfig
from pgs_jax.smoothing.api import smooth

Study = Literal["seeds", "protocols", "fields", "sheet"]

# Pattern, mean direction and largest departure from it, in degrees.
FIELDS = (("wave", 115, 40), ("random", 50, 50), ("fan", 45, 15), ("fan", 120, 0), ("fan", 160, 80))
TARGETS = {"displacement": 0.025, "stress": 0.03, "fibres": 6.0, "resolution": 0.03, "anisotropy": 0.05}


@dataclass(frozen=True)
class Flags:
    """Train on smoothed noisy data, and score frames that were not trained on against the truth."""

    data: Path | None = None
    """A folder with leaflet_ and sheet_ noise_only.npz and truth.npz. By default both are simulated."""
    studies: tuple[Study, ...] = ("seeds", "protocols", "fields", "sheet")
    """Random splits, held-out protocols, other fibre fields, and the isotropic sheet."""
    seeds: tuple[int, ...] = (0, 1, 2)
    """For the random splits of the leaflet and the sheet."""
    protocols: tuple[str, ...] = ("1:1", "1:0.25", "0.25:1")
    """Each is held out in turn."""
    training: TrainConfig = field(default_factory=lambda: TrainConfig(fibres=True))


@dataclass(frozen=True)
class Case:
    smoothed: Measurement
    truth: Measurement
    fibre_angle: np.ndarray | None


def simulated(**settings) -> Case:
    simulation = simulate_test(SimulationConfig(artefacts=0, **settings))
    return Case(smooth(simulation.measurement), simulation.truth, simulation.fibre_angle)


def specimen(name: str, folder: Path | None) -> Case:
    if folder is None:
        return simulated(specimen=name)
    noisy, truth = (dict(np.load(folder / f"{name}_{kind}.npz")) for kind in ("noise_only", "truth"))
    keys = ("points", "displacement", "time", "protocol", "load_ratio", "stress")
    measured, exact = (Measurement(**{key: arrays[key] for key in keys}) for arrays in (noisy, truth))
    return Case(smooth(measured), exact, truth.get("fibre_angle"))


def resolution_change(model: Model, data: Measurement) -> float:
    """The larger of the mean changes in stress at 16 x 16 and 31 x 31, over the mean stress at 21 x 21."""
    own, *others = (predict(model, data, resolution=nodes).stress for nodes in (21, 16, 31))
    return max(np.abs(other - own).mean() / np.abs(own).mean() for other in others)


def run(name: str, case: Case, config: TrainConfig) -> bool:
    """Print one row, and return whether it meets every target."""
    started = time.process_time()
    model = train(case.smoothed, config)
    seconds = time.process_time() - started
    frames = model.split.held_out if config.hold_out else model.split.test
    data = case.smoothed.select(frames=frames)
    prediction = predict(model, data, reference=case.truth.select(frames=frames))
    errors = score(prediction)
    measures = {
        "displacement": errors.displacement,
        "stress": errors.stress,
        "resolution": resolution_change(model, data.select(frames=slice(None, None, 6))),
    }
    claimed = np.isfinite(prediction.fibre_angle).any()
    if case.fibre_angle is None:
        measures["anisotropy"] = model.anisotropy
        fibres = f"{'one' if claimed else 'none'} claimed, anisotropy {model.anisotropy:.1%}"
    else:
        inner = (model.grid.depth(data.points) > 2.5 * model.grid.spacing).all(axis=-1)
        measures["fibres"] = fibre_error(prediction.fibre_angle, case.fibre_angle)[inner].mean()
        fibres = f"{measures['fibres']:.1f}°"
    met = all(value <= TARGETS[measure] for measure, value in measures.items())
    met = met and not errors.failed and claimed == (case.fibre_angle is not None)
    print(
        f"| {name} | {errors.displacement:.2%} ({errors.baseline_displacement:.2%}) "
        f"| {errors.stress:.2%} ({errors.baseline_stress:.1%}) | {fibres} | {measures['resolution']:.1%} "
        f"| {errors.frames - errors.failed} of {errors.frames} | {seconds:.0f} | {'yes' if met else 'NO'} |",
        flush=True,
    )
    return met


def main(flags: Flags) -> bool:
    def config(**changes) -> TrainConfig:
        return dataclasses.replace(flags.training, **changes)

    print(
        "| Simulated case | Displacement (no learning) | Stress (no learning) | Fibres | Other grids ", end=""
    )
    print("| Converged | CPU s | Targets met |\n|---|---|---|---|---|---|---|---|")
    print(
        "| target | {displacement:.1%} | {stress:.0%} | {fibres:.0f}° | {resolution:.0%} | all | | |".format(
            **TARGETS
        )
    )
    met = []
    if {"seeds", "protocols"} & set(flags.studies):
        leaflet = specimen("leaflet", flags.data)
        for seed in flags.seeds if "seeds" in flags.studies else ():
            met.append(run(f"leaflet, seed {seed}", leaflet, config(seed=seed)))
        for label in flags.protocols if "protocols" in flags.studies else ():
            met.append(run(f"leaflet, {label} held out", leaflet, config(hold_out=(label,))))
    for pattern, mean, variation in FIELDS if "fields" in flags.studies else ():
        case = simulated(fibre_pattern=pattern, fibre_mean_degrees=mean, fibre_variation_degrees=variation)
        met.append(run(f"{pattern} field, {mean}° ± {variation}°", case, flags.training))
    if "sheet" in flags.studies:
        sheet = specimen("sheet", flags.data)
        met += [run(f"sheet, seed {seed}", sheet, config(seed=seed)) for seed in flags.seeds]
    return all(met)


if __name__ == "__main__":
    raise SystemExit(0 if main(tyro.cli(Flags)) else 1)
