"""Every speed target, as a ratio of two things that are timed by turns in this one run.

All data is simulated.

Run it with nothing else on the machine. pyvale is used if it is installed.
"""

import importlib.util
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Literal, get_args

import jax
import numpy as np
import tyro
from benchmark_fields import field, holed_field, ours, pyvale_window, scipy_window
from benchmark_solver import peak_memory
from studies.uniform_tests import RUBBER, TISSUE, clean_test

import pgs_jax as pgs
from pgs_jax import programs, threads

Part = Literal["start", "fits", "solvers", "window", "features", "pyvale", "host", "growth", "training"]
Row = tuple[str, str, str, str]
"""What was timed, its ratio, the target, and the seconds behind it."""

ROOT = Path(__file__).resolve().parents[1]
WINDOW, LOST = 9, 0.05


@dataclass(frozen=True)
class Flags:
    parts: tuple[Part, ...] = get_args(Part)
    data: Path | None = None
    """The series for the commands and for training. By default, simulated leaflets of 210 x 441."""
    reference: Path | None = None
    """The folder of reference data, for two more fits and the keloid."""
    side: int = 100
    """Points along a side of the large field."""
    frames: int = 200
    """Of the large field."""
    repeats: int = 3
    """Medians are of so many turns. Adam, pyvale and the first fit are run once."""
    release: str = "ad65859"
    """The commit whose training is the baseline."""


