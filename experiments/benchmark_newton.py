"""Time one Newton step with the assembled tangent and with a dense `jacfwd` one, in the same run."""

import time
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import tyro

from pgs_jax.pno.networks.material import Architecture, make_material, on_device
from pgs_jax.pno.operator.bonds import make_body
from pgs_jax.pno.operator.forces import Solid, internal_force, make_solid
from pgs_jax.pno.operator.grid import Grid
from pgs_jax.pno.operator.solver import newton_direction


@dataclass(frozen=True)
class Flags:
    """One frame in float32, with an untrained fibre model and a horizon of 0.15 of the side."""

    preset: Literal["fast", "paper"] = "fast"
    """With the paper's networks, `jacfwd` needs several GB at 21 nodes."""
    nodes: tuple[int, ...] = (21, 31)
    """Along each side."""
    repeats: int = 30


@jax.jit
def assembled_step(solid: Solid, displacement: jax.Array) -> jax.Array:
    imbalance = internal_force(solid, displacement)[solid.body.free]
    return newton_direction(solid, displacement, imbalance).ravel()


@jax.jit
def jacfwd_step(solid: Solid, displacement: jax.Array) -> jax.Array:
    free = solid.body.free

    def imbalance(unknowns: jax.Array) -> jax.Array:
        return internal_force(solid, displacement.at[free].set(unknowns.reshape(-1, 2)))[free].ravel()

    unknowns = displacement[free].ravel()
    return -jnp.linalg.solve(jax.jacfwd(imbalance)(unknowns), imbalance(unknowns))


def main(flags: Flags) -> None:
    print(f"{flags.preset} preset on {jax.devices()[0].device_kind}; medians of {flags.repeats} steps")
    print("| Grid | Unknowns | Assembled, ms | jacfwd, ms | Ratio | Steps differ by |")
    print("|---" * 6 + "|")
    material = make_material(Architecture(preset=flags.preset, fibres=True), strain_scale=0.1)
    for nodes in flags.nodes:
        grid = Grid((0, 0), (1, 1), (nodes, nodes))
        field = (0.1 * grid.nodes + 0.01 * np.sin(5 * grid.nodes[:, ::-1])) / 0.15
        *fixed, field = on_device((material, make_body(grid, 0.15), field), np.float32)
        solid = jax.jit(make_solid)(*fixed)
        steps = (assembled_step, jacfwd_step)
        ours, dense = (np.asarray(step(solid, field)) for step in steps)
        seconds = np.zeros((flags.repeats, 2))
        for repeat, which in np.ndindex(seconds.shape):
            started = time.perf_counter()
            steps[which](solid, field).block_until_ready()
            seconds[repeat, which] = time.perf_counter() - started
        quick, slow = 1e3 * np.median(seconds, axis=0)
        gap = np.linalg.norm(ours - dense) / np.linalg.norm(dense)
        print(
            f"| {nodes} x {nodes} | {len(ours)} | {quick:.1f} | {slow:.1f} | {slow / quick:.1f} | {gap:.0e} |"
        )


if __name__ == "__main__":
    main(tyro.cli(Flags))
