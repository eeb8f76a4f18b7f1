"""Gauss-Newton against the paper's Adam schedule, under the paper preset, and how both scale with the frames.

Both solvers run in the same batched loop on the simulated twins. Adam is timed on a subset: one full batch of
the frames that need the optimiser, evenly spread over them. Its time is then scaled to all such frames.
"""

import dataclasses
import multiprocessing
import resource
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro

import pgs_jax as pgs
from pgs_jax.simulate.config import GLOVE_TWIN, LEAFLET_TWIN


@dataclass(frozen=True)
class Flags:
    subset: int = 32
    """Frames that Adam is timed on; 32 fill one batch."""
    repeats: tuple[int, int] = (1, 10)
    """Copies of the glove twin in the short and the long streamed run."""


def timed(data: pgs.Measurement, config: pgs.SmoothConfig) -> tuple[pgs.Smoothed, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pgs.PgsWarning):  # Adam runs out of steps
        return pgs.smooth(data, config), time.perf_counter() - start


def objective(result: pgs.Smoothed) -> np.ndarray:
    losses = result.diagnostics
    return (
        losses["loss_u_after"] / losses["loss_u_before"]
        + 100 * losses["loss_e_after"] / losses["loss_e_before"]
    )


def compare(data: pgs.Measurement, config: pgs.SmoothConfig, count: int) -> dict[str, str]:
    _, first = timed(data, config)
    whole, newton_time = min((timed(data, config) for _ in range(2)), key=lambda run: run[1])
    needy = np.flatnonzero(whole.diagnostics["steps"] > 0)
    chosen = needy[np.linspace(0, len(needy) - 1, count).round().astype(int)]
    subset, adam_config = data.select(frames=chosen), dataclasses.replace(config, solver="adam")
    # The step limit is compiled in, so a run of one step shows what compiling costs in the full run.
    compiled = [timed(subset, dataclasses.replace(adam_config, max_steps=steps))[1] for steps in (1, 2)][1]
    adam, seconds = timed(subset, adam_config)
    steps = adam.diagnostics["steps"]
    # The batch stays full until its last frame stops, so this is the cost with no idle place in any batch.
    adam_time = (seconds - compiled) / (count * steps.max()) * steps.mean() * len(needy)
    newton_steps = whole.diagnostics["steps"][needy].mean()
    worst = np.max(objective(whole.select(frames=chosen)) / objective(adam))
    return {
        "Frames; those that need the optimiser": f"{data.n_frames:,}; {len(needy)}",
        "Mean steps: Gauss-Newton; Adam": f"{newton_steps:.0f}; {steps.mean():,.0f}",
        "Compilation, s: Gauss-Newton; Adam": f"{first - newton_time:.1f}; {compiled:.1f}",
        "Gauss-Newton on all frames, s": f"{newton_time:.2f}",
        f"Adam on {count} frames, s": f"{seconds - compiled:.0f}",
        "Adam scaled to all frames, s": f"{adam_time:.0f}",
        "Ratio": f"{adam_time / newton_time:.0f}",
        "Worst objective, Gauss-Newton over Adam": f"{worst:.6f}",
    }


def stream(source: Path, warm_up: Path, preset: str) -> tuple[float, float]:
    """Seconds after compilation, and this process's peak memory in GB."""
    config = pgs.SmoothConfig(preset=preset)
    pgs.smooth_files(warm_up, source.with_name("out.h5"), config)
    start = time.perf_counter()
    pgs.smooth_files(source, source.with_name("out.h5"), config)
    return time.perf_counter() - start, peak_memory()


def peak_memory() -> float:
    status = Path("/proc/self/status")  # getrusage would report the parent's peak, which Linux hands down
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def main(flags: Flags) -> None:
    glove, leaflet = (pgs.simulate_test(twin).measurement for twin in (GLOVE_TWIN, LEAFLET_TWIN))
    columns = [
        compare(data, pgs.SmoothConfig(preset="paper", constrain=constrain), flags.subset)
        for data, constrain in ((glove, "both"), (leaflet, "dominant"))
    ]
    print("| | Glove, both axes | Leaflet, dominant axis |\n|---|---|---|")
    print(
        *(f"| {name} | {columns[0][name]} | {columns[1][name]} |" for name in columns[0]),
        sep="\n",
        flush=True,
    )

    print("\n| Preset | Frames | Seconds | Growth | Peak GB |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{copies}.h5" for copies in flags.repeats]
        for path, copies in zip(paths, flags.repeats, strict=True):
            pgs.save(glove.select(frames=np.tile(np.arange(glove.n_frames), copies)), path)
        for preset in ("paper", "auto"):
            runs = []
            for path, copies in zip(paths, flags.repeats, strict=True):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    runs.append(pool.apply(stream, (path, paths[0], preset)))
                seconds, memory = runs[-1]
                row = (
                    preset,
                    f"{copies * glove.n_frames:,}",
                    f"{seconds:.1f}",
                    f"{seconds / runs[0][0]:.1f}",
                    f"{memory:.2f}",
                )
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