def command(*arguments: object, cache: Path, source: Path = ROOT) -> float:
    """The wall time of a Python command, with only the cache that pgs-jax makes in this folder."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PGS_"))}
    environment |= {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(source)}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, cwd=source, check=True, capture_output=True
    )
    return time.perf_counter() - start


def leaflet(flags: Flags, artefacts: bool = True) -> pgs.Measurement:
    config = pgs.SimulationConfig() if artefacts else pgs.SimulationConfig(artefacts=0)
    return pgs.read(flags.data) if flags.data else pgs.simulate_test(config).measurement


def large(side: int, frames: int, lost: float = 0) -> pgs.Measurement:
    data = field(side, frames)[0]
    data.displacement[np.random.default_rng(1).random(data.lost.shape) < lost] = np.nan
    return data


def timed(work: Callable, *arguments: object) -> float:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pgs.PgsWarning):
        work(*arguments)
    return time.perf_counter() - start


def apart(work: Callable, *arguments: object):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def ratio(title: str, pairs: list[tuple[float, float]], target: str) -> Row:
    above, below = map(median, zip(*pairs, strict=True))
    return title, f"{median(a / b for a, b in pairs):.2f}", target, f"{above:.2f} / {below:.2f}"


def start(flags: Flags, folder: Path) -> Iterator[Row]:
    data, first, following = leaflet(flags), [], []
    pgs.save(data, folder / "first.npz")
    pgs.save(
        data.select(points=np.random.default_rng(0).permutation(data.n_points)[11:]), folder / "next.npz"
    )
    bare = ("-c", "import jax.numpy as j; j.ones(3).sum()")
    for turn in range(flags.repeats):
        cache = folder / f"cache{turn}"
        for name, pairs in (("first.npz", first), ("next.npz", following)):
            seconds = command("-m", "pgs_jax", "smooth", folder / name, "-o", folder / "out.h5", cache=cache)
            pairs.append((seconds, command(*bare, cache=cache)))
    yield ratio("`pgs smooth`, first run ever, over JAX's bare start", first, "5 at most")
    yield ratio("The same on the next specimen, with 11 points fewer", following, "3 at most")


def fits(flags: Flags, folder: Path) -> Iterator[Row]:
    bare, markers = ("-c", "import jax.numpy as j; j.ones(3).sum()"), folder / "markers.npz"
    pgs.save(clean_test(RUBBER, 2, 0), markers)
    first = ("-m", "pgs_jax", "fit", markers, "-o", folder / "law.json")
    pairs = [(command(*first, cache=folder), command(*bare, cache=folder))]
    yield ratio("`pgs fit` of every law, first run ever, over JAX's bare start", pairs, "30 at most")
    cases = [("four markers", clean_test(TISSUE, 2, 1), (), 6)]
    if flags.reference:
        for name, rig, most in (("printed/uniform", (), 12), ("rigs/biotester", ("--tines", 5, 1.3), 40)):
            cases.append((name, pgs.smooth(pgs.load(flags.reference / f"{name}.npz")), rig, most))
    for name, data, rig, most in cases:
        pgs.save(data, folder / "next.npz")
        fit = ("-m", "pgs_jax", "fit", folder / "next.npz", "-o", folder / "law.json", *rig)
        pairs = [(command(*fit, cache=folder), command(*bare, cache=folder)) for _ in range(flags.repeats)]
        yield ratio(f"`pgs fit` of every law to {name}, over JAX's bare start", pairs, f"{most} at most")


def solvers(flags: Flags, folder: Path) -> Iterator[Row]:
    pgs.save(leaflet(flags), folder / "first.npz")
    smooth = ("-m", "pgs_jax", "smooth", folder / "first.npz", "-o", folder / "out.h5", "--preset", "paper")
    command(*smooth, cache=folder)
    adam = command(*smooth, "--solver", "adam", cache=folder)
    pairs = [(adam, command(*smooth, cache=folder)) for _ in range(flags.repeats)]
    yield ratio("Paper preset, whole command, Adam over cached Gauss-Newton", pairs, "10 at least")


def window(flags: Flags, folder: Path) -> Iterator[Row]:
    whole = large(flags.side, flags.frames)
    for title, lost, target in (
        ("Large field, compiled, over a 9 x 9 SciPy window", 0, 5),
        ("The same with 5% lost", LOST, 10),
    ):
        data = large(flags.side, flags.frames, lost)
        turns = range(1 + 2 * flags.repeats)
        pairs = [(timed(ours, data, WINDOW), timed(scipy_window, whole, WINDOW)) for _ in turns]
        yield ratio(title, pairs[1:], f"{target} at most")


def features(flags: Flags, folder: Path) -> Iterator[Row]:
    whole = large(flags.side, flags.frames)

    def window_time() -> float:
        """So short a run is easily disturbed, which would flatter us."""
        return median(timed(scipy_window, whole, WINDOW) for _ in range(5))

    cases = [
        (
            "A hole, with noise blurred over 5 points, over the SciPy window",
            holed_field(flags.side, flags.frames)[0],
            20,
        )
    ]
    if flags.reference:
        cases.append(
            (
                "The measured keloid, for as many values",
                pgs.load(flags.reference / "skin" / "keloid.npz"),
                200,
            )
        )
    for title, data, most in cases:
        share = data.lost.size / whole.lost.size
        pairs = [(timed(ours, data, WINDOW), share * window_time()) for _ in range(1 + flags.repeats)]
        yield ratio(title, pairs[1:], f"{most} at most")


def later_call(method: Callable, side: int, frames: int) -> float:
    data = holed_field(side, frames)[0]
    return [timed(method, data, WINDOW) for _ in range(2)][-1]


def first_call(method: Callable, side: int, frames: int, lost: float) -> float:
    """In a fresh process, with the imports done and no cache."""
    jax.config.update("jax_enable_compilation_cache", False)
    if method is pyvale_window:
        method(large(2 * WINDOW, 1), WINDOW)
    else:
        importlib.import_module("pgs_jax.smoothing.api")
    return timed(method, large(side, frames, lost), WINDOW)


def pyvale(flags: Flags, folder: Path) -> Iterator[Row]:
    if not importlib.util.find_spec("pyvale"):
        yield "pyvale is not installed", "", "", ""
        return
    theirs, own = (apart(later_call, each, flags.side, flags.frames) for each in (pyvale_window, ours))
    yield ratio("pyvale's Green strain over ours, compiled, with the hole", [(theirs, own)], "2 at least")
    for title, lost, target in (
        ("pyvale's over our first call, on the plain field", 0, 2),
        ("The same with 5% lost", LOST, 1),
    ):
        theirs, own = (
            apart(first_call, each, flags.side, flags.frames, lost) for each in (pyvale_window, ours)
        )
        yield ratio(title, [(theirs, own)], f"{target} at least")


def host_times(data: pgs.Measurement, repeats: int) -> list[tuple[float, float]]:
    """The host's seconds and all seconds, when nothing overlaps: one thread, which waits for each program."""
    call, inside = programs.Program.__call__, []

    def waited_for(*arguments, **static):
        start = time.perf_counter()
        result = jax.block_until_ready(call(*arguments, **static))
        inside.append(time.perf_counter() - start)
        return result

    threads._MOST, programs.Program.__call__, pairs = 1, waited_for, []
    for _ in range(1 + repeats):
        inside.clear()
        seconds = timed(pgs.smooth, data)
        pairs.append((seconds - sum(inside), seconds))
    return pairs[1:]


