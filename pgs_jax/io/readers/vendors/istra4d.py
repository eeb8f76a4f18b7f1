"""Dantec Istra4D: one HDF5 file a step, with current coordinates on a masked grid."""

from pathlib import Path

import numpy as np

from pgs_jax.io.readers.frames import Convention, Export, Frame
from pgs_jax.io.readers.vendors.hdf5 import Hdf5, open_hdf5

CONVENTION = Convention("istra4d", "Istra4D", y_down=False, current=True)


def recognise(file: Hdf5) -> Export | None:
    path = file.path
    return Export(path, CONVENTION, lambda: _load(path)) if "coordinates/coordinate_x" in file.root else None


def _load(path: Path) -> list[Frame]:
    with open_hdf5(path) as file:
        stereo = "coordinates/coordinate_z" in file.root and "displacements/displacement_z" in file.root
        position, displacement = (
            np.stack([file.array(f"{name}s/{name}_{axis}") for axis in "xyz"[: 2 + stereo]], -1).astype(float)
            for name in ("coordinate", "displacement")
        )
        if position.shape != displacement.shape:
            raise ValueError("coordinates and displacements differ in shape")
        valid = np.ones(position.shape[:-1], bool)
        for name in ("coordinates/mask", "displacements/mask"):
            if name in file.root:
                valid &= file.array(name) != 0
        key = np.argwhere(np.ones_like(valid)).astype(float)
        position, displacement = (values.reshape(len(key), -1) for values in (position, displacement))
    return [Frame(path=path, position=position, displacement=displacement, valid=valid.ravel(), key=key)]
