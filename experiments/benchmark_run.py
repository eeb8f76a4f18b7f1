"""`pgs run` as whole commands: thirty simulated marker specimens over one, and a BioTester's folder.

Run it with nothing else on the machine. Compiled code is cached by a first, untimed run.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from studies.marker_batch import group_error, write_batch

import pgs_jax as pgs


@dataclass(frozen=True)
class Flags:
    reference: Path | None = None
    """The folder of reference data, for the BioTester's pictures."""
    specimens: int = 30


def command(*arguments: object, cache: Path) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PGS_"))}
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, child.returncode, usage = os.wait4(child.pid, 0)
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def markers(count: int, root: Path) -> None:
    truth = write_batch(root, count, broken=(3, count - 2))
    run = ("-m", "pgs_jax", "run", "--specimen-size", 10, 10, "--loads", "mean")
    one = [
        command(*run, "-o", root / f"one{k}", "--thickness", 0.5, root / "test0", cache=root)[0]
        for k in range(3)
    ]
    many = command(*run, "-o", root / "out", "--specimens", root / "specimens.csv", cache=root)[0]
    again = command(*run, "-o", root / "out", "--specimens", root / "specimens.csv", cache=root)[0]
    cards = len(list((root / "out").glob("*/card.inp")))
    print(
        f"{count} specimens, {cards} cards: {many / min(one):.1f} times one ({many:.1f} / {min(one):.1f} s)"
    )
    print(f"the same again: {again:.1f} s")
    for name, members in truth.items():
        law = pgs.load_law(root / "out" / "groups" / name / "law.json")
        print(f"{name}: {group_error(law, members):.2%} from its mean response")


def pictures(reference: Path, root: Path) -> None:
    run = ("-m", "pgs_jax", "run", reference / "images" / "biotester", "--scale", 0.025, "--thickness", 0.3)
    for turn in ("first run ever", "code cached"):
        seconds, memory = command(*run, "--tines", 5, 1.3, "-o", root / turn, cache=root / "pictures")
        bare = np.median(
            [command("-c", "import jax.numpy as j; j.ones(3).sum()", cache=root)[0] for _ in range(3)]
        )
        print(
            f"BioTester, {turn}: {seconds / bare:.0f} times JAX's start ({seconds:.1f} / {bare:.2f} s), "
            f"{memory:.2f} GB"
        )
    law, truth = (
        pgs.load_law(root / turn / "biotester" / "law.json"),
        np.load(reference / "rigs" / "biotester_truth.npz"),
    )
    miss = law.stress(truth["deformation_gradient"]) - truth["long_term_stress"]
    print(f"relaxed stress field {np.linalg.norm(miss) / np.linalg.norm(truth['long_term_stress']):.1%} off")
    print(f"fibres {abs(law.parameters['angle'] - np.degrees(truth['fibre_angle'].mean())):.1f} degrees off")


def main(flags: Flags) -> None:
    with tempfile.TemporaryDirectory() as folder:
        markers(flags.specimens, Path(folder))
        if flags.reference:
            pictures(flags.reference, Path(folder))


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
