"""Guarded access to other programs' HDF5 files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.limits import check_unpacked_size


@dataclass
class Hdf5:
    """An open file that counts what is read from it against the size limit."""

    path: Path
    root: h5py.File
    declared: int = 0

    def array(self, name: Any) -> np.ndarray:
        """The dataset at a name or a reference."""
        dataset = self.root[name]
        if dataset.file != self.root or dataset.external or dataset.is_virtual:
            raise PgsError(f"{self.path}: {dataset.name} lies in another file. Export a self-contained file.")
        self.declared += math.prod(dataset.shape) * max(8, dataset.dtype.itemsize)
        check_unpacked_size(self.path, self.declared)
        return np.asarray(dataset[()])


@contextmanager
def open_hdf5(path: Path) -> Iterator[Hdf5]:
    try:
        with h5py.File(path, "r") as root:
            yield Hdf5(path, root)
    except PgsError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise PgsError(
            f"{path}: it is truncated, damaged or incomplete ({error}). Export it again."
        ) from None
