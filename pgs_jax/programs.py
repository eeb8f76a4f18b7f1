"""Compiled functions that start fast.

They are compiled with the options that take least time on a CPU. Where JAX's cache is on, each is stored
whole in our private one, so that a later process skips tracing too; JAX's own entries spare only the
compiler.
"""

import dataclasses
import enum
import hashlib
import os
import pickle
import threading
import types
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from pgs_jax.cache import is_mine, private_folder, processor
from pgs_jax.threads import stop_if_abandoned

_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_VERSIONED = ("pgs_jax", "jax", "jaxlib", "optax", "flax")
"""Code from anywhere else may change between runs unseen, so a program that is given any is not stored."""
_rejected: set[str] = set()
_thresholds: list[float] = []
_threshold_lock = threading.Lock()


class Program:
    """`jax.jit` of a function whose keyword arguments are static. Call it from the host, on arrays."""

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        self.function, self._jit_options = function, jit_options
        self._executables: dict[Any, Any] = {}
        self._building: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        stop_if_abandoned()
        return self.compiled(*arguments, **static)(*arguments)

    def compiled(self, *arguments: Any, **static: Any) -> Any:
        """The executable for arguments like these."""
        leaves, tree = jax.tree.flatten(arguments)
        kinds = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        key = (tree, kinds, tuple(static.items()), jax.enable_x64.value)
        if key not in self._executables:
            with self._building.setdefault(key, threading.Lock()):
                if key not in self._executables:
                    self._executables[key] = self._built(key, arguments, static)
        return self._executables[key]

    def _built(self, key: tuple, arguments: tuple, static: dict[str, Any]) -> Any:
        path = None if self._jit_options else _entry((self.function, key))
        if path and (stored := _load(path)):
            return stored
        function: Any = partial(self.function, **static)
        # Code that came out of JAX's own cache is stored without its kernels. So this has a name like nothing
        # in there, and is not put there either.
        function.__name__ = f"program_{uuid.uuid4().hex}" if path else "program"
        with jax.default_matmul_precision("highest"):
            lowered = jax.jit(function, **self._jit_options).lower(*arguments)
        with _past_jax_cache() if path else nullcontext():
            executable = _compiled(lowered)
        if path:
            _store(path, executable)
        return executable


def _compiled(lowered: Any) -> Any:
    if jax.default_backend() != "cpu":
        return lowered.compile()
    try:
        return lowered.compile({name: value for name, value in _QUICK.items() if name not in _rejected})
    except jax.errors.JaxRuntimeError:  # another XLA may not know some of the options
        _rejected.update(name for name in _QUICK if not _is_accepted(name))
        return lowered.compile({name: value for name, value in _QUICK.items() if name not in _rejected})


def _is_accepted(option: str) -> bool:
    with suppress(jax.errors.JaxRuntimeError):
        return bool(jax.jit(lambda value: -value).lower(1.0).compile({option: _QUICK[option]}))
    return False


@contextmanager
def _past_jax_cache() -> Iterator[None]:
    """JAX stores nothing while any thread is in this block."""
    with _threshold_lock:
        _thresholds.append(jax.config.values[_THRESHOLD])
        jax.config.update(_THRESHOLD, float("inf"))
    try:
        yield
    finally:
        with _threshold_lock:
            jax.config.update(_THRESHOLD, _thresholds.pop())


def _entry(identity: Any) -> Path | None:
    wanted = (
        jax.config.values["jax_compilation_cache_dir"] and jax.config.values["jax_enable_compilation_cache"]
    )
    if not wanted or jax.device_count() > 1 or (folder := _folder()) is None:
        return None
    try:
        text = _surroundings() + _described(identity)
    except (TypeError, ValueError, RecursionError):  # the latter two are from odd closures
        return None
    return folder / f"pgs_{hashlib.sha256(text.encode()).hexdigest()[:40]}-cache"


@cache
def _folder() -> Path | None:
    return private_folder("programs")


def _load(path: Path) -> Any:
    with suppress(OSError, jax.errors.JaxRuntimeError), path.open("rb") as stream:
        content = stream.read()
        if is_mine(os.fstat(stream.fileno())) and hashlib.sha256(content[32:]).digest() == content[:32]:
            _load_lapack()
            return serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
    return None


@cache
def _load_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to one. Stored code would crash without."""
    jax.jit(partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(2, dtype=np.float32))


def _store(path: Path, executable: Any) -> None:
    draft = path.with_name(f"{uuid.uuid4().hex}-cache")  # so that a killed run's is trimmed with the rest
    with suppress(OSError, ValueError, AttributeError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        content = pickle.dumps(serialize_executable.serialize(executable))
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    with suppress(OSError):
        draft.unlink(missing_ok=True)


@cache
def _surroundings() -> str:
    """All else that compiled code depends on."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    device = jax.devices()[0]
    settings = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX_", "XLA_")) and "CACHE" not in name
    )
    versions = [version(name) for name in _VERSIONED[1:]]
    return repr((source.hexdigest(), versions, _fingerprint(device), settings))


def _fingerprint(device: Any) -> list[Any]:
    """Of the hardware. JAX's own is added where its version offers it."""
    marks = [
        processor(),
        device.device_kind,
        device.client.platform_version,
        getattr(device, "compute_capability", None),
    ]
    with suppress(ImportError, AttributeError, jax.errors.JaxRuntimeError):
        from jaxlib import xla_client

        marks.append(xla_client.get_topology_for_devices([device]).fingerprint())
    return marks


def _described(value: Any) -> str:
    """Text that is the same in every process, and differs for values that trace differently."""
    if value is None or isinstance(value, str | bytes | int | float | enum.Enum | np.dtype | np.generic):
        return repr(value)
    if hasattr(value, "__wrapped__"):  # it goes by the name of another function, as those of `vmap` do
        raise TypeError("cannot describe a wrapper")
    if isinstance(value, type | types.FunctionType) and (
        value in (tuple, list, dict, type(None)) or str(value.__module__).partition(".")[0] in _VERSIONED
    ):
        name = f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, type) or "<" not in name:
            return name
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return name + _described([value.__code__.co_firstlineno, value.__defaults__, *enclosed])
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described([value.node_data(), value.children()])
    if isinstance(value, partial):
        return _described([value.func, value.args, value.keywords])
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, tuple | list):
        return f"{_described(type(value))}({','.join(map(_described, value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described([type(value), [getattr(value, each.name) for each in dataclasses.fields(value)]])
    raise TypeError(f"cannot describe a {type(value)}")
