"""A large simulated part beside FElupe and CalculiX, a part ten times as large, and bonds on a fine grid.

The part is a clamped neo-Hookean strip with a hole, in quadratic triangles, pulled by 30% in ten steps. Each
solve is a fresh process with nothing cached, so ours includes compiling. A peer that is not installed is left
out. Run it with nothing else on the machine.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import tyro

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES
from pgs_jax.simulate.part import LENGTH, as_abaqus_input, strip_with_a_hole

Part = Literal["felupe", "calculix", "growth", "bonds"]
TRAVEL, STEPS, C10 = 7.2, 10, 0.15

OURS = f"""
import numpy as np, pgs_jax as pgs
move = dict(FIXED=(0, 0), PULLED=({TRAVEL}, 0))
found = pgs.predict_file("law.json", "part.inp", "out.h5", thickness=1, move=move)
print(found.force[-1, 0])
"""
FELUPE = f"""
import felupe as fem, numpy as np
stored = np.load("part.npz")
mesh = fem.Mesh(stored["points"], stored["cells"], "triangle6")
field = fem.FieldContainer([fem.Field(fem.RegionQuadraticTriangle(mesh), dim=2)])

def parts(F):
    J = F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]
    return np.array([[F[1, 1], -F[1, 0]], [-F[0, 1], F[0, 0]]]) / J, J**-2

def stress(x):
    back, thinning = parts(x[0])
    return [2 * {C10} * (x[0] - thinning * back), x[-1]]

def elasticity(x):
    back, thinning = parts(x[0])
    unit = np.einsum("ik,jl->ijkl", np.eye(2), np.eye(2))[..., None, None]
    return [2 * {C10} * (unit + thinning * (2 * fem.math.dya(back, back) + fem.math.cdya_il(back, back)))]

solid = fem.SolidBody(fem.Material(stress, elasticity), field)
left, right = (np.isclose(mesh.points[:, 0], end) for end in (0, {LENGTH}))
held = dict(
    left=fem.Boundary(field[0], mask=left),
    side=fem.Boundary(field[0], mask=right, skip=(1, 0)),
    move=fem.Boundary(field[0], mask=right, skip=(0, 1)),
)
ramp = {{held["move"]: np.linspace(0, {TRAVEL}, {STEPS + 1})[1:]}}
fem.Job([fem.Step([solid], ramp, held)]).evaluate(verbose=0)
print(solid.results.force.toarray().reshape(-1, 2)[right, 0].sum())
"""
CALCULIX = f"""*INCLUDE, INPUT=part.inp
*MATERIAL, NAME=RUBBER
*HYPERELASTIC, NEO HOOKE
{C10}, {2 / (2000 * C10)}
*SOLID SECTION, ELSET=PART, MATERIAL=RUBBER
1
*STEP, NLGEOM
*STATIC
{1 / STEPS}, 1, 1e-4, {1 / STEPS}
*BOUNDARY
FIXED, 1, 2
PULLED, 2, 2
PULLED, 1, 1, {TRAVEL}
*NODE PRINT, NSET=PULLED, TOTALS=ONLY
RF
*END STEP
"""
BONDS = """
import warnings, numpy as np, pgs_jax as pgs
warnings.simplefilter("ignore")
found = pgs.predict(pgs.load_model("model.h5"), pgs.load("frames.h5"), resolution=101)
assert found.converged.all() and found.settings["grid"] == [101, 101]
print(pgs.score(found).stress)
"""


@dataclass(frozen=True)
class Flags:
    parts: tuple[Part, ...] = get_args(Part)
    nodes: int = 20_000
    felupe: Path = Path(sys.executable)
    """A Python that has FElupe."""


def write_part(folder: Path, count: int) -> int:
    """As part.inp and part.npz. Returns its number of nodes, which is about this count."""
    mesh = strip_with_a_hole(count)
    np.savez(folder / "part.npz", points=mesh.points, cells=mesh.cells[0])
    (folder / "part.inp").write_text(as_abaqus_input(mesh))
    return len(mesh.points)


def measured(folder: Path, *command: object) -> tuple[float, float, str]:
    """A process's seconds, its peak memory in GB, and what it printed."""
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    settings["OMP_NUM_THREADS"] = str(os.cpu_count())
    started = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), cwd=folder, env=settings, stdout=subprocess.PIPE, text=True
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed:\n{printed[-2000:]}")
    return time.perf_counter() - started, usage.ru_maxrss / 1e6, printed


def main(flags: Flags) -> None:
    print("| Solve | Seconds | Over ours | Peak GB | Result |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder, base = Path(scratch), None

        def row(name: str, seconds: float, memory: float, result: str) -> None:
            ratio = f"{seconds / base:.1f}" if base else ""
            print(f"| {name} | {seconds:.1f} | {ratio} | {memory:.2f} | {float(result):.4g} |", flush=True)

        tested = {"major": (1.0, 3.0), "minor": (0.5, 1.0)}
        law = pgs.Law(
            energy=ENERGIES["neo-hookean"], parameters={"C10": C10}, stress_unit="MPa", stretch_range=tested
        )
        pgs.save_law(law, folder / "law.json")
        if set(flags.parts) - {"bonds"}:
            count, ours = write_part(folder, flags.nodes), measured(folder, sys.executable, "-c", OURS)
            base = ours[0]
            row(f"ours, {count:,} nodes", *ours)
        if "felupe" in flags.parts and (
            flags.felupe != Path(sys.executable) or importlib.util.find_spec("felupe")
        ):
            row("FElupe", *measured(folder, flags.felupe, "-c", FELUPE))
        if "calculix" in flags.parts and shutil.which("ccx"):
            (folder / "job.inp").write_text(CALCULIX)
            seconds, memory, _ = measured(folder, "ccx", "job")
            row("CalculiX", seconds, memory, re.split(r"\s+", (folder / "job.dat").read_text().strip())[-3])
        if "growth" in flags.parts:
            count = write_part(folder, 10 * flags.nodes)
            row(f"ours, {count:,} nodes", *measured(folder, sys.executable, "-c", OURS))
        if "bonds" in flags.parts:
            test = pgs.simulate_test(pgs.SimulationConfig(frames=35, artefacts=0, noise=0)).truth
            pgs.save_model(pgs.train(test, pgs.TrainConfig(fibres=True, epochs=0)), folder / "model.h5")
            pgs.save(test.select(frames=[4, 9]), folder / "frames.h5")
            base = None
            row(
                "bonds on 101 x 101, two frames; stress error", *measured(folder, sys.executable, "-c", BONDS)
            )


if __name__ == "__main__":
    main(tyro.cli(Flags))
