"""Run one-frame functions over many frames: in batches of fixed size, sharded over this process's devices."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pgs_jax.programs import Program
from pgs_jax.threads import in_order, spare_threads

FEW_POINTS = 1024
"""Up to here compiling costs more than the work, so specimens share code at the price of any padding."""
_ALIGNMENT = 64
"""In bytes. A CPU device then works on the host's array itself."""


@dataclass(frozen=True, eq=False)
class Frames:
    """An array (f, n, ...) that stays on the devices between steps, padded on its first two axes.

    `np.asarray` brings it to the host, and so does indexing by frames.
    """

    batches: list[Any]
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: np.ndarray) -> np.ndarray:
        numbers, rows = np.divmod(frames, len(self.batches[0]))
        result = np.empty((len(frames), *self.shape[1:]), self.batches[0].dtype)
        for number in np.unique(numbers).tolist():
            result[numbers == number] = self._fetched(number)[rows[numbers == number]]
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        parts = [self._fetched(number) for number in range(len(self.batches))]
        return np.concatenate(parts, dtype=dtype)[: len(self)]

    def cut(self, length: int) -> "Frames":
        """Without the padding past `length` on the second axis."""
        return dataclasses.replace(self, shape=(len(self), length, *self.shape[2:]))

    def _fetched(self, number: int) -> np.ndarray:
        return np.asarray(self.batches[number])[(slice(None), *map(slice, self.shape[1:2]))]