def host(flags: Flags, folder: Path) -> Iterator[Row]:
    cases = {
        "the leaflet": leaflet(flags),
        "the large field": large(flags.side, flags.frames),
        "the large field with 5% lost": large(flags.side, flags.frames, LOST),
    }
    for name, data in cases.items():
        yield ratio(
            f"The host's share of compiled smoothing, {name}",
            apart(host_times, data, flags.repeats),
            "0.15 at most",
        )


def compiled_time(side: int, frames: int, repeats: int) -> tuple[float, float]:
    data = large(side, frames)
    return median([timed(pgs.smooth, data) for _ in range(1 + repeats)][1:]), peak_memory()


def growth(flags: Flags, folder: Path) -> Iterator[Row]:
    frames = flags.frames
    base = apart(compiled_time, flags.side, frames, flags.repeats)[0]
    for name, size in (
        ("points", (round(flags.side * 10**0.5), frames)),
        ("frames", (flags.side, 10 * frames)),
    ):
        seconds, memory = apart(compiled_time, *size, flags.repeats)
        title = f"The large field with ten times the {name}; peak {memory:.1f} GB"
        yield ratio(title, [(seconds, base)], "11 at most, in 4 GB")


def training(flags: Flags, folder: Path) -> Iterator[Row]:
    archive = subprocess.run(
        ["git", "archive", flags.release, "pgs_jax"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        yield f"Training needs a clone that has {flags.release}", "", "", ""
        return
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    data = leaflet(flags, artefacts=False)
    keys = ("points", "displacement", "protocol", "load_ratio", "stress")
    np.savez(folder / "raw.npz", **{key: getattr(data, key) for key in keys})
    # Both learn from one file, which only the release can write for both.
    smoothed = folder / "smooth.h5"
    command(
        "-m", "pgs_jax", "smooth", folder / "raw.npz", "-o", smoothed, cache=folder, source=folder / "release"
    )
    sources = {folder / "new.h5": ROOT, folder / "old.h5": folder / "release"}
    first, cached, errors = [], [], []
    for turn in range(flags.repeats):
        train, cache = ("-m", "pgs_jax", "train", smoothed, "--fibres"), folder / f"cache{turn}"
        new, old = (command(*train, "-o", path, cache=cache, source=code) for path, code in sources.items())
        first.append((new, old))
        cached.append((command(*train, "-o", folder / "again.h5", cache=cache), old))
    yield ratio(f"`pgs train --fibres`, first run ever, over {flags.release}", first, "0.5 at most")
    yield ratio("The same once code is cached", cached, "0.5 at most")
    for model in map(pgs.load_model, sources):
        errors.append(pgs.score(pgs.predict(model, pgs.load(smoothed).select(frames=model.split.test))))
    for name in ("displacement", "stress"):
        new, old = (getattr(each, name) for each in errors)
        yield (
            f"Its {name} error on the test frames, {new:.2%}, over that release's",
            f"{new / old:.2f}",
            "1.2 at most",
            "",
        )


def main(flags: Flags) -> None:
    print("| Work | Ratio | Target | Seconds |\n|---|---|---|---|")
    for part in (start, fits, solvers, window, features, pyvale, host, growth, training):
        if part.__name__ in flags.parts:
            with tempfile.TemporaryDirectory() as folder:
                for row in part(flags, Path(folder)):
                    print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
