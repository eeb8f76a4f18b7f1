"""A virtual biaxial test: what a camera would measure, and the truth behind it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pgs_jax.data import Measurement, Progress, Smoothed, carried_over
from pgs_jax.kinematics import deformation_gradient, green_lagrange
from pgs_jax.simulate import faults
from pgs_jax.simulate.config import SimulationConfig
from pgs_jax.simulate.fibres import fibre_angle
from pgs_jax.simulate.specimen import load_path


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated test.

    Attributes:
        measurement: the displacement with its noise and artefacts, and the exact mean stress.
        truth: the exact displacement, strain and deformation gradient. `diagnostics["load"]` is each frame's
            fraction of the peak travel.
        fibre_angle: (N,) radians from +x towards +y, in [0, pi); None for the sheet.
    """

    measurement: Measurement
    truth: Smoothed
    fibre_angle: np.ndarray | None


def simulate_test(config: SimulationConfig | None = None, *, progress: Progress | None = None) -> Simulation:
    """Run a test by plane-stress finite elements. The same settings give the same numbers."""
    config = config or SimulationConfig()
    x, y = (
        np.linspace(size - window, size + window, count) / 2
        for size, window, count in zip(config.size, config.window, config.grid, strict=True)
    )
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    counts = [len(share) for share in np.array_split(range(config.frames), len(config.protocols))]
    parts = []
    for index, (ratio, count) in enumerate(zip(config.protocols, counts, strict=True)):
        path, load = load_path(config, ratio), _load_history(count, config.cycles)
        patches = faults.artefacts(config, index, points, load)
        parts.append((load, *path.field(x, y, load), path.mean_stress(config.window, load), patches))
        if progress:
            progress(index + 1, len(counts))
    load, displacement, gradient, stress, patches = map(np.concatenate, zip(*parts, strict=True))
    measurement = Measurement(
        points=points,
        displacement=displacement + patches + faults.noise(config, x, y),
        time=np.arange(config.frames) / config.frame_rate,
        protocol=np.repeat([f"{ratio[0]:g}:{ratio[1]:g}" for ratio in config.protocols], counts),
        load_ratio=np.repeat(config.protocols, counts, axis=0),
        stress=stress,
        length_unit="mm",
        stress_unit="kPa",
        y_down=False,
        source=f"simulated {config.specimen}",
    )
    truth = Smoothed(
        **carried_over(measurement),
        displacement=displacement,
        strain=green_lagrange(gradient),
        deformation_gradient=deformation_gradient(gradient),
        diagnostics={"load": load},
        settings={
            "method": "The exact field of a simulated test, from plane-stress finite elements.",
            **{name: np.asarray(value).tolist() for name, value in dataclasses.asdict(config).items()},
        },
    )
    angle = fibre_angle(config, points) % np.pi if config.material.fibre_stiffness else None
    return Simulation(measurement, truth, angle)


def _load_history(frames: int, cycles: int) -> np.ndarray:
    """(frames,) fractions of the peak travel, at a constant speed. The first frame is one step from rest."""
    elapsed = np.arange(1, frames + 1) / frames
    return 1 - np.abs(2 * (elapsed * cycles % 1) - 1) if cycles else elapsed