def hold(values: np.ndarray | Frames, batch: int, length: int, fill: float = 0) -> Frames:
    """Values (f, n, ...) on the devices, with `fill` up to `length` on the second axis."""
    if isinstance(values, Frames):
        return values
    (count, given), size = values.shape[:2], batch * _mesh().size
    padded = _aligned((-(-count // size) * size, length, *values.shape[2:]), values.dtype)
    padded[:count, :given], padded[:count, given:] = values, fill
    padded[count:] = padded[count - 1]
    parts = [padded[first : first + size] for first in range(0, count, size)]
    if jax.default_backend() != "cpu" or _mesh().size > 1:
        parts = jax.device_put(parts, _sharding("frames"), may_alias=True)
    return Frames(parts, values.shape)


def replicate(tree: Any) -> Any:
    """Put arrays that all frames share on every device, once."""
    return jax.device_put(tree, _sharding())


def run_once(function: Callable[..., Any], *shared: Any) -> Any:
    """`function(*shared)`, compiled, for a result that all frames share."""
    return _shared_program(function)(*(shared if _mesh().size == 1 else replicate(shared)))


def map_frames(function: Callable[..., Any], shared: Any, frames: tuple, *, batch: int, **static: Any) -> Any:
    """`function(shared, *frame, **static)` for each frame, as host arrays.

    Every leaf of `frames` has the frames on its first axis, and may be `Frames`. Each device takes `batch` of
    them at a time, so memory is bounded and there is one compilation whatever their number.
    """
    count, whole = len(jax.tree.leaves(frames)[0]), None
    for rows, part in map_in_parts(function, shared, frames, batch=batch, **static):
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[rows] = leaf
    return whole


def map_in_parts(
    function: Callable[..., Any], shared: Any, frames: tuple, *, batch: int, **static: Any
) -> Iterator[tuple[slice, Any]]:
    """As `map_frames`, a batch at a time: its rows, and its read-only results."""
    count, size = len(jax.tree.leaves(frames)[0]), batch * _mesh().size
    parts = _results(function, shared, frames, size, static)
    running = deque(islice(parts, 2))  # the host runs ahead of the devices, but not far
    for first in range(0, count, size):
        running.extend(islice(parts, 1))
        part = jax.tree.map(lambda leaf, left=count - first: np.asarray(leaf)[:left], running.popleft())
        yield slice(first, first + size), part


def map_held(function: Callable[..., Any], shared: Any, frames: tuple, *, batch: int, **static: Any) -> Any:
    """As `map_frames`, but it does not wait, and the results stay on the devices as `Frames`."""
    count = len(jax.tree.leaves(frames)[0])
    parts = _results(function, shared, frames, batch * _mesh().size, static)
    return jax.tree.map(lambda *batches: Frames(list(batches), (count, *batches[0].shape[1:])), *parts)


def side_by_side(work: Callable[[int], Any], tasks: range) -> list[Any]:
    """Each task's result, from a thread for each core. See `threads` for what they must not do."""
    x64 = jax.enable_x64.value

    def finish(task: int) -> Any:
        with jax.enable_x64(x64):
            return work(task)

    return list(in_order(finish, tasks, 1 if _mesh().size > 1 else min(spare_threads(), len(tasks))))


def batch_size(values_per_frame: int, most: int) -> int:
    """How many frames a device takes at once: what fits a CPU's cache, or more to fill an accelerator."""
    wider = 1 if jax.default_backend() == "cpu" else 16
    return int(np.clip(wider * 2**20 // values_per_frame, 1, wider * most))


def size_class(size: int, least: int, steps: int = 4) -> int:
    """The size to pad to, so that like specimens share compiled code: `steps` of them in each doubling."""
    if size <= least:
        return least
    step = max(2 ** int(math.log2(size)) // steps, 1)
    return -(-size // step) * step


def point_class(count: int) -> int:
    """The length that arrays over so many points have on the devices."""
    return size_class(count, 512, 1 if count <= 2048 else 4)


def point_batch(count: int) -> int:
    """The batch of arrays over so many points."""
    return batch_size(2 * point_class(count), 16)


def take(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _results(function: Callable[..., Any], shared: Any, frames: tuple, size: int, static: dict) -> Iterator:
    leaves, tree = jax.tree.flatten(frames)
    program, count = _frame_program(function, tuple(static.items())), len(leaves[0])
    for first in range(0, count, size):
        rows: Any = slice(first, first + size)
        if first + size > count:
            rows = np.minimum(np.arange(first, first + size), count - 1)
        parts = [leaf.batches[first // size] if isinstance(leaf, Frames) else leaf[rows] for leaf in leaves]
        if _mesh().size > 1:  # among several processes, JAX does not split host arrays unasked
            parts = jax.device_put(parts, _sharding("frames"))
        yield program(shared, jax.tree.unflatten(tree, parts))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("frames",))


def _sharding(*axes: str) -> Any:
    """None on a lone device, or `jit` would compile once for arrays put there and again for the host's."""
    return NamedSharding(_mesh(), PartitionSpec(*axes)) if _mesh().size > 1 else None


@cache
def _shared_program(function: Callable[..., Any]) -> Program:
    if _mesh().size == 1:
        return Program(function)
    return Program(function, in_shardings=_sharding(), out_shardings=_sharding())


@lru_cache(maxsize=128)
def _frame_program(function: Callable[..., Any], static: tuple) -> Program:
    batched = partial(_batched, partial(function, **dict(static)))
    if _mesh().size == 1:
        return Program(batched)
    # Each device runs its own loops to their own end; frames never talk to each other.
    split = PartitionSpec("frames")
    return Program(
        jax.shard_map(
            batched, mesh=_mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        ),
        in_shardings=(_sharding(), _sharding("frames")),
    )


def _batched(function: Callable[..., Any], shared: Any, frames: tuple) -> Any:
    def each(frame: tuple) -> Any:
        return function(shared, *frame)

    if len(jax.tree.leaves(frames)[0]) == 1:  # quicker to trace, and its branches stay branches
        return jax.tree.map(lambda leaf: leaf[None], each(jax.tree.map(lambda leaf: leaf[0], frames)))
    # Several CPU devices must not factorise batches at once, for the reason that `threads` gives.
    if _mesh().size > 1 and jax.default_backend() == "cpu":
        return jax.lax.map(each, frames)
    return jax.vmap(each)(frames)
