"""Model and checkpoint files: plain arrays and JSON text. docs/learning.md has the layout."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from flax import nnx

from pgs_jax.errors import PgsError
from pgs_jax.io.atomic import PathLike, atomic_output
from pgs_jax.io.store import check_size, open_entries, write_entries
from pgs_jax.pno.config import TrainConfig
from pgs_jax.pno.grid import Grid
from pgs_jax.pno.material import Material, make_material
from pgs_jax.pno.model import HISTORY, Model, architecture_of
from pgs_jax.pno.split import Split
from pgs_jax.pno.training import Checkpoint

MODEL_VERSION = 1
_MOST_VALUES = 2**26
_SCALES = ("horizon", "stress_scale", "spring_modulus")
_LABELS = ("length_unit", "stress_unit", "y_down", "source")


def save_model(model: Model, path: PathLike) -> None:
    """Write a model, whole or not at all: as .npz if the name ends so, and else as HDF5."""
    entries = {name: getattr(model, name) for name in (*_SCALES, *_LABELS, "strain_range")}
    entries["settings"] = json.dumps(dataclasses.asdict(model.config))
    groups = {
        "grid": dataclasses.asdict(model.grid),
        "split": model.split._asdict(),
        "history": model.history,
        "weights": {name: variable.get_value() for name, variable in _variables(model.material).items()},
    }
    for group, members in groups.items():
        entries |= {f"{group}/{name}": np.asarray(value) for name, value in members.items()}
    _write(path, "model", {name: value for name, value in entries.items() if value is not None})


def load_model(path: PathLike) -> Model:
    """Read a model that `save_model` or `pgs train` wrote."""
    with _opened(path, "model") as entries:
        config = TrainConfig(**json.loads(entries["settings"].item()))
        grid = Grid(*(tuple(entries[f"grid/{name}"].tolist()) for name in ("lower", "upper", "counts")))
        scales = {name: entries[name].item() for name in _SCALES}
        sizes = np.r_[grid.size, list(scales.values())]
        if not (np.isfinite(sizes) & (sizes > 0)).all() or grid.size.max() > 100 * grid.size.min():
            raise ValueError("its grid or scales make no sense")
        material = make_material(architecture_of(config, grid))
        for name, variable in _variables(material).items():
            value = entries[f"weights/{name}"].astype(np.float32)
            if value.shape != variable.shape or not np.isfinite(value).all():
                raise ValueError(f"weights/{name} is not {variable.shape} finite numbers")
            variable.set_value(value)
        return Model(
            material=material,
            config=config,
            grid=grid,
            strain_range=entries["strain_range"].reshape(2, 2),
            split=Split(*(entries[f"split/{name}"] for name in Split._fields)),
            history={name: entries[f"history/{name}"] for name in (*HISTORY, "best")},
            **scales,
            **{name: entries[name].item() for name in _LABELS if name in entries},
        )


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    _write(path, "checkpoint", checkpoint._asdict())


def load_checkpoint(path: PathLike) -> Checkpoint:
    with _opened(path, "checkpoint") as entries:
        return Checkpoint(entries["fingerprint"].item(), *(entries[name] for name in Checkpoint._fields[1:]))


def _variables(material: Material) -> dict[str, nnx.Variable]:
    nodes = nnx.iter_graph(material)
    return {"/".join(map(str, path)): node for path, node in nodes if isinstance(node, nnx.Variable)}


def _write(path: PathLike, kind: str, entries: Mapping[str, Any]) -> None:
    entries = {"format_version": MODEL_VERSION, "kind": kind, **entries}
    with atomic_output(path) as scratch:
        if scratch.suffix.lower() == ".npz":
            with scratch.open("wb") as stream:
                np.savez(stream, **entries)
        else:
            with h5py.File(scratch, "w") as file:
                write_entries(file, entries)


@contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[dict[str, np.ndarray]]:
    """A file's arrays. A missing key or a bad value inside the block is reported against the file."""
    with open_entries(path) as lazy:
        if "kind" not in lazy or _array(lazy["kind"]).item() != kind:
            raise PgsError(f"it holds no {kind}. Give a file that `pgs train` wrote.")
        if (version := _array(lazy["format_version"]).item()) != MODEL_VERSION:
            raise PgsError(
                f"it has format_version {version}, and this pgs-jax reads {MODEL_VERSION}. Upgrade pgs-jax."
            )
        check_size(lazy, Path(path).stat().st_size, _MOST_VALUES)
        try:
            yield {name: _array(entry) for name, entry in lazy.items()}
        except TypeError as error:
            raise ValueError(error) from None


def _array(entry: Any) -> np.ndarray:
    value = entry[()]
    return np.asarray(value.decode() if isinstance(value, bytes) else value)
