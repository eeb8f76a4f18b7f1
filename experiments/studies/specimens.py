"""The data of a study: a simulated twin of one of the paper's tests, or the user's own."""

import dataclasses
import hashlib
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

import pgs_jax as pgs
from pgs_jax.simulate.config import GLOVE_TWIN, LEAFLET_TWIN
from studies.flags import Flags

Name = Literal["glove", "leaflet"]

# Warm-start steps and epochs. The fast preset's epochs are cut, so that all 42 trainings suit one core.
_BUDGET = (400, 2)
_QUICK_BUDGET = (100, 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Specimen:
    """A test, and how the paper treats it. `identity` changes whenever the data does."""

    name: Name
    measured: pgs.Measurement
    truth: pgs.Smoothed | None
    fibre_angle: np.ndarray | None
    identity: dict
    constrain: Literal["dominant", "both", "x", "y"]
    training: pgs.TrainConfig


def load_specimen(name: Name, flags: Flags) -> Specimen:
    training = _training(name, flags)
    if flags.data is None:
        config = _twin(name, flags)
        simulation = _simulated(config)
        measured, truth, angle = simulation.measurement, simulation.truth, simulation.fibre_angle
        identity = {"simulation": dataclasses.asdict(config)}
    else:
        measured, truth, angle = _own(flags), None, None
        identity = {"sha256": _digest(measured)}
    ratios_known = measured.load_ratio is not None and np.isfinite(measured.load_ratio).any()
    return Specimen(
        name=name,
        measured=measured,
        truth=truth,
        fibre_angle=angle,
        identity=identity,
        constrain=flags.constrain or ("dominant" if name == "leaflet" and ratios_known else "both"),
        training=training,
    )


_simulated = cache(pgs.simulate_test)


def _twin(name: Name, flags: Flags) -> pgs.SimulationConfig:
    config = GLOVE_TWIN if name == "glove" else LEAFLET_TWIN
    if flags.quick:
        frames = 40 if name == "glove" else 70
        config = dataclasses.replace(config, frames=frames, cycles=0, grid=(15, 15), cells=16, load_levels=4)
    config = dataclasses.replace(config, tines=flags.tines)
    if flags.frames is not None:
        config = dataclasses.replace(config, frames=flags.frames)
    return config if flags.grid is None else dataclasses.replace(config, grid=(flags.grid, flags.grid))


def _own(flags: Flags) -> pgs.Measurement:
    data = pgs.read(flags.data)
    if isinstance(data, pgs.Smoothed | pgs.Prediction):
        raise pgs.PgsError(f"{flags.data}: it is a result. Give the measured data, from `pgs convert`.")
    if data.stress is None:
        raise pgs.PgsError(
            f"{flags.data}: it has no stress to learn from. "
            "Add it with `pgs convert INPUT --forces FILE --thickness MM -o test.h5`."
        )
    return data


def _training(name: Name, flags: Flags) -> pgs.TrainConfig:
    steps, epochs = _QUICK_BUDGET if flags.quick else _BUDGET if flags.preset == "fast" else (None, None)
    return pgs.TrainConfig(
        fibres=name == "leaflet",
        preset=flags.preset,
        steps=steps if flags.steps is None else flags.steps,
        epochs=epochs if flags.epochs is None else flags.epochs,
        symmetry=flags.symmetry,
        tines=flags.tines,
        train_frames=flags.value("train_frames"),
        validation_frames=flags.value("validation_frames"),
    ).resolved()


def _digest(data: pgs.Measurement) -> str:
    digest = hashlib.sha256()
    for name in (entry.name for entry in dataclasses.fields(data)):
        value = getattr(data, name)
        parts = (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else (value, b"")
        digest.update(repr((name, parts[0])).encode() + parts[1])
    return digest.hexdigest()
