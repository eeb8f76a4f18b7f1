"""How the default smoothing scales with the points, and its speed beside SciPy's and pyvale's strain windows.

Each measurement runs in a fresh process on a simulated field. pyvale is used if it is installed.
"""

import contextlib
import dataclasses
import importlib.util
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import tyro
from benchmark_solver import peak_memory

import pgs_jax as pgs
from pgs_jax.kinematics import green_lagrange

STEP, NOISE = 5, 0.02


@dataclass(frozen=True)
class Flags:
    sides: tuple[int, int] = (100, 317)
    """Points along a side of the small and the large field."""
    frames: int = 12
    """Of the scaling runs."""
    long_series: int = 1000
    """Frames of the small field in the comparison of speeds."""
    window: int = 9
    """Size of the rivals' strain window, in points."""


def field(
    side: int, frames: int, waves: float = 1.3, faults: float = 0
) -> tuple[pgs.Measurement, np.ndarray]:
    """A ramp of uneven tension, and its last true strain (N, 3). The share `faults` of points is lost."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) * float(STEP)
    k = 2 * np.pi * waves / x.max()
    shape = np.stack(
        [0.1 * x + 0.03 / k * np.sin(k * x) * np.cos(k * y), 0.02 / k * np.sin(k * y) - 0.03 * y], axis=1
    )
    ux, uy = 0.1 + 0.03 * np.cos(k * x) * np.cos(k * y), -0.03 * np.sin(k * x) * np.sin(k * y)
    gradient = np.stack([ux, uy, 0 * x, 0.02 * np.cos(k * y) - 0.03], axis=1).reshape(-1, 2, 2)
    rng = np.random.default_rng(0)
    values = rng.normal(scale=NOISE, size=(frames, *shape.shape))
    for frame, load in zip(values, np.linspace(0, 1, frames), strict=True):
        draw = rng.uniform(size=len(shape))
        frame[draw < faults] = np.nan
        frame[draw > 1 - faults / 10] *= 100
        frame += load * shape
    data = pgs.Measurement(points=np.stack([x, y], axis=1), displacement=values, source="simulated")
    return data, green_lagrange(gradient)


def holed_field(side: int, frames: int) -> tuple[pgs.Measurement, np.ndarray]:
    """Kirsch's plate with a hole under a ramp of tension, with noise blurred over 5 points, and its last
    strain.
    """
    y, x = np.mgrid[:side, :side].reshape(2, -1) * float(STEP)
    points, radius, kappa = np.stack([x, y], axis=1), 0.12 * x.max(), 5 / 3

    def shape(at: np.ndarray) -> np.ndarray:
        z = (at - 0.503 * x.max()) @ [1, 1j]
        phi, slope = (z + 2 * radius**2 / z) / 4, (1 - 2 * radius**2 / z**2) / 4
        psi = -(z + radius**2 / z - radius**4 / z**3) / 2
        u = 0.1 * (kappa * phi - z * slope.conj() - psi.conj())
        return np.stack([u.real, u.imag], axis=1)

    noise = np.random.default_rng(0).normal(scale=5 * NOISE, size=(frames, side + 4, side + 4, 2))
    values = scipy.ndimage.uniform_filter(noise, 5, axes=(1, 2))[:, 2:-2, 2:-2].reshape(frames, -1, 2)
    values += np.linspace(0, 1, frames)[:, None, None] * shape(points)
    values[:, np.linalg.norm(points - 0.503 * x.max(), axis=1) < radius] = np.nan
    gradient = np.stack(
        [(shape(points + step) - shape(points - step)) / 2e-3 for step in 1e-3 * np.eye(2)], axis=2
    )
    return pgs.Measurement(points=points, displacement=values, source="simulated"), green_lagrange(gradient)


def ours(data: pgs.Measurement, window: int) -> np.ndarray:
    return pgs.smooth(data).strain[-1]


def scipy_window(data: pgs.Measurement, window: int) -> np.ndarray:
    """A linear strain window as separable filters: right inside a full grid, wrong at its edges."""
    side, offsets = round(data.n_points**0.5), np.arange(window) - window // 2
    grid = data.displacement.reshape(-1, side, side, 2)
    slope = offsets / np.sum(offsets**2) / STEP
    slopes = [
        scipy.ndimage.uniform_filter1d(scipy.ndimage.correlate1d(grid, slope, axis), window, 3 - axis)
        for axis in (2, 1)
    ]
    return green_lagrange(np.stack(slopes, axis=-1))[-1].reshape(-1, 3)


def pyvale_window(data: pgs.Measurement, window: int) -> None:
    side = round(data.n_points**0.5)
    x, y = data.points.T.reshape(2, side, side)
    u, v = np.moveaxis(data.displacement.reshape(-1, side, side, 2), 3, 0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # importing it writes a log
        import pyvale.dic
        import pyvale.strain

        pyvale.strain.calculate_2d(
            pyvale.dic.Results(ss_x=x, ss_y=y, u_px=u, v_px=v),
            window_size=window,
            strain_formulation="GREEN",
            output_basepath=folder,
            output_binary=True,
            print_level=0,
        )


def measure(method: Callable, window: int, *shape: float) -> dict[str, float]:
    data, truth = field(*shape)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        strain = method(dataclasses.replace(data), window)
        seconds.append(time.perf_counter() - start)
    inner = np.all(
        np.abs(data.points - data.points.mean(axis=0)) < data.points.max() / 2 - window * STEP, axis=1
    )
    error = np.nan if strain is None else np.sqrt(np.nanmean((strain - truth)[inner] ** 2))
    return {"first": seconds[0], "again": seconds[1], "GB": peak_memory(), "error": error}


def apart(*arguments: object) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def main(flags: Flags) -> None:
    small = flags.sides[0]
    print(
        f"| Field, {flags.frames} frames | Points | First run, s | Compiled, s | Growth | Peak GB |\n"
        + "|---" * 6
        + "|"
    )
    for name, waves, faults in (("smooth", 1.3, 0), ("fine detail, 10% lost, 1% wild", None, 0.1)):
        runs = [
            apart(ours, flags.window, side, flags.frames, waves or side / 16, faults) for side in flags.sides
        ]
        for side, run in zip(flags.sides, runs, strict=True):
            growth = run["again"] / runs[0]["again"]
            numbers = (f"{value:.1f}" for value in (run["first"], run["again"], growth, run["GB"]))
            print(f"| {name} | {side**2:,} |", " | ".join(numbers), "|", flush=True)

    methods = {"pgs-jax": ours, "SciPy window": scipy_window}
    if importlib.util.find_spec("pyvale"):
        methods["pyvale"] = pyvale_window
    title = f"{flags.long_series:,} frames of {small**2:,} points"
    print(f"\n| {title} | Frames a second | Compiled | Interior strain error |")
    print("|---" * 4 + "|")
    for name, method in methods.items():
        run = apart(method, flags.window, small, flags.long_series)
        rates = (flags.long_series / run[key] for key in ("first", "again"))
        print("| {} | {:.0f} | {:.0f} | {:.1e} |".format(name, *rates, run["error"]), flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
