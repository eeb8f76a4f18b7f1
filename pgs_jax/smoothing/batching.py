"""Run one-frame functions over many frames: in batches of fixed size, sharded over this process's devices."""

from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pgs_jax.smoothing.method import algorithm
from pgs_jax.smoothing.method.algorithm import Frame, Solver, Space, State, Stop

_FIRST_ORDER_BURST = 500


def replicate(tree: Any) -> Any:
    """Put arrays that all frames share on every device, once."""
    return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


def map_frames(function: Callable[..., Any], shared: Any, frames: tuple, *, batch: int, **static: Any) -> Any:
    """`function(shared, *frame, **static)` for each frame, as host arrays.

    Every leaf of `frames` has the frames on its first axis. Each device takes `batch` of them at a time,
    so memory is bounded and there is one compilation whatever their number.
    """
    compiled = _compiled(function, _mesh(), tuple(static.items()))
    count, size = len(jax.tree.leaves(frames)[0]), batch * _mesh().size
    whole: Any = None

    def collect(first: int, part: Any) -> None:
        nonlocal whole
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[first : first + size] = np.asarray(leaf)[: count - first]

    running: deque[tuple[int, Any]] = deque()
    for first in range(0, count, size):
        padded = np.minimum(np.arange(first, first + size), count - 1)
        running.append(
            (
                first,
                compiled(
                    shared, take(frames, padded if first + size > count else slice(first, first + size))
                ),
            )
        )
        if len(running) > 2:  # lets the host run ahead of the devices, but not far
            collect(*running.popleft())
    for waiting in running:
        collect(*waiting)
    return whole


def minimise(
    space: Space, frames: Frame, solver: Solver, *, batch: int, capacities: tuple[int, ...] = ()
) -> State:
    """Algorithm 1 on each of a stack of frames.

    Under `vmap` a loop runs until its slowest frame ends. So the loop runs in short bursts, and between
    them the frames that have stopped leave and the rest are packed into new batches. Gauss-Newton frames
    are also sorted by their number of violating points, into the smallest of `capacities` that fits.
    """
    states = map_frames(algorithm.start, space, (frames,), batch=batch, solver=solver)
    if len(states.stop) <= 4 and not solver.second_order:  # thousands of steps on padding would show
        batch = min(batch, 4)
    burst = 1 if solver.second_order else _FIRST_ORDER_BURST
    while len(running := np.flatnonzero(states.stop == Stop.RUNNING)):
        classes = np.searchsorted(capacities, states.active[running])
        for number in np.unique(classes):
            chosen = running[classes == number]
            advanced = map_frames(
                algorithm.advance,
                space,
                take((frames, states), chosen),
                batch=max(1, batch >> (1 + int(number))) if capacities else batch,
                solver=solver,
                steps=burst,
                capacity=capacities[number] if capacities else None,
            )
            for whole, part in zip(jax.tree.leaves(states), jax.tree.leaves(advanced), strict=True):
                whole[chosen] = part
    return states


def batch_size(values_per_frame: int, most: int) -> int:
    """How many frames a device takes at once: what fits a CPU's cache, or more to fill an accelerator."""
    wider = 1 if jax.default_backend() == "cpu" else 16
    return int(np.clip(wider * 2**20 // values_per_frame, 1, wider * most))


def take(tree: Any, index: np.ndarray | slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("frames",))


@lru_cache(maxsize=128)
def _compiled(function: Callable[..., Any], mesh: Mesh, static: tuple) -> Callable[..., Any]:
    # jaxlib 0.10 spreads a batch of LAPACK calls over the CPU's thread pool and waits for it. Several CPU
    # devices doing so at once fill the pool with waiting threads, for ever; so there frames go one by one.
    one_by_one = mesh.size > 1 and mesh.devices.flat[0].platform == "cpu"

    def one(shared: Any, frame: tuple) -> Any:
        return function(shared, *frame, **dict(static))

    def batched(shared: Any, frames: tuple) -> Any:
        each = partial(one, shared)
        with jax.default_matmul_precision("highest"):
            return jax.lax.map(each, frames) if one_by_one else jax.vmap(each)(frames)

    split = PartitionSpec("frames")
    # Each device runs its own loops to their own end; frames never talk to each other.
    return jax.jit(
        jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    )
