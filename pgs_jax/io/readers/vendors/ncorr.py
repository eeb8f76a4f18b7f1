"""Ncorr: one MAT v7.3 file a series, with displacements on an implied grid."""

from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.frames import Convention, Export, Frame
from pgs_jax.io.readers.tables.units import standard_unit
from pgs_jax.io.readers.vendors.hdf5 import Hdf5, open_hdf5

CONVENTION = Convention("ncorr", "Ncorr", y_down=True)


def recognise(file: Hdf5) -> Export | None:
    path = file.path
    return Export(path, CONVENTION, lambda: _load(path)) if "data_dic_save" in file.root else None


def _load(path: Path) -> list[Frame]:
    with open_hdf5(path) as file:
        u, v = (_field(file, f"displacements/plot_{name}_ref_formatted") for name in "uv")
        if not u or any(plot.ndim != 2 for plot in u):
            raise PgsError(f"{path}: it has no formatted displacements. Run Format Displacements, then save.")
        spacing, scale = (
            float(_field(file, f"dispinfo/{name}")[0].item()) for name in ("spacing", "pixtounits")
        )
        if not (spacing >= 0 and scale > 0):
            raise ValueError(f"spacing is {spacing} and pixtounits {scale}")
        units = _field(file, "dispinfo/units") if "data_dic_save/dispinfo/units" in file.root else []
        unit = standard_unit("".join(chr(int(code)) for text in units for code in text.ravel()[:40] if code))
        # HDF5 shows MATLAB's arrays transposed: the first index runs along x.
        displacement = np.stack([np.stack(u), np.stack(v)], axis=-1).astype(float).transpose(0, 2, 1, 3)

    # Ncorr writes zero outside its region, so a frame at rest takes the region of the others.
    valid = np.nan_to_num(displacement).any(axis=-1)
    region = valid.any(axis=0)
    valid[~valid.any(axis=(1, 2))] = region
    position = np.argwhere(region)[:, ::-1] * (spacing + 1) * scale
    return [
        Frame(path=path, position=position, displacement=values[region], valid=tracked[region], unit=unit)
        for values, tracked in zip(displacement, valid, strict=True)
    ]


def _field(file: Hdf5, name: str) -> list[np.ndarray]:
    """A struct field's value in each frame. Several frames are stored as references."""
    if f"data_dic_save/{name}" not in file.root:
        return []
    values = file.array(f"data_dic_save/{name}")
    return [file.array(reference) for reference in values.ravel()] if values.dtype == object else [values]
